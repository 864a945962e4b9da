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
from ..runtime.compiled import finite_kernel, inlined
from ..runtime.threads import Workers, blocks
from .exact import Task, axes

ZERO, ONE = np.float32(0), np.float32(1)
_STIFFEST = 255  # An edge's stiffness is held in one byte.
_PER_STEP = np.float32(1 / _STIFFEST)
_BLOCK = 2048
_EDGES_PER_TASK = 100_000  # With fewer, threads would mostly wait for Python's lock.
_POINTS_AT_ONCE = 512
_LANES = 16
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class Edges:
    """Each point's edges, as in a CSR matrix."""

    indptr: Array
    indices: Array  # Unsigned, which spares numba a test that would stop vectorisation.
    roots: Array  # Of S.
    weights: Array  # What a root stands for in a sum over the edges: itself, if none is left out.
    stiffness: Array
    per_point: int | None = None  # If every point has equally many.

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

    @cached_property
    def by_slot(self) -> tuple[Array, ...]:
        """Every point's first edge, then every point's second, and so on."""
        arrays = self.indices, self.roots, self.weights, self.stiffness
        return tuple(each.reshape(-1, self.per_point or 0).T.copy() for each in arrays)

    @classmethod
    def sampled(cls, roots: csr_matrix, per_point: int, workers: Workers) -> "Edges":
        """Return so many of each point's edges, weighted to give the same sums on average.

        They are taken at equal steps through the sum of its roots.
        """
        n_points, graph = roots.shape[0], (roots.indptr, _unsigned(roots.indices), roots.data)
        indices = np.empty((n_points, per_point), np.uint32)
        values, weights = np.empty((2, n_points, per_point), np.float32)
        workers.over_blocks(
            lambda rows: _sample(*graph, rows.start, rows.stop, indices, values, weights),
            n_points,
            _BLOCK,
        )
        indptr = per_point * np.arange(n_points + 1, dtype=roots.indptr.dtype)
        slack = np.zeros(indices.size, np.uint8)
        return cls(indptr, indices.ravel(), values.ravel(), weights.ravel(), slack, per_point)


def _unsigned(indices: Array) -> Array:
    return indices.astype(np.int32, copy=False).view(np.uint32)


@finite_kernel
def _sample(
    indptr: Array,
    indices: Array,
    roots: Array,
    start: int,
    stop: int,
    targets: Array,
    values: Array,
    weights: Array,
) -> None:
    for i in range(start, stop):
        edge, last, total = np.uint64(indptr[i]), np.uint64(indptr[i + 1] - 1), 0.0
        for each in range(edge, last + np.uint64(1)):
            total += roots[each]
        step, phase = total / targets.shape[1], (i * _GOLDEN % 1) * 0.98 + 0.01
        reached = np.float64(roots[edge])
        for slot in range(targets.shape[1]):
            while reached < step * (phase + slot) and edge < last:
                edge += np.uint64(1)
                reached += roots[edge]
            targets[i, slot], values[i, slot], weights[i, slot] = indices[edge], roots[edge], step


def attraction(points: Array, graph: Edges, kl: bool, pull: Array) -> list[Task]:
    """Return the tasks that fill `pull`."""
    edges = graph.indptr, graph.indices, graph.roots, graph.weights, graph.stiffness
    size = _EDGES_PER_TASK * points.shape[1] // max(len(graph.indices), 1) + 1
    n_slots = graph.longest + _LANES
    if len(points) > 3:
        kernel = partial(_attract_in_any_dimension, points.T.copy(), *edges, kl, pull)
    elif graph.per_point:
        kernel = partial(
            _attract_by_slot, _as_words(points), *axes(points), *graph.by_slot, kl, pull
        )
        size, n_slots = 2 * size, _POINTS_AT_ONCE
    else:
        kernel = partial(_attract, _as_words(points), *axes(points), *edges, kl, pull)

    def attract(rows: slice) -> None:
        room = np.empty(max(n_slots, len(points)), np.uint64)
        kernel(room, room.view(np.float32), rows.start, rows.stop)

    return [partial(attract, rows) for rows in blocks(points.shape[1], size)]


