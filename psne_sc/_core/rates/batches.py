"""Take batch effects out of the factors: a shift for each batch, then one for each of its regions.

The first follows mutual nearest neighbours (Haghverdi et al., 2018). The second follows Harmony
(Korsunsky et al., 2019): soft clusters that prefer a mix of batches, and shifts that move each
batch's part of a cluster to the cluster's centre.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, sample_rows, with_ones
from ..threads import Workers

PASSES, ROUNDS, STEPS_PER_ROUND = 2, 5, 4
SOFTNESS = 0.1
DIVERSITY = 2.0
RIDGE = 0.2
_MATCHED = 1000
_BLOCK = 2048


@dataclass(frozen=True)
class _Clusters:
    centres: Array  # Unit vectors.
    preferences: Array  # Batches x clusters, added to the log memberships.

    def memberships(self, directions: Array, batches: Array) -> Array:
        scores = (
            directions @ (self.centres.T * np.float32(2 / SOFTNESS)) + self.preferences[batches]
        )
        weights = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -40))
        return weights / weights.sum(axis=1, keepdims=True)


def remove_batch_effects(
    factors: Array, metric_root: Array, batches: Array, rng: np.random.Generator, workers: Workers
) -> Array:
    """Return corrected factors. The work is done in the divergence's metric."""
    if not batches.any():
        return factors
    # Sorted by batch, a block holds few batches.
    order = np.argsort(batches, kind="stable")
    points, batches = factors[order] @ metric_root, batches[order]
    _shift_batches(points, batches, rng, workers)
    centre = points.mean(axis=0)
    points -= centre
    for _ in range(PASSES):  # The ridge leaves a part of each effect, which the next pass takes.
        points = _shift_regions(points, batches, rng, workers)
    return ((points + centre) @ np.linalg.inv(metric_root))[np.argsort(order)]


def _shift_batches(
    points: Array, batches: Array, rng: np.random.Generator, workers: Workers
) -> None:
    """Move each whole batch, in place, to meet the larger ones at their mutual neighbours.

    Matching the batches' means would mistake a difference in their cell types for an effect.
    """
    runs = sorted((rows for _, rows in _runs(batches)), key=lambda rows: rows.start - rows.stop)
    placed = np.arange(runs[0].start, runs[0].stop)
    for done, rows in enumerate(runs[1:], 1):
        members = np.arange(rows.start, rows.stop)
        anchors = points[sample_rows(placed, 2 * _MATCHED, rng)]
        moving = points[sample_rows(members, _MATCHED, rng)]
        shift = np.zeros(points.shape[1], np.float32)
        for _ in range(3):
            shift += _gap(moving + shift, anchors)
        points[rows] += shift * np.float32((len(members) - 1) / (len(members) + 2))
        placed = np.append(placed, members)
        workers.progress("aligning batches", done, len(runs) - 1)


def _gap(moving: Array, anchors: Array) -> Array:
    """The mean step from `moving` to `anchors`, over the closer half of their mutual neighbours."""
    squares = (moving**2).sum(axis=1)[:, None] + (anchors**2).sum(axis=1) - 2 * moving @ anchors.T
    k = min(20, *squares.shape) - 1
    is_mutual = squares <= np.partition(squares, k, axis=1)[:, k, None]
    is_mutual &= squares <= np.partition(squares, k, axis=0)[k]
    sources, targets = np.nonzero(is_mutual & (squares <= np.median(squares[is_mutual])))
    return (anchors[targets] - moving[sources]).mean(axis=0)


def _shift_regions(
    points: Array, batches: Array, rng: np.random.Generator, workers: Workers
) -> Array:
    """Return the points after a shift for each batch in each cluster of directions."""
    n_samples, n_clusters = len(points), int(np.clip(len(points) // 30, 1, 100))
    batch_shares = (np.bincount(batches) / n_samples).astype(np.float32)[:, None]
    corrected, directions = points.copy(), _unit(points)
    clusters = _Clusters(
        directions[rng.choice(n_samples, n_clusters, replace=False)],
        np.zeros((len(batch_shares), n_clusters), np.float32),
    )

    def correct(clusters: _Clusters, shifts: Array, rows: slice) -> None:
        memberships = clusters.memberships(directions[rows], batches[rows])
        for batch, part in _runs(batches[rows]):
            corrected[rows][part] = points[rows][part] - memberships[part] @ shifts[batch]
        directions[rows] = _unit(corrected[rows])

    for round_ in range(ROUNDS):
        for _ in range(STEPS_PER_ROUND * (2 if round_ == 0 else 1)):
            sizes, sums = _sums(clusters, directions, directions, batches, workers)
            expected = batch_shares * sizes.sum(axis=0)
            wanted = DIVERSITY * np.log((2 * expected + 1) / (sizes + expected + 1))
            clusters = _Clusters(_unit(sums.sum(axis=0)), (clusters.preferences + wanted) / 2)
        shifts = _shifts(*_sums(clusters, directions, points, batches, workers), batch_shares)
        workers.over_blocks(partial(correct, clusters, shifts), n_samples, _BLOCK)
        workers.progress("correcting batches", round_ + 1, ROUNDS)
    return corrected


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-20)


def _runs(batches: Array) -> list[tuple[int, slice]]:
    """Return each batch in a sorted array, with its place."""
    present, starts = np.unique(batches, return_index=True)
    return list(zip(present, map(slice, starts, [*starts[1:], len(batches)]), strict=True))


def _sums(
    clusters: _Clusters, directions: Array, values: Array, batches: Array, workers: Workers
) -> tuple[Array, Array]:
    """Return the memberships' sums by batch and cluster, and the values' sums weighted by them."""

    def sum_block(rows: slice) -> list[tuple[int, Array]]:
        memberships = clusters.memberships(directions[rows], batches[rows])
        extended = with_ones(values[rows])
        return [(b, memberships[part].T @ extended[part]) for b, part in _runs(batches[rows])]

    sums = np.zeros((*clusters.preferences.shape, values.shape[1] + 1), np.float32)
    for parts in workers.over_blocks(sum_block, len(values), _BLOCK):
        for batch, part in parts:
            sums[batch] += part
    return sums[..., -1], sums[..., :-1]


def _shifts(sizes: Array, sums: Array, batch_shares: Array) -> Array:
    """Ridge regression on the batch in each cluster. A batch that is scarce there is not moved."""
    ridges = RIDGE * batch_shares * sizes.sum(axis=0) + 1
    weights = ridges / (sizes + ridges)
    centres = (weights[..., None] * sums).sum(axis=0) / (weights * sizes).sum(axis=0)[:, None]
    return (sums - sizes[..., None] * centres) / (sizes + ridges)[..., None]
