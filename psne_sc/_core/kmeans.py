"""K-means among points whose squared distances stand for the divergence."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from .arrays import Array, stacked
from .runtime.threads import Workers

_BLOCK = 1024


def squared_distances(points: Array, others: Array) -> Array:
    """Return points x others."""
    squares = points @ (-2 * others.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", others, others)
    return np.maximum(squares, 0, out=squares)


def assign(points: Array, centres: Array, workers: Workers) -> Array:
    """Return each point's nearest centre."""
    halves = np.einsum("ij,ij->i", centres, centres) / 2

    def nearest(rows: slice) -> Array:
        products = points[rows] @ centres.T
        return np.subtract(halves, products, out=products).argmin(axis=1).astype(np.int32)

    return stacked(nearest, len(points), workers, _BLOCK)


def averaging(groups: Array) -> csr_matrix:
    """Return the matrix that takes the mean of each group's rows. Every code from 0 must occur."""
    return _averaging_by_column(groups).tocsr()


def _averaging_by_column(groups: Array) -> csc_matrix:
    sizes = np.bincount(groups)
    shares, starts = (1 / sizes).astype(np.float32)[groups], np.arange(len(groups) + 1)
    return csc_matrix((shares, groups, starts), (len(sizes), len(groups)))


def k_means(
    points: Array,
    n_centres: int,
    rng: np.random.Generator,
    workers: Workers,
    n_rounds: int = 8,
    nearest: Callable[[Array, Array, Workers], Array] = assign,
) -> Array:
    """Return at most so many centres. Another `nearest` gives k-means in another divergence."""
    centres = points[rng.choice(len(points), n_centres, replace=False)]
    for _ in range(n_rounds):
        groups = nearest(points, centres, workers)
        centres = _averaging_by_column((np.cumsum(np.bincount(groups) > 0) - 1)[groups]) @ points
    return centres
