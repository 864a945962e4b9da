"""An inverted-file index for many keys: split them into groups, and search only the nearest groups.

How many groups to search is measured on the data, against an exact search for a few samples.
"""

from typing import Any

import numpy as np

from ..arrays import Array, sample_rows, stacked
from ..kmeans import k_means
from ..runtime.compiled import kernel
from ..runtime.threads import Workers
from ..runtime.tiled import WIDTH, aligned, multiply
from .affinities import conditional_affinities
from .divergence import RateDivergence
from .neighbors import NO_OVERLAPS, Neighbors, Overlaps, RunningNearest, empty_neighbors, gather

TARGET_RECALL = 0.98
_TEST_QUERIES, _TEST_BLOCK = 512, 24
_SAMPLES_PER_GROUP, _ROUNDS = 30, 4  # For k-means. Poorer groups only mean more probes.
_THINNING = 8  # A few samples of each group tell how near the nearest are to a centre.
# Ties depend on the blocks of queries, so those follow the number of queries, not of threads.
_BLOCKS_WANTED, _FEWEST_QUERIES, _MOST_QUERIES = 64, 128, 512
_QUERIES_AT_ONCE, _KEYS_AT_ONCE = 24, 288  # Their divergences stay in the cache.
_BITS_OF_INFINITY = int(np.float32(np.inf).view(np.int32))