def _as_words(points: Array) -> Array:
    """Return each point's x and y as one word, which a single load fetches."""
    pairs = np.empty(points.shape[1], np.complex64)
    pairs.real, pairs.imag = points[:2]
    return pairs.view(np.uint64)


@inlined
def _along_edge(
    inverse: np.float32, root: np.float32, weight: np.float32, stiffness: np.uint8, kl: bool
) -> tuple[np.float32, np.float32]:
    """From 1 / u, return an edge's pull for each unit of length, and its term of the overlap."""
    root_u = ONE / np.sqrt(inverse)
    u = root_u * root_u
    held = u + _PER_STEP * np.float32(stiffness) * (ONE - u)
    return weight * (root * held if kl else root_u * u), weight * root_u


@finite_kernel
def _attract(
    pairs: Array,
    x: Array,
    y: Array,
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
        # The next point's edges fill the last vectors, without weight. That spares a slower loop.
        n_slots = min(-(-n_edges // _LANES) * _LANES, len(indices) - indptr[i])
        for slot in range(n_slots):
            fetched[slot] = pairs[indices[first + np.uint64(slot)]]
        pull_x = pull_y = pull_z = overlap = ZERO
        own_x, own_y = x[i], y[i]
        for slot in range(n_slots):
            edge = first + np.uint64(slot)
            dx, dy = own_x - fetched_xy[2 * slot], own_y - fetched_xy[2 * slot + 1]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[indices[edge]]
                inverse += dz * dz
            weight = weights[edge] * np.float32(np.int32(slot) < np.int32(n_edges))
            weight, term = _along_edge(inverse, roots[edge], weight, stiffness[edge], kl)
            overlap += term
            pull_x += weight * dx
            pull_y += weight * dy
            if z is not None:
                pull_z += weight * dz
        pull[0, i], pull[1, i], pull[2, i] = pull_x, pull_y, pull_z
        pull[-1, i] = overlap


@finite_kernel
def _attract_by_slot(
    pairs: Array,
    x: Array,
    y: Array,
    z: Array | None,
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
    """A point's few edges would not fill a vector, so one edge each of many points does."""
    for first in range(start, stop, _POINTS_AT_ONCE):
        n_points, base = min(_POINTS_AT_ONCE, stop - first), np.uint64(first)
        for row in range(len(pull)):
            for place in range(n_points):
                pull[row, base + np.uint64(place)] = ZERO
        for slot in range(len(indices)):
            for place in range(n_points):
                fetched[place] = pairs[indices[slot, base + np.uint64(place)]]
            for place in range(n_points):
                i = base + np.uint64(place)
                dx, dy = x[i] - fetched_xy[2 * place], y[i] - fetched_xy[2 * place + 1]
                inverse = ONE + dx * dx + dy * dy
                if z is not None:
                    dz = z[i] - z[indices[slot, i]]
                    inverse += dz * dz
                weight, term = _along_edge(
                    inverse, roots[slot, i], weights[slot, i], stiffness[slot, i], kl
                )
                pull[0, i] += weight * dx
                pull[1, i] += weight * dy
                if z is not None:
                    pull[2, i] += weight * dz
                pull[2 if z is None else 3, i] += term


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
    _: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    n_dimensions = rows.shape[1]
    for i in range(start, stop):
        sums[: n_dimensions + 1] = ZERO
        for edge in range(indptr[i], indptr[i + 1]):
            j = indices[edge]
            inverse = ONE
            for dimension in range(n_dimensions):
                inverse += (rows[i, dimension] - rows[j, dimension]) ** 2
            weight, term = _along_edge(inverse, roots[edge], weights[edge], stiffness[edge], kl)
            sums[n_dimensions] += term
            for dimension in range(n_dimensions):
                sums[dimension] += weight * (rows[i, dimension] - rows[j, dimension])
        for row in range(n_dimensions + 1):
            pull[row, i] = sums[row]
