"""Attraction along the edges of a sparse S, with u = 1 / (1 + d^2).

For the Hellinger cost the force is sum_j sqrt(S u) u (x_i - x_j). For t-SNE's KL cost it is
sum_j S (u + t (1 - u)) (x_i - x_j). An edge's stiffness t runs from 0, at which its pull fades with
distance as usual, to 1, at which it is a plain spring. With either cost the kernels also sum
sqrt(S u), from which the Hellinger cost follows.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..runtime.compiled import finite_kernel
from ..runtime.threads import Workers, blocks
from .exact import Task, axes

ZERO, ONE = np.float32(0), np.float32(1)
_STIFFEST = 255  # An edge's stiffness is held in one byte.
_PER_STEP = np.float32(1 / _STIFFEST)
_BLOCK = 2048
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class Edges:
    """Each point's edges, as in a CSR matrix."""

    indptr: Array
    indices: Array  # Unsigned, which spares numba a test that would stop vectorisation.
    roots: Array  # Of S.
    weights: Array  # What a root stands for in a sum over the edges: itself, if none is left out.
    stiffness: Array

    @classmethod
    def of(cls, roots: csr_matrix) -> "Edges":
        slack = np.zeros(len(roots.data), np.uint8)
        return cls(roots.indptr, _unsigned(roots.indices), roots.data, roots.data, slack)

    def stiffened(self, labels: Array, stiffness: Array, workers: Workers) -> "Edges":
        """Give each edge the `stiffness`, from 0 to 1, between the `labels` of its two ends."""
        table = np.rint(_STIFFEST * stiffness).astype(np.uint8)
        result = np.empty_like(self.stiffness)

        def fill(rows: slice) -> None:
            starts = self.indptr[rows.start : rows.stop + 1]
            edges = slice(starts[0], starts[-1])
            pairs = np.repeat(len(table) * labels[rows], np.diff(starts))
            result[edges] = table.take(pairs + labels.take(self.indices[edges]))

        workers.over_blocks(fill, len(labels), _BLOCK)
        return replace(self, stiffness=result)

    @cached_property
    def longest(self) -> int:
        return int(np.diff(self.indptr).max())

    @classmethod
    def sampled(cls, roots: csr_matrix, per_point: int, workers: Workers) -> "Edges":
        """Return so many of each point's edges, weighted to give the same sums on average.

        They are taken at equal steps through the sum of its roots.
        """

        def sample(rows: slice) -> tuple[Array, Array]:
            starts = roots.indptr[rows.start : rows.stop + 1]
            sums = np.append(0, roots.data[starts[0] : starts[-1]].cumsum(dtype=np.float64))
            ends = sums[starts - starts[0]]
            steps = np.diff(ends)[:, None] / per_point
            phases = (np.arange(rows.start, rows.stop)[:, None] * _GOLDEN % 1) * 0.98 + 0.01
            chosen = np.searchsorted(sums, ends[:-1, None] + steps * (phases + range(per_point)))
            chosen = np.clip(chosen - 1 + starts[0], starts[:-1, None], starts[1:, None] - 1)
            return chosen.ravel(), np.repeat(steps.astype(np.float32), per_point)

        parts = workers.over_blocks(sample, roots.shape[0], _BLOCK)
        chosen, steps = map(np.concatenate, zip(*parts, strict=True))
        indptr = per_point * np.arange(roots.shape[0] + 1, dtype=roots.indptr.dtype)
        slack = np.zeros(len(chosen), np.uint8)
        return cls(indptr, _unsigned(roots.indices[chosen]), roots.data[chosen], steps, slack)


def _unsigned(indices: Array) -> Array:
    return indices.astype(np.int32, copy=False).view(np.uint32)


def attraction(points: Array, graph: Edges, kl: bool, pull: Array) -> list[Task]:
    """Return the tasks that fill `pull`."""
    edges = graph.indptr, graph.indices, graph.roots, graph.weights, graph.stiffness
    if len(points) <= 3:
        kernel = partial(_attract, *_both_views(points[:2].T), axes(points)[2], *edges, kl, pull)
    else:
        kernel = partial(_attract_in_any_dimension, points.T.copy(), *edges, kl, pull)

    def attract(rows: slice) -> None:
        room = _both_views(np.zeros((graph.longest, 2), np.float32)) if len(points) <= 3 else ()
        kernel(*room, rows.start, rows.stop)

    return [partial(attract, rows) for rows in blocks(points.shape[1], _BLOCK)]


def _both_views(xy: Array) -> tuple[Array, Array]:
    """Return each point's x and y as one word, which a single load fetches, and as two numbers."""
    pairs = np.empty(len(xy), np.complex64)
    pairs.real, pairs.imag = xy.T
    return pairs.view(np.uint64), pairs.view(np.float32)


@finite_kernel
def _attract(
    pairs: Array,
    xy: Array,
    z: Array | None,
    indptr: Array,
    indices: Array,
    roots: Array,
    weights: Array,
    stiffness: Array,
    kl: bool,
    pull: Array,
    fetched: Array,
    fetched_xy: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        first, n_edges = np.uint64(indptr[i]), indptr[i + 1] - indptr[i]
        for slot in range(n_edges):
            fetched[slot] = pairs[indices[first + np.uint64(slot)]]
        pull_x = pull_y = pull_z = overlap = ZERO
        x, y = xy[2 * i], xy[2 * i + 1]
        for slot in range(n_edges):
            edge = first + np.uint64(slot)
            dx, dy = x - fetched_xy[2 * slot], y - fetched_xy[2 * slot + 1]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[indices[edge]]
                inverse += dz * dz
            root = ONE / np.sqrt(inverse)
            overlap += weights[edge] * root
            u = root * root
            held = u + _PER_STEP * np.float32(stiffness[edge]) * (ONE - u)
            weight = weights[edge] * (roots[edge] * held if kl else root * u)
            pull_x += weight * dx
            pull_y += weight * dy
            if z is not None:
                pull_z += weight * dz
        pull[0, i], pull[1, i], pull[2, i] = pull_x, pull_y, pull_z
        pull[-1, i] = overlap


@finite_kernel
def _attract_in_any_dimension(
    rows: Array,
    indptr: Array,
    indices: Array,
    roots: Array,
    weights: Array,
    stiffness: Array,
    kl: bool,
    pull: Array,
    start: int,
    stop: int,
) -> None:
    n_dimensions = rows.shape[1]
    sums = np.empty(n_dimensions + 1, np.float32)
    for i in range(start, stop):
        sums[:] = ZERO
        for edge in range(indptr[i], indptr[i + 1]):
            j = indices[edge]
            inverse = ONE
            for dimension in range(n_dimensions):
                inverse += (rows[i, dimension] - rows[j, dimension]) ** 2
            root = ONE / np.sqrt(inverse)
            sums[-1] += weights[edge] * root
            u = root * root
            held = u + _PER_STEP * np.float32(stiffness[edge]) * (ONE - u)
            weight = weights[edge] * (roots[edge] * held if kl else root * u)
            for dimension in range(n_dimensions):
                sums[dimension] += weight * (rows[i, dimension] - rows[j, dimension])
        for row in range(n_dimensions + 1):
            pull[row, i] = sums[row]
