"""Each sample's nearest keys: blocks of the divergence pass through a running top-k."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..compiled import kernel
from ..threads import Workers, blocks
from .divergence import Divergence, RateDivergence

_STRIDE = 32


@dataclass(frozen=True)
class Neighbors:
    """Samples x k, nearest first."""

    indices: Array
    divergences: Array

    def __getitem__(self, rows: slice | Array) -> "Neighbors":
        return Neighbors(self.indices[rows], self.divergences[rows])

    def renumbered(self, order: Array) -> "Neighbors":
        """Return the neighbours among the samples as they stand in `order`."""
        places = np.argsort(order).astype(np.int32)
        return Neighbors(places[self.indices[order]], self.divergences[order])


@dataclass(frozen=True)
class Overlaps:
    """Samples less than 1 apart in `places` share counts, so their likeness is no evidence."""

    places: Array
    most: int  # No sample overlaps more samples than this, itself included.


NO_OVERLAPS = Overlaps(np.zeros((0, 1)), 1)


class RunningNearest:
    """The k least divergences that each of some queries has been offered so far."""

    def __init__(self, own_indices: Array, k: int, overlaps: Overlaps) -> None:
        self._own_indices, self._places = own_indices.astype(np.int32), overlaps.places
        self._indices = np.zeros((len(own_indices), k), np.int32)
        self._divergences = np.full((len(own_indices), k), np.inf, np.float32)

    def offer(self, queries: Array, keys: Array, block: Array) -> None:
        """Take in the divergences from some of the queries to some keys."""
        _push(
            block, queries, keys, self._own_indices, self._places, self._divergences, self._indices
        )

    def write_to(self, neighbors: Neighbors, rows: slice | Array) -> None:
        order = np.argsort(self._divergences, axis=1)
        neighbors.indices[rows] = np.take_along_axis(self._indices, order, axis=1)
        neighbors.divergences[rows] = np.take_along_axis(self._divergences, order, axis=1)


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
        # A short last block repeats its rows, so that BLAS rounds as in any other.
        full = np.resize(queries + rows.start, height)
        for columns in blocks(n_keys, width):
            nearest.offer(queries, keys[columns], divergence.block(full, columns))
        nearest.write_to(neighbors, rows)

    workers.over_blocks(search, n_queries, height, "finding neighbours")
    return neighbors


@kernel
def _push(
    block: Array,
    queries: Array,
    keys: Array,
    own: Array,
    places: Array,
    heaps: Array,
    heap_indices: Array,
) -> None:
    """Keep each query's least values in a heap that has the largest of them on top."""
    k = heaps.shape[1]
    for row in range(len(queries)):
        heap, indices = heaps[queries[row]], heap_indices[queries[row]]
        for start in range(0, block.shape[1], _STRIDE):
            values = block[row, start : start + _STRIDE]
            # Most strides hold no candidate, and this count of them vectorises.
            worst, n_better = heap[0], np.int32(0)
            for column in range(len(values)):
                n_better = np.int32(n_better + (values[column] < worst))
            if n_better == 0:
                continue
            for column in range(len(values)):
                value, key = values[column], keys[start + column]
                if not value < heap[0] or key == own[queries[row]]:
                    continue
                if len(places):
                    apart = 0.0
                    for axis in range(places.shape[1]):
                        apart += (places[key, axis] - places[own[queries[row]], axis]) ** 2
                    if apart < 1:
                        continue
                place, child = 0, 1
                while child < k:
                    child += heap[min(child + 1, k - 1)] > heap[child]
                    if heap[child] <= value:
                        break
                    heap[place], indices[place] = heap[child], indices[child]
                    place, child = child, 2 * child + 1
                heap[place], indices[place] = value, key
