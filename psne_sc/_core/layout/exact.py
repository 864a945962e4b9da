"""Sums over all pairs, with u = 1 / (1 + d^2).

Each kernel fills rows `start:stop` of a sums array: one row of it for each dimension's force, and
a last one for each point's share of the total. Repulsion is sum_j u^2 (x_i - x_j), and its total Z
is the sum of u. Two and three dimensions have fused loops: numba drops the branches on `z`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..compiled import kernel
from ..threads import blocks

Task = Callable[[], None]
ZERO, ONE = np.float32(0), np.float32(1)
_WORK_PER_TASK = 2_000_000


def axes(points: Array) -> tuple[Array, Array, Array | None]:
    """Split points in two or three dimensions into x, y and z."""
    return points[0], points[1], points[2] if len(points) == 3 else None


def exact_repulsion(points: Array, push: Array) -> list[Task]:
    """Return the tasks that fill `push`."""
    if len(points) <= 3:
        return _by_rows(points, _repel, *axes(points), push)
    return _by_rows(points, _all_pairs_in_any_dimension, points, None, None, push)


def dense_forces(points: Array, root_affinities: Array, pull: Array, push: Array) -> list[Task]:
    """Return the tasks that fill `push`, and `pull` with Hellinger attraction over all pairs."""
    if len(points) <= 3:
        return _by_rows(points, _attract_and_repel, *axes(points), root_affinities, pull, push)
    return _by_rows(points, _all_pairs_in_any_dimension, points, root_affinities, pull, push)


def _by_rows(points: Array, function: Callable[..., None], *arguments: object) -> list[Task]:
    return [
        partial(function, rows.start, rows.stop, *arguments)
        for rows in blocks(points.shape[1], _WORK_PER_TASK // points.size + 1)
    ]


@kernel
def _repel(start: int, stop: int, x: Array, y: Array, z: Array | None, push: Array) -> None:
    for i in range(start, stop):
        push_x = push_y = push_z = total = ZERO
        for j in range(len(x)):
            dx, dy = x[i] - x[j], y[i] - y[j]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[j]
                inverse += dz * dz
            u = ONE / inverse if j != i else ZERO
            total += u
            push_x += u * u * dx
            push_y += u * u * dy
            if z is not None:
                push_z += u * u * dz
        push[0, i], push[1, i], push[2, i] = push_x, push_y, push_z
        push[-1, i] = total


@kernel
def _attract_and_repel(
    start: int,
    stop: int,
    x: Array,
    y: Array,
    z: Array | None,
    root_affinities: Array,
    pull: Array,
    push: Array,
) -> None:
    for i in range(start, stop):
        pull_x = pull_y = pull_z = overlap = push_x = push_y = push_z = total = ZERO
        for j in range(len(x)):
            dx, dy = x[i] - x[j], y[i] - y[j]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[j]
                inverse += dz * dz
            root = ONE / np.sqrt(inverse) if j != i else ZERO
            u, shared = root * root, root_affinities[i, j] * root
            total += u
            overlap += shared
            dx, dy = u * dx, u * dy
            pull_x += shared * dx
            pull_y += shared * dy
            push_x += u * dx
            push_y += u * dy
            if z is not None:
                pull_z += shared * u * dz
                push_z += u * u * dz
        pull[0, i], pull[1, i], pull[2, i] = pull_x, pull_y, pull_z
        push[0, i], push[1, i], push[2, i] = push_x, push_y, push_z
        pull[-1, i], push[-1, i] = overlap, total


@kernel
def _all_pairs_in_any_dimension(
    start: int,
    stop: int,
    points: Array,
    root_affinities: Array | None,
    pull: Array,
    push: Array,
) -> None:
    n_dimensions, n_points = points.shape
    u, shared = np.empty(n_points, np.float32), np.empty(n_points, np.float32)
    for i in range(start, stop):
        u[:] = ONE
        for axis in points:
            own = axis[i]
            for j in range(n_points):
                u[j] += (own - axis[j]) * (own - axis[j])
        total = overlap = ZERO
        for j in range(n_points):
            u[j] = ONE / u[j] if j != i else ZERO
            total += u[j]
            if root_affinities is not None:
                shared[j] = root_affinities[i, j] * np.sqrt(u[j])
                overlap += shared[j]
        for dimension in range(n_dimensions):
            pulled = pushed = ZERO
            for j in range(n_points):
                scaled = u[j] * (points[dimension, i] - points[dimension, j])
                pushed += u[j] * scaled
                if root_affinities is not None:
                    pulled += shared[j] * scaled
            push[dimension, i] = pushed
            if root_affinities is not None:
                pull[dimension, i] = pulled
        push[-1, i] = total
        if root_affinities is not None:
            pull[-1, i] = overlap