class InvertedFile:
    """Samples in groups, ready for searches of their k nearest."""

    def __init__(
        self,
        divergence: RateDivergence,
        k: int,
        rng: np.random.Generator,
        workers: Workers,
        overlaps: Overlaps = NO_OVERLAPS,
        recall: float = TARGET_RECALL,
    ) -> None:
        self._k, self._overlaps = k, overlaps
        n_groups = int(2 * np.sqrt(divergence.shape[0]))
        groups, self._centres = _split(divergence, n_groups, rng, workers)
        self._groups = groups.astype(np.min_scalar_type(n_groups))  # Small integers sort fastest.
        # It keeps near samples near in memory.
        self.order = np.argsort(self._groups, kind="stable").astype(np.int32)
        self._sizes = np.bincount(self._groups, minlength=len(self._centres))
        self._keys = _in_strips(divergence.keys, self.order, self._sizes, workers)
        self._n_probes = self._probes_needed(divergence, recall, rng, workers)

    def search(self, queries: Array, workers: Workers, own: Array | None = None) -> Neighbors:
        """Find the queries' neighbours. `own` names the key that each query is, if any."""
        if own is None:
            groups, own = _assign(queries, self._centres, workers), np.full(len(queries), -1)
        else:
            groups = self._groups[own]
        order = np.argsort(groups, kind="stable")
        neighbors = empty_neighbors(len(queries), self._k)

        def search_block(some: slice) -> None:
            rows = order[some]
            block = queries[rows]
            to_centres = block @ self._centres.T
            nearest = self._nearest(block, own[rows], to_centres, self._probed(to_centres))
            nearest.write_to(neighbors, rows)

        size = min(max(len(queries) // _BLOCKS_WANTED, _FEWEST_QUERIES), _MOST_QUERIES)
        workers.over_blocks(search_block, len(queries), size, "finding neighbours")
        return neighbors

    def _probed(self, to_centres: Array) -> Array:
        """Return queries x groups: whether the query looks in the group."""
        is_probed = np.empty(to_centres.shape, bool)
        n_needed = min(self._k + self._overlaps.most, len(self.order))
        _mark_nearest(to_centres, self._sizes.astype(np.int32), self._n_probes, n_needed, is_probed)
        return is_probed

    def _nearest(
        self, queries: Array, own: Array, to_centres: Array, is_probed: Array
    ) -> RunningNearest:
        nearest, groups = (
            RunningNearest(own, self._k, self._overlaps),
            np.flatnonzero(is_probed.any(axis=0)),
        )
        # The nearest groups come first, so that few later keys enter the top k.
        groups = groups[np.argsort(to_centres.sum(axis=0)[groups], kind="stable")]
        room = (
            np.empty(len(queries) + 1, np.int64),
            aligned(_QUERIES_AT_ONCE, queries.shape[1]),
            aligned(_QUERIES_AT_ONCE, _KEYS_AT_ONCE),
        )
        _offer_groups(queries, is_probed, groups, self._sizes, *self._keys, *room, nearest.state)
        return nearest

    def _probes_needed(
        self, divergence: RateDivergence, recall: float, rng: np.random.Generator, workers: Workers
    ) -> int:
        """The least number of nearest groups that hold that share of the affinity mass."""
        rows = sample_rows(np.arange(len(self._groups)), _TEST_QUERIES, rng)
        truth = empty_neighbors(len(rows), self._k)

        def ranks_of_groups(some: slice) -> Array:
            queries = divergence.queries[rows[some]]
            to_centres = queries @ self._centres.T
            everywhere = np.ones(to_centres.shape, bool)
            self._nearest(queries, rows[some], to_centres, everywhere).write_to(truth, some)
            ranks = np.argsort(np.argsort(to_centres, axis=1), axis=1)
            return np.take_along_axis(ranks, self._groups[truth.indices[some]], axis=1)

        found_at = stacked(ranks_of_groups, len(rows), workers, _TEST_BLOCK)
        mass = conditional_affinities(truth.divergences, self._k / 2, workers)
        found = np.bincount(found_at.ravel(), mass.ravel()).cumsum() / len(rows)
        return min(int(np.searchsorted(found, recall)) + 1, len(self._centres))


def _in_strips(keys: Array, order: Array, sizes: Array, workers: Workers) -> tuple[Array, ...]:
    """Return the keys as `multiply` takes them, each place's sample, and each group's first place.

    Every group starts a strip. The spare places hold sample 0, and are never offered.
    """
    spare = -sizes % WIDTH
    starts = np.append(0, np.cumsum(sizes + spare))
    samples = np.zeros(starts[-1], np.int32)
    samples[np.arange(len(order)) + np.repeat(spare.cumsum() - spare, sizes)] = order
    strips = aligned(len(samples) // WIDTH, keys.shape[1], WIDTH)

    def fill(some: slice) -> None:
        strips[some] = keys[samples.reshape(-1, WIDTH)[some]].transpose(0, 2, 1)

    workers.over_blocks(fill, len(strips), 128)
    return strips, samples, starts


@kernel
def _mark_nearest(
    to_centres: Array, sizes: Array, n_probes: int, n_needed: int, is_probed: Array
) -> None:
    """Mark each query's `n_probes` nearest groups, or more until they hold `n_needed` keys.

    The limit is found by halving a range of integers that stand for float32 in its order.
    """
    for query in range(len(to_centres)):
        own, low, high = to_centres[query], -_BITS_OF_INFINITY, _BITS_OF_INFINITY
        limit = np.float32(np.inf)
        while high - low > 1:
            middle, n_groups, n_keys = (low + high) // 2, np.int32(0), np.int32(0)
            tried = np.int32(abs(middle) | (middle < 0) << 31).view(np.float32)
            for group in range(len(sizes)):
                n_groups = np.int32(n_groups + (own[group] <= tried))
                n_keys = np.int32(n_keys + sizes[group] * (own[group] <= tried))
            if n_groups < n_probes or n_keys < n_needed:
                low = middle
                continue
            high, limit = middle, tried
            if n_groups == n_probes:
                break
        for group in range(len(sizes)):
            is_probed[query, group] = not own[group] > limit


@kernel
def _offer_groups(
    queries: Array,
    is_probed: Array,
    groups: Array,
    sizes: Array,
    strips: Array,
    samples: Array,
    starts: Array,
    probing: Array,
    copied: Array,
    block: Array,
    nearest: tuple[Any, ...],
) -> None:
    """Offer each group's keys to the queries that probe it."""
    for group in groups:
        n_probing, end = 0, starts[group] + sizes[group]
        for query in range(len(queries)):
            probing[n_probing] = query
            n_probing += is_probed[query, group]
        for first in range(0, n_probing, _QUERIES_AT_ONCE):
            some = probing[first : min(first + _QUERIES_AT_ONCE, n_probing)]
            for slot in range(len(some)):
                row = np.uint64(some[slot])
                for k in range(queries.shape[1]):
                    copied[slot, k] = queries[row, k]
            for start in range(starts[group], end, _KEYS_AT_ONCE):
                stop = min(start + _KEYS_AT_ONCE, end)
                multiply(copied, len(some), strips[start // WIDTH : -(-stop // WIDTH)], block)
                gather(block, some, samples[start:stop], *nearest)


def _assign(queries: Array, centres: Array, workers: Workers) -> Array:
    return stacked(lambda r: (queries[r] @ centres.T).argmin(axis=1), len(queries), workers, 256)


def _split(
    divergence: RateDivergence, n_groups: int, rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array]:
    """K-means in the divergence. Return each sample's group, and a key for each group's centre."""
    rows = sample_rows(np.arange(divergence.shape[0]), _SAMPLES_PER_GROUP * n_groups, rng)
    queries, width = divergence.queries[rows], divergence.keys.shape[1]
    some = queries[::_THINNING]

    def centre_keys(means: Array) -> Array:
        # A mean key gives the mean divergence to the members. Less half of that between them,
        # it is the divergence to their centre. One wild member would make that negative, and draw
        # everyone in. Queries hold a 1 in this column.
        keys = means[:, width:].copy()
        least = workers.over_blocks(lambda r: (some[r] @ keys.T).min(axis=0), len(some), 256)
        within = (means[:, :width] * keys).sum(axis=1)
        keys[:, -2] -= np.minimum(within / 2, np.min(least, axis=0))
        return keys

    def nearest(_: Array, means: Array, workers: Workers) -> Array:
        return _assign(queries, centre_keys(means), workers)

    both = np.hstack([queries, divergence.keys[rows]])
    means = k_means(both, n_groups, rng, workers, _ROUNDS, nearest)
    centres = centre_keys(means)
    centres = centres[_chain(means[:, :width] @ centres.T)]
    return _assign(divergence.queries, centres, workers), centres


def _chain(between: Array) -> Array:
    """Order the groups so that each is followed by the nearest one left."""
    order, left = [0], np.arange(1, len(between))
    while len(left):
        order.append(left[between[order[-1], left].argmin()])
        left = left[left != order[-1]]
    return np.array(order)
