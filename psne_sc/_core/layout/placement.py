"""Place new samples on a finished map. No sample's result depends on another new one."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..graph.affinities import conditional_affinities
from ..graph.neighbors import Neighbors
from ..runtime.threads import Workers
from ..transfer.voting import vote

N_NEIGHBORS, PERPLEXITY = 30, 15
_MEDOIDS_TRIED, _STEPS = 8, 5
_BLOCK = 1024


@dataclass(frozen=True)
class Placed:
    """What new samples take from their neighbours on a map."""

    coordinates: Array
    misfits: Array
    carried: Array  # Samples x labels, as `vote` returns them.
    confidences: Array


def n_neighbors(n_reference: int) -> int:
    """How many reference samples place a new one."""
    return min(N_NEIGHBORS, max(n_reference // 3, 1))


def placed(
    neighbors: Neighbors, misfits: Array, reference: Array, labels: list[Array], workers: Workers
) -> Placed:
    """Return the samples' places among their neighbours, and the votes on each of `labels`."""
    indices, perplexity = neighbors.indices, neighbors.indices.shape[1] * PERPLEXITY / N_NEIGHBORS
    affinities = conditional_affinities(neighbors.divergences, perplexity, workers)
    carried = np.empty((len(indices), len(labels)))
    confidences = np.empty(carried.shape, np.float32)

    def fill(rows: slice) -> None:
        for column, known in enumerate(labels):
            votes = vote(indices[rows], affinities[rows], known)
            carried[rows, column], confidences[rows, column] = votes

    workers.over_blocks(fill, len(indices), _BLOCK)
    return Placed(place(indices, affinities, reference, workers), misfits, carried, confidences)


def joined(parts: list[Placed]) -> Placed:
    """Return the parts as one."""
    return Placed(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def place(
    indices: Array,
    affinities: Array,
    reference: Array,
    workers: Workers,
    draws: Array | None = None,
) -> Array:
    """Put each sample where most of its neighbours are, never between two groups of them.

    With `draws`, which are uniform from 0 to 1, it goes to one of those, chosen by its pull.
    """
    axes = np.ascontiguousarray(reference.T, np.float32)

    def place_block(rows: slice) -> Array:
        # Dimensions x neighbours x samples, so that every sum runs over whole rows.
        near, weights = axes[:, indices[rows].T], affinities[rows].T.copy()
        samples = np.arange(near.shape[2])
        between = np.sqrt(((near[:, :_MEDOIDS_TRIED, None] - near[:, None]) ** 2).sum(axis=0))
        medoids = _sum_rows(np.log1p(between) * weights).argmin(axis=0)
        position = near[:, medoids, samples]
        scale = np.sort(between[medoids, :, samples], axis=1)[:, len(weights) // 4] + 1e-9
        roots = np.sqrt(weights)
        near -= position[:, None]
        near /= scale
        offset: Array = np.zeros_like(position)
        for _ in range(_STEPS):  # To a fixed point of Hellinger attraction, at the local scale.
            inverse = 1 + ((near - offset[:, None]) ** 2).sum(axis=0)
            pull = roots / inverse / np.sqrt(inverse)
            offset = _sum_rows(pull * near) / _sum_rows(pull)
        if draws is not None:
            sums = pull.cumsum(axis=0)
            offset = near[:, (sums < draws[rows] * sums[-1]).sum(axis=0), samples]
        return (position + scale * offset).T

    return np.concatenate(workers.over_blocks(place_block, len(indices), _BLOCK))


def _sum_rows(values: Array) -> Array:
    """Sum over neighbours in one order. NumPy would take another for a single sample."""
    total = values[..., 0, :].copy()
    for row in range(1, values.shape[-2]):
        total += values[..., row, :]
    return total
