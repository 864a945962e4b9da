"""Take batch effects out of the factors, by a shift for each batch in each region of the data.

The scheme is that of Harmony (Korsunsky et al., 2019): soft clusters that prefer a mix of batches,
then shifts that move each batch's part of a cluster to the cluster's centre, and again.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, with_ones
from .threads import Workers

ROUNDS, STEPS_PER_ROUND = 10, 4
SOFTNESS = 0.1
DIVERSITY = 2.0
RIDGE = 0.2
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
    """Return corrected factors. Clusters are found by direction in the divergence's metric."""
    n_samples, n_batches = len(factors), batches.max() + 1
    if n_batches == 1:
        return factors
    # Sorted by batch, a block holds few batches.
    order = np.argsort(batches, kind="stable")
    factors, batches = factors[order], batches[order]
    centre = factors.mean(axis=0)
    batch_shares = (np.bincount(batches) / n_samples).astype(np.float32)[:, None]
    n_clusters = int(np.clip(n_samples // 30, 1, 100))
    corrected = factors.copy()
    directions = _unit((factors - centre) @ metric_root)
    clusters = _Clusters(
        directions[rng.choice(n_samples, n_clusters, replace=False)],
        np.zeros((n_batches, n_clusters), np.float32),
    )
    for round_ in range(ROUNDS):
        for _ in range(STEPS_PER_ROUND + 8 * (round_ == 0)):
            sizes, sums = _sums(clusters, directions, directions, batches, workers)
            expected = batch_shares * sizes.sum(axis=0)
            wanted = DIVERSITY * np.log((2 * expected + 1) / (sizes + expected + 1))
            clusters = _Clusters(_unit(sums.sum(axis=0)), (clusters.preferences + wanted) / 2)
        shifts = _shifts(*_sums(clusters, directions, factors, batches, workers), batch_shares)

        def correct(rows: slice, clusters: _Clusters = clusters, shifts: Array = shifts) -> None:
            memberships = clusters.memberships(directions[rows], batches[rows])
            for batch, part in _runs(batches[rows]):
                corrected[rows][part] = factors[rows][part] - memberships[part] @ shifts[batch]
            directions[rows] = _unit((corrected[rows] - centre) @ metric_root)

        workers.over_blocks(correct, n_samples, _BLOCK)
        workers.progress("correcting batches", round_ + 1, ROUNDS)
    return corrected[np.argsort(order)]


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
