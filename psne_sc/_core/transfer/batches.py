"""Take batch effects out of points, and tell whether the batches had types in common."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..runtime.threads import Workers
from .anchors import whole_shifts
from .clusters import batch_members, fit_clusters
from .overlap import overlap

_BLOCK = 4096


@dataclass(frozen=True)
class Correction:
    """Points without their batch effects."""

    points: Array
    damping: Array  # The linear map that they went through, as new points must.
    overlaps: Array  # By column, from 0 to 1. See `overlap.LEAST_OVERLAP`.


def correct_batches(
    points: Array, batches: Array, rng: np.random.Generator, workers: Workers
) -> Correction:
    """Correct for each column of the integer codes `batches`, which may be a single one."""
    columns = batches.reshape(len(points), -1).T
    damping, overlaps = np.eye(points.shape[1], dtype=np.float32), np.ones(len(columns))
    groupings = [batch_members(codes) for codes in columns]
    # Few large batches first: small ones that are nested in them then have little left to find.
    for column in np.argsort([len(members) for members in groupings], kind="stable"):
        members = groupings[column]
        if len(members) in (1, len(points)):  # Nothing tells an effect from a sample's own state.
            continue
        points, own_damping, overlaps[column] = _correct_column(points, members, rng, workers)
        damping = damping @ own_damping
    return Correction(points, damping, overlaps)


def _correct_column(
    points: Array, members: list[Array], rng: np.random.Generator, workers: Workers
) -> tuple[Array, Array, float]:
    """Return the corrected points, their damping, and the batches' overlap."""
    whole = whole_shifts(points, members, False, rng, workers)
    clusters = fit_clusters(points, members, whole, False, rng, workers)
    shifted = clusters.without_shifts(points, members, workers)
    shared, damping = overlap(points, shifted, members, clusters, rng), clusters.damping
    # Batches meet at their common mean, which is where the local metric holds.
    offset = _mean(points, workers) - _mean(shifted, workers) @ damping
    _map_in_place(shifted, damping, offset, workers)
    return shifted, damping, shared


def _mean(points: Array, workers: Workers) -> Array:
    sums = workers.over_blocks(lambda rows: points[rows].sum(axis=0), len(points), _BLOCK)
    return np.sum(sums, axis=0) / np.float32(len(points))


def _map_in_place(points: Array, matrix: Array, offset: Array, workers: Workers) -> None:
    def map_block(rows: slice) -> None:
        points[rows] = points[rows] @ matrix + offset

    workers.over_blocks(map_block, len(points), _BLOCK)
