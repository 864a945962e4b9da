"""Each sample's nearest keys: blocks of the divergence pass through a running top-k."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, ranks_in, stacked
from ..runtime.compiled import inlined, kernel
from ..runtime.threads import Workers, blocks
from .divergence import Divergence, RateDivergence

_STRIDE = 32
_HALVINGS = 320  # Enough to part any two values of float32. Mostly a few are needed.


@dataclass(frozen=True)
class Neighbors:
    """Samples x k, nearest first."""

    indices: Array
    divergences: Array

    def __getitem__(self, rows: slice | Array) -> "Neighbors":
        return Neighbors(self.indices[rows], self.divergences[rows])

    def renumbered(self, order: Array, workers: Workers) -> "Neighbors":
        """Return the neighbours among the samples as they stand in `order`."""
        ranks, n_samples = ranks_in(order), len(order)
        return Neighbors(
            stacked(lambda rows: ranks.take(self.indices[order[rows]]), n_samples, workers),
            stacked(lambda rows: self.divergences[order[rows]], n_samples, workers),
        )


@dataclass(frozen=True)
class Overlaps:
    """Samples less than 1 apart in `places` share counts, so their likeness is no evidence."""

    places: Array
    most: int  # No sample overlaps more samples than this, itself included.


NO_OVERLAPS = Overlaps(np.zeros((0, 1)), 1)


class RunningNearest:
    """The k least divergences that each of some queries has been offered so far.

    Those below a query's limit are gathered unsorted. When its room is full, the limit is lowered
    so that few more than k stay. Unlike a heap, that has hardly any branches to mispredict.
    """

    def __init__(self, own_indices: Array, k: int, overlaps: Overlaps) -> None:
        self._own_indices, self._places, self._k = own_indices.astype(np.int32), overlaps.places, k
        shape = len(own_indices), 2 * k + _STRIDE + 8
        self._values, self._keys = np.empty(shape, np.float32), np.zeros(shape, np.int32)
        self._sizes, self._limits = np.zeros(shape[0], np.int64), np.full(shape[0], np.inf, "f4")

    @property
    def state(self) -> tuple[Any, ...]:
        """The last arguments of `gather`."""
        gathered = self._values, self._keys, self._sizes, self._limits
        return self._own_indices, self._places, self._k, *gathered

    def offer(self, queries: Array, keys: Array, block: Array) -> None:
        """Take in the divergences from some of the queries to some keys."""
        gather(block, queries, keys, *self.state)

    def write_to(self, neighbors: Neighbors, rows: slice | Array) -> None:
        width = max(int(self._sizes.max()), self._k)
        values = np.where(np.arange(width) < self._sizes[:, None], self._values[:, :width], np.inf)
        # Each value and its key as one integer, which sorts twice as fast as `argsort` does.
        packed = (_in_order(values.view(np.int32)).astype(np.int64) << 32) | self._keys[:, :width]
        packed.sort(axis=1)
        nearest = packed[:, : self._k]
        neighbors.indices[rows] = nearest.astype(np.int32)
        neighbors.divergences[rows] = _in_order((nearest >> 32).astype(np.int32)).view(np.float32)


def _in_order(bits: Array) -> Array:
    """Turn the bits of float32 into integers that are in the same order, and back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


def empty_neighbors(n_samples: int, k: int) -> Neighbors:
    """Allocate room for a search's result."""
    return Neighbors(np.empty((n_samples, k), np.int32), np.empty((n_samples, k), np.float32))


def exact_neighbors(
    divergence: Divergence,
    k: int,
    workers: Workers,
    own_indices: Array | None = None,
    overlaps: Overlaps = NO_OVERLAPS,
) -> Neighbors:
    """Search all keys. `own_indices` names the key that each query must pass over, if any."""
    n_queries, n_keys = divergence.shape
    own = np.full(n_queries, -1) if own_indices is None else own_indices
    neighbors = empty_neighbors(n_queries, k)
    keys = np.arange(n_keys, dtype=np.int32)
    height, width = (128, 2048) if isinstance(divergence, RateDivergence) else (32, n_keys)

    def search(rows: slice) -> None:
        nearest = RunningNearest(own[rows], k, overlaps)
        queries = np.arange(rows.stop - rows.start)
        # A short last block repeats its rows, since BLAS rounds by a block's shape.
        full = np.resize(queries + rows.start, height)
        for columns in blocks(n_keys, width):
            nearest.offer(queries, keys[columns], divergence.block(full, columns))
        nearest.write_to(neighbors, rows)

    workers.over_blocks(search, n_queries, height, "finding neighbours")
    return neighbors


@kernel
def gather(
    block: Array,
    queries: Array,
    keys: Array,
    own: Array,
    places: Array,
    k: int,
    all_values: Array,
    all_keys: Array,
    sizes: Array,
    limits: Array,
) -> None:
    """Offer the top left corner of `block`, which is `queries` x `keys`."""
    for row in range(len(queries)):
        query = queries[row]
        kept_values, kept_keys, itself = all_values[query], all_keys[query], own[query]
        size, limit = np.uint64(sizes[query]), limits[query]
        for start in range(0, len(keys), _STRIDE):
            # A bit for each candidate: that vectorises, and few bits are set.
            first, bits = np.uint64(start), np.uint32(0)
            if start + _STRIDE <= block.shape[1]:
                for step in range(np.uint32(_STRIDE)):
                    bits = np.uint32(bits | (block[row, first + step] < limit) << step)
            else:
                for step in range(np.uint32(block.shape[1] - start)):
                    bits = np.uint32(bits | (block[row, first + step] < limit) << step)
            bits = np.uint32(bits & ((1 << min(len(keys) - start, _STRIDE)) - 1))
            while bits:
                lowest = bits & -np.int64(bits)
                bits = np.uint32(bits ^ lowest)
                column = first + np.uint64((np.float32(lowest).view(np.int32) >> 23) - 127)  # log2
                value, key = block[row, column], keys[column]
                is_kept = key != itself
                if len(places) and is_kept:
                    apart = 0.0
                    for axis in range(places.shape[1]):
                        apart += (places[key, axis] - places[itself, axis]) ** 2
                    is_kept = apart >= 1
                kept_values[size], kept_keys[size] = value, key
                size += np.uint64(is_kept)
            if size + _STRIDE >= len(kept_values):
                size, limit = _thin_out(kept_values[:size], kept_keys, k)
        sizes[query], limits[query] = size, limit


@inlined
def _thin_out(values: Array, keys: Array, k: int) -> tuple[np.uint64, np.float32]:
    """Keep the least k values or a few more. Return their number, and a limit that none exceeds."""
    low = high = values[0]
    for slot in range(len(values)):
        low, high = min(low, values[slot]), max(high, values[slot])
    # Fewer than k values are at most `low`, however many share the least.
    low = np.float32(low - 1e-6 * abs(low) - 1e-30)
    for _ in range(_HALVINGS):
        middle, n_below = np.float32(0.5 * (np.float64(low) + high)), np.int32(0)
        if not low < middle < high:
            break
        for slot in range(len(values)):
            n_below = np.int32(n_below + (values[slot] <= middle))
        if n_below < k:
            low = middle
            continue
        high = middle
        if n_below <= k + k // 4:
            break
    size, n_tied = np.uint64(0), 0
    for slot in range(len(values)):
        value, key = values[slot], keys[slot]
        values[size], keys[size] = value, key
        n_tied += value == high
        size += np.uint64((value < high) | (value == high) & (n_tied <= k))
    return size, high
