"""Attraction along the edges of a sparse S, with u = 1 / (1 + d^2).

The force is sum_j p u (x_i - x_j), where p is sqrt(S u) for the Hellinger cost and S for KL.
The total is always the sum of sqrt(S u), from which the Hellinger cost follows.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..compiled import finite_kernel
from ..threads import blocks
from .exact import Task, axes

ZERO, ONE = np.float32(0), np.float32(1)
_BLOCK = 4096


def attraction(points: Array, root_affinities: csr_matrix, kl: bool, pull: Array) -> list[Task]:
    """Return the tasks that fill `pull`."""
    # Unsigned indices spare numba a test for negative ones, which would stop vectorisation.
    edges = root_affinities.indptr, root_affinities.indices.view(np.uint32), root_affinities.data
    if len(points) <= 3:
        task = partial(_attract, *axes(points), *edges, kl, pull)
    else:
        task = partial(_attract_in_any_dimension, points.T.copy(), *edges, kl, pull)
    return [partial(task, rows.start, rows.stop) for rows in blocks(points.shape[1], _BLOCK)]


@finite_kernel
def _attract(
    x: Array,
    y: Array,
    z: Array | None,
    indptr: Array,
    indices: Array,
    roots: Array,
    kl: bool,
    pull: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        pull_x = pull_y = pull_z = overlap = ZERO
        for edge in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = indices[edge]
            dx, dy = x[i] - x[j], y[i] - y[j]
            inverse = ONE + dx * dx + dy * dy
            if z is not None:
                dz = z[i] - z[j]
                inverse += dz * dz
            root = ONE / np.sqrt(inverse)
            overlap += roots[edge] * root
            weight = roots[edge] * (roots[edge] if kl else root) * root * root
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
            sums[-1] += roots[edge] * root
            weight = roots[edge] * (roots[edge] if kl else root) * root * root
            for dimension in range(n_dimensions):
                sums[dimension] += weight * (rows[i, dimension] - rows[j, dimension])
        for row in range(n_dimensions + 1):
            pull[row, i] = sums[row]
