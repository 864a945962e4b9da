"""For adjacent clusters: does a gap part them, do they cut a gradient, or is the split noise?"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ..arrays import Array
from ..kmeans import averaging, squared_distances
from ..runtime.threads import Workers
from . import valleys
from .separation import Centres, separation

VERDICTS = GAP, GRADIENT, NOISE, CANNOT_TELL = "gap", "gradient", "noise", "cannot tell"
_LEAST_Z = 4.0  # It allows for many pairs, and for centres that saw both halves.
# In standard deviations. Among many samples, what a correction leaves behind would pass any test.
_LEAST_SEPARATION = 0.5
_GAP_BELOW, _APART_BELOW = 0.125, 0.25  # Depths of valleys.


@dataclass(frozen=True)
class Samples:
    """Those that are judged, as the whole and each half see them."""

    affinities: csr_matrix
    points: Array
    halves: list[Array]


@dataclass(frozen=True)
class Borders:
    """Pairs of adjacent clusters, and the groups that their verdicts leave."""

    pairs: Array
    verdicts: Array
    deviations: Array
    z_scores: Array
    valleys: Array
    supported: Array  # By cluster, its group once the noise splits are merged.
    distinct: Array  # And once the gradients are too.


def judge(samples: Samples, clusters: Array, workers: Workers) -> Borders:
    """Merge the noise splits, and judge the borders that are left. Every code must occur."""
    pairs = adjacent(samples.affinities, samples.points, clusters)
    supported, deviations, z_scores = _merge_noise(samples, clusters, pairs, workers)
    groups, ends = supported[clusters], np.sort(supported[pairs], axis=1)
    halves = [Centres(points, groups) for points in samples.halves]

    def valley(pair: list[int]) -> float:
        members = _members(groups, pair)
        in_graph = valleys.in_graph(samples.affinities, samples.points, *members)
        if in_graph < _GAP_BELOW:
            return in_graph
        return min(in_graph, valleys.in_density(halves, pair, *members))

    is_border, depths = ends[:, 0] != ends[:, 1], np.full(len(pairs), np.nan)
    borders, border_of = np.unique(ends[is_border], axis=0, return_inverse=True)
    found = workers.over_blocks(lambda one: valley(list(borders[one.start])), len(borders), 1)
    depths[is_border] = np.array(found)[border_of.ravel()]
    verdicts = np.select(
        [~is_border, ~_is_real(deviations, z_scores), depths < _GAP_BELOW],
        [NOISE, CANNOT_TELL, GAP],
        GRADIENT,
    )
    distinct = _linked(pairs[np.isin(verdicts, [NOISE, GRADIENT])], len(supported))
    # Two stages of one gradient may share a few edges across the stage between them.
    kept = (verdicts != GAP) | (distinct[pairs[:, 0]] != distinct[pairs[:, 1]])
    return Borders(
        pairs[kept],
        verdicts[kept],
        deviations[kept],
        z_scores[kept],
        depths[kept],
        supported,
        distinct,
    )


def adjacent(affinities: csr_matrix, points: Array, clusters: Array) -> Array:
    """Return the pairs that share an edge, and those that join the islands by the shortest way."""
    means = averaging(clusters)
    is_adjacent = (means @ affinities @ means.T).toarray() > 0
    distances = squared_distances(means @ points, means @ points) + 1.0
    tree = minimum_spanning_tree(np.where(is_adjacent, 0.5, distances)).toarray() > 0
    return np.argwhere(np.triu(is_adjacent | tree | tree.T, 1))


def _merge_noise(
    samples: Samples, clusters: Array, pairs: Array, workers: Workers
) -> tuple[Array, Array, Array]:
    """Return each cluster's group, and each pair's separation and z-score when last it was apart.

    Merged groups are tested anew, or a slow gradient would vanish one small step at a time.
    """
    merged = np.arange(clusters.max() + 1)
    deviations, z_scores = np.zeros((2, len(pairs)))
    while (is_apart := merged[pairs[:, 0]] != merged[pairs[:, 1]]).any():
        groups, ends = merged[clusters], merged[pairs]
        found = separation([Centres(points, groups) for points in samples.halves], workers)
        deviations[is_apart] = found.deviations[*ends[is_apart].T]
        z_scores[is_apart] = found.z_scores[*ends[is_apart].T]
        weak = is_apart & ~_is_real(deviations, z_scores)
        weakest = np.sort(ends[weak][np.argsort(z_scores[weak], kind="stable")], axis=1)
        is_taken, joined = np.zeros(merged.max() + 1, bool), []
        for pair in map(list, dict.fromkeys(map(tuple, weakest))):
            # A group joins only its least different neighbour, and only one in a round.
            if not is_taken[pair].any():
                # A type whose few markers all fell in one half still stands apart in the graph.
                members = _members(groups, pair)
                if valleys.in_graph(samples.affinities, samples.points, *members) < _APART_BELOW:
                    continue
                joined.append(pair)
            is_taken[pair] = True
        if not joined:
            break
        merged = _linked(np.array(joined), len(is_taken))[merged]
        workers.progress("merging noise", len(merged) - merged.max(), len(merged))
    return merged, deviations, z_scores


def _is_real(deviations: Array, z_scores: Array) -> Array:
    return (z_scores >= _LEAST_Z) & (deviations >= _LEAST_SEPARATION)


def _members(groups: Array, pair: list[int]) -> tuple[Array, Array]:
    """Return the rows of two groups, and which of them are the second's."""
    rows = np.flatnonzero((groups == pair[0]) | (groups == pair[1]))
    return rows, groups[rows] == pair[1]


def _linked(pairs: Array, n_nodes: int) -> Array:
    links = csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]
