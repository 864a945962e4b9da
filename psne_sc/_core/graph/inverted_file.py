"""An inverted-file index for many keys: split them into groups, and search only the nearest groups.

How many groups to search is measured on the data, against an exact search for a few samples.
"""

import numpy as np

from ..arrays import Array, sample_rows
from ..kmeans import k_means
from ..runtime.threads import Workers
from .affinities import conditional_affinities
from .divergence import RateDivergence
from .neighbors import (
    NO_OVERLAPS,
    Neighbors,
    Overlaps,
    RunningNearest,
    empty_neighbors,
    exact_neighbors,
)

TARGET_RECALL = 0.98
_TEST_QUERIES = 512
_SAMPLES_PER_GROUP, _ROUNDS = 30, 4  # For k-means. Poorer groups only mean more probes.
_BLOCK = 2048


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
        self._groups, self._centres = _split(divergence, n_groups, rng, workers)
        # It keeps near samples near in memory.
        self.order = np.argsort(self._groups, kind="stable").astype(np.int32)
        self._keys = divergence.keys[self.order]
        self._sizes = np.bincount(self._groups, minlength=len(self._centres))
        self._n_probes = self._probes_needed(divergence, recall, rng, workers)

    def search(self, queries: Array, workers: Workers, own: Array | None = None) -> Neighbors:
        """Find the queries' neighbours. `own` names the key that each query is, if any."""
        if own is None:
            groups, own = _assign(queries, self._centres, workers), np.full(len(queries), -1)
        else:
            groups = self._groups[own]
        order = np.argsort(groups, kind="stable")
        starts = np.append(0, self._sizes.cumsum())
        neighbors = empty_neighbors(len(queries), self._k)

        def search_block(some: slice) -> None:
            rows = order[some]
            block = queries[rows]
            probe_lists, lengths = self._probed(block)
            nearest, ends = RunningNearest(own[rows], self._k, self._overlaps), lengths.cumsum()
            # The most probed groups come first, so that few later keys enter the top k.
            for group in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]:
                probing = probe_lists[ends[group] - lengths[group] : ends[group]]
                for first in range(starts[group], starts[group + 1], _BLOCK):
                    keys = slice(first, min(first + _BLOCK, starts[group + 1]))
                    nearest.offer(probing, self.order[keys], block[probing] @ self._keys[keys].T)
            nearest.write_to(neighbors, rows)

        workers.over_blocks(search_block, len(queries), _BLOCK, "finding neighbours")
        return neighbors

    def _probed(self, queries: Array) -> tuple[Array, Array]:
        """Return the queries that look in each group, group after group, and their numbers."""
        to_centres, n_groups = queries @ self._centres.T, len(self._centres)
        rows, n_probes, found = np.arange(len(queries)), self._n_probes, []
        while len(rows):  # Until there are enough keys to choose from.
            last = min(n_probes, n_groups) - 1
            limits = np.partition(to_centres, last, axis=1)[:, last, None]
            hits, groups = np.divmod(np.flatnonzero(~(to_centres > limits)), n_groups)
            is_short = np.bincount(hits, self._sizes[groups]) < self._k + self._overlaps.most
            found.append((groups * len(queries) + rows[hits])[~is_short[hits]])
            rows, to_centres, n_probes = rows[is_short], to_centres[is_short], 2 * n_probes
        groups, probe_lists = np.divmod(np.sort(np.concatenate(found)), len(queries))
        return probe_lists, np.bincount(groups)

    def _probes_needed(
        self, divergence: RateDivergence, recall: float, rng: np.random.Generator, workers: Workers
    ) -> int:
        """The least number of nearest groups that hold that share of the affinity mass."""
        rows = sample_rows(np.arange(len(self._groups)), _TEST_QUERIES, rng)
        queries = divergence.queries[rows]
        truth = exact_neighbors(
            RateDivergence(queries, divergence.keys), self._k, workers, rows, self._overlaps
        )
        mass = conditional_affinities(truth.divergences, self._k / 2, workers)
        ranks = np.argsort(np.argsort(queries @ self._centres.T, axis=1), axis=1)
        found_at = np.take_along_axis(ranks, self._groups[truth.indices], axis=1)
        found = np.bincount(found_at.ravel(), mass.ravel()).cumsum() / len(rows)
        return min(int(np.searchsorted(found, recall)) + 1, len(self._centres))


def _assign(queries: Array, centres: Array, workers: Workers) -> Array:
    parts = workers.over_blocks(
        lambda rows: (queries[rows] @ centres.T).argmin(axis=1), len(queries), 256
    )
    return np.concatenate(parts)


def _split(
    divergence: RateDivergence, n_groups: int, rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array]:
    """K-means in the divergence. Return each sample's group, and a key for each group's centre."""
    rows = sample_rows(np.arange(divergence.shape[0]), _SAMPLES_PER_GROUP * n_groups, rng)
    queries, width = divergence.queries[rows], divergence.keys.shape[1]

    def centre_keys(means: Array) -> Array:
        # A mean key gives the mean divergence to the members. Less half of that between them,
        # it is the divergence to their centre. One wild member would make that negative, and draw
        # everyone in. Queries hold a 1 in this column.
        keys = means[:, width:].copy()
        least = workers.over_blocks(lambda r: (queries[r] @ keys.T).min(axis=0), len(rows), 256)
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
