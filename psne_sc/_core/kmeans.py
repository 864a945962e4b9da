"""K-means among points whose squared distances stand for the divergence."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from .arrays import Array
from .runtime.threads import Workers

_BLOCK = 2048


def squared_distances(points: Array, others: Array) -> Array:
    """Return points x others."""
    squares = points @ (-2 * others.T)
    squares += np.einsum("ij,ij->i", points, points)[:, None]
    squares += np.einsum("ij,ij->i", others, others)
    return np.maximum(squares, 0, out=squares)


def assign(points: Array, centres: Array, workers: Workers) -> Array:
    """Return each point's nearest centre."""
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    parts = workers.over_blocks(
        lambda rows: (halves - points[rows] @ centres.T).argmin(axis=1), len(points), _BLOCK
    )
    return np.concatenate(parts).astype(np.int32)


def averaging(groups: Array) -> csr_matrix:
    """Return the matrix that takes the mean of each group's rows. Every code from 0 must occur."""
    shares = (1 / np.bincount(groups)).astype(np.float32)[groups]
    return csr_matrix((shares, (groups, np.arange(len(groups)))))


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
        groups = np.unique(nearest(points, centres, workers), return_inverse=True)[1]
        centres = averaging(groups) @ points
    return centres
