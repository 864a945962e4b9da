"""Sums over all pairs, with u = 1 / (1 + d^2).

Each kernel fills rows `start:stop` of a sums array: one row of it for each dimension's force, and
a last one for each point's share of the total. Repulsion is sum_j u^2 (x_i - x_j), and its total Z
is the sum of u. Two and three dimensions have fused loops: numba drops the branches on `z`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..runtime.compiled import finite_kernel
from ..runtime.threads import Workers, blocks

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
    return _by_rows(points, _all_pairs, points, None, None, push)


def dense_forces(points: Array, root_affinities: Array, workers: Workers) -> Array:
    """Return `pull`, the Hellinger attraction over all pairs, and `push`."""
    n_dimensions, n_points = points.shape
    if n_dimensions > 3:
        sums = np.empty((2, n_dimensions + 1, n_points), np.float32)
        workers.run(_by_rows(points, _all_pairs, points, root_affinities, *sums))
        return sums
    # A pair is visited once and acts on both its points, so each task needs sums of its own.
    n_tasks = min(n_points * points.size // _WORK_PER_TASK + 1, 64)
    cuts = [int(n_points * (1 - (1 - task / n_tasks) ** 0.5)) for task in range(n_tasks + 1)]
    parts = np.zeros((n_tasks, 2, n_dimensions + 1, n_points), np.float32)
    task = partial(_attract_and_repel, *axes(points), root_affinities)
    workers.run([partial(task, parts[t, 0], parts[t, 1], *cuts[t : t + 2]) for t in range(n_tasks)])
    return parts.sum(axis=0)


def _by_rows(points: Array, function: Callable[..., None], *arguments: object) -> list[Task]:
    return [
        partial(function, rows.start, rows.stop, *arguments)
        for rows in blocks(points.shape[1], _WORK_PER_TASK // points.size + 1)
    ]


@finite_kernel
def _repel(start: int, stop: int, x: Array, y: Array, z: Array | None, push: Array) -> None:
    for i in range(start, stop):
        push_x = push_y = push_z = total = ZERO
        for j in range(len(x)):
            dx, dy = x[i] - x[j], y[i] - y[j]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[j]
                inverse += dz * dz
            u = ONE / inverse if np.int32(j) != np.int32(i) else ZERO
            total += u
            push_x += u * u * dx
            push_y += u * u * dy
            if z is not None:
                push_z += u * u * dz
        push[0, i], push[1, i], push[2, i] = push_x, push_y, push_z
        push[-1, i] = total


@finite_kernel
def _attract_and_repel(
    x: Array,
    y: Array,
    z: Array | None,
    root_affinities: Array,
    pull: Array,
    push: Array,
    start: int,
    stop: int,
) -> None:
    n_points = len(x)
    for i in range(start, stop):
        pull_x = pull_y = pull_z = overlap = push_x = push_y = push_z = total = ZERO
        own_x, own_y, own_z = x[i], y[i], ZERO if z is None else z[i]
        # Whole vectors of later points, with the few earlier ones masked out.
        first = max(n_points - (n_points - i + 6) // 8 * 8, 0)
        for j in range(np.uint64(first), np.uint64(n_points)):
            dx, dy = own_x - x[j], own_y - y[j]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = own_z - z[j]
                inverse += dz * dz
            root = ONE / np.sqrt(inverse) if np.int32(j) > np.int32(i) else ZERO
            u, shared = root * root, root_affinities[i, j] * root
            total += u
            overlap += shared
            dx, dy = u * dx, u * dy
            pull_x, pull[0, j] = pull_x + shared * dx, pull[0, j] - shared * dx
            pull_y, pull[1, j] = pull_y + shared * dy, pull[1, j] - shared * dy
            push_x, push[0, j] = push_x + u * dx, push[0, j] - u * dx
            push_y, push[1, j] = push_y + u * dy, push[1, j] - u * dy
            if z is not None:
                dz *= u
                pull_z, pull[2, j] = pull_z + shared * dz, pull[2, j] - shared * dz
                push_z, push[2, j] = push_z + u * dz, push[2, j] - u * dz
        for axis, pulled, pushed in ((0, pull_x, push_x), (1, pull_y, push_y), (2, pull_z, push_z)):
            pull[axis, i] += pulled
            push[axis, i] += pushed
        pull[-1, i], push[-1, i] = overlap + overlap, total + total


def _all_pairs(start: int, stop: int, points: Array, *rest: Array | None) -> None:
    room = np.empty((2, points.shape[1]), np.float32)
    _all_pairs_in_any_dimension(start, stop, points, *rest, *room)


@finite_kernel
def _all_pairs_in_any_dimension(
    start: int,
    stop: int,
    points: Array,
    root_affinities: Array | None,
    pull: Array,
    push: Array,
    u: Array,
    shared: Array,
) -> None:
    n_dimensions, n_points = points.shape
    for i in range(start, stop):
        u[:] = ONE
        for axis in points:
            own = axis[i]
            for j in range(n_points):
                u[j] += (own - axis[j]) * (own - axis[j])
        total = overlap = ZERO
        for j in range(n_points):
            u[j] = ONE / u[j] if np.int32(j) != np.int32(i) else ZERO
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
