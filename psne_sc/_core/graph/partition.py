"""Neighbours of many samples: split them into groups, and search only the nearest groups.

How many groups to search is measured on the data, against an exact search for a few samples.
"""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, sample_rows
from ..threads import Workers
from .affinities import conditional_affinities
from .divergence import RateDivergence
from .neighbors import Neighbors, RunningNearest, empty_neighbors, exact_neighbors

TARGET_RECALL = 0.98
_TEST_QUERIES = 512
_BLOCK = 2048


def approximate_neighbors(
    divergence: RateDivergence, k: int, rng: np.random.Generator, workers: Workers
) -> tuple[Neighbors, Array]:
    """Return neighbours among the samples in a new order, which keeps near ones near in memory."""
    n_samples = divergence.shape[0]
    groups, centres = _split(divergence, int(2 * np.sqrt(n_samples)), rng, workers)
    order = np.argsort(groups, kind="stable")
    ordered = RateDivergence(divergence.queries[order], divergence.keys[order])
    groups = groups[order]
    starts = np.searchsorted(groups, np.arange(len(centres) + 1))
    n_probes = _probes_needed(ordered, groups, centres, k, rng, workers)
    neighbors = empty_neighbors(n_samples, k)

    def search(rows: slice) -> None:
        queries = ordered.queries[rows]
        to_centres = queries @ centres.T
        limit = np.partition(to_centres, n_probes - 1, axis=1)[:, n_probes - 1, None]
        probed = to_centres <= limit
        probed[probed @ np.diff(starts).astype(np.float32) <= k] = True  # Too few to choose from.
        probed = np.ascontiguousarray(probed.T)
        nearest = RunningNearest(np.arange(rows.start, rows.stop), k)
        demand = probed.sum(axis=1)
        # The likeliest groups come first, so that few later keys enter the top k.
        for group in np.argsort(-demand, kind="stable")[: np.count_nonzero(demand)]:
            asking = np.flatnonzero(probed[group])
            for first in range(starts[group], starts[group + 1], _BLOCK):
                keys = ordered.keys[first : min(first + _BLOCK, starts[group + 1])]
                nearest.offer(asking, first, queries[asking] @ keys.T)
        nearest.write_to(neighbors, rows)

    workers.over_blocks(search, n_samples, _BLOCK, "finding neighbours")
    return neighbors, order


def _split(
    divergence: RateDivergence, n_groups: int, rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array]:
    """K-means in the divergence. Return each sample's group, and a key for each group's centre."""

    def assign(queries: Array, centres: Array) -> Array:
        parts = workers.over_blocks(
            lambda rows: (queries[rows] @ centres.T).argmin(axis=1), len(queries), 256
        )
        return np.concatenate(parts)

    rows = sample_rows(np.arange(divergence.shape[0]), 40 * n_groups, rng)
    queries, keys = divergence.queries[rows], divergence.keys[rows]
    centres = keys[rng.choice(len(rows), n_groups, replace=False)]
    for _ in range(6):
        groups = np.unique(assign(queries, centres), return_inverse=True)[1]
        shares = (1 / np.bincount(groups))[groups].astype(np.float32)
        average = csr_matrix((shares, (groups, np.arange(len(rows)))))
        centres = average @ keys
        # A mean key gives the mean divergence to the members. Less half of that between them,
        # it is the divergence to their centre. Queries hold a 1 in this column.
        centres[:, -2] -= ((average @ queries) * centres).sum(axis=1) / 2
    centres = centres[_chain(average @ queries @ centres.T)]
    return assign(divergence.queries, centres), centres


def _chain(between: Array) -> Array:
    """Order the groups so that each is followed by the nearest one left."""
    order, left = [0], np.arange(1, len(between))
    while len(left):
        order.append(left[between[order[-1], left].argmin()])
        left = left[left != order[-1]]
    return np.array(order)


def _probes_needed(
    divergence: RateDivergence,
    groups: Array,
    centres: Array,
    k: int,
    rng: np.random.Generator,
    workers: Workers,
) -> int:
    """The least number of nearest groups that hold `TARGET_RECALL` of the affinity mass."""
    rows = sample_rows(np.arange(len(groups)), _TEST_QUERIES, rng)
    queries = divergence.queries[rows]
    truth = exact_neighbors(RateDivergence(queries, divergence.keys), k, workers, rows)
    mass = conditional_affinities(truth.divergences, k / 2, workers)
    ranks = np.argsort(np.argsort(queries @ centres.T, axis=1), axis=1)
    found_at = np.take_along_axis(ranks, groups[truth.indices], axis=1)
    recall = np.bincount(found_at.ravel(), mass.ravel()).cumsum() / len(rows)
    return min(int(np.searchsorted(recall, TARGET_RECALL)) + 1, len(centres))
