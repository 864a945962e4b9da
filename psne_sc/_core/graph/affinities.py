"""From divergences to the joint distribution S over pairs, and to scanpy's kind of graph."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..threads import Workers
from .divergence import CountDivergence
from .neighbors import Neighbors

_BLOCK_ENTRIES = 65_536


def conditional_affinities(divergences: Array, perplexity: float, workers: Workers) -> Array:
    """Return the softmax of each row, as sharp as gives it the perplexity."""

    def entropy(weights: Array, exponents: Array) -> Array:
        total = np.einsum("ij->i", weights)
        return np.log(total) - np.einsum("ij,ij->i", weights, exponents) / total

    weights = _calibrate(divergences, entropy, np.log(perplexity), workers)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def sparse_affinities(neighbors: Neighbors, perplexity: float, workers: Workers) -> csr_matrix:
    """Return S over the pairs of which either is a neighbour of the other."""
    weights = conditional_affinities(neighbors.divergences, perplexity, workers)
    _keep_small_groups_apart(weights, neighbors.divergences, perplexity)
    weights /= 2 * len(weights) * weights.sum(axis=1, keepdims=True)
    conditional = as_graph(neighbors.indices, weights)
    return conditional + conditional.T.tocsr()


def dense_affinities(
    divergence: CountDivergence,
    *,
    sharpness: float | None,
    perplexity: float | None,
    workers: Workers,
) -> Array:
    """Return the paper's n x n S, by a sharpness for the summed divergence or by a perplexity."""
    n_samples = divergence.shape[0]
    conditional = np.zeros((n_samples, n_samples), np.float32)

    def fill(rows: slice) -> None:
        others = np.arange(n_samples) != np.arange(rows.start, rows.stop)[:, None]
        values = divergence.block(rows, slice(0, n_samples))[others].reshape(-1, n_samples - 1)
        if perplexity is not None:
            with Workers() as alone:
                weights = conditional_affinities(values, perplexity, alone)
        else:
            weights = np.exp(sharpness * (values.min(axis=1, keepdims=True) - values))
            weights /= weights.sum(axis=1, keepdims=True)
        conditional[rows][others] = weights.ravel() / (2 * n_samples)

    workers.over_blocks(fill, n_samples, 64, "finding affinities")
    return conditional + conditional.T


def fuzzy_connectivities(indices: Array, distances: Array, workers: Workers) -> csr_matrix:
    """Return the weights that UMAP gives to a neighbour graph, which scanpy's tools expect."""
    target = np.log2(indices.shape[1] + 1)
    weights = _calibrate(distances, lambda weights, _: weights.sum(axis=1), target, workers)
    directed = as_graph(indices, np.maximum(weights, 1e-6))
    return (directed + directed.T - directed.multiply(directed.T)).tocsr()


def as_graph(indices: Array, values: Array) -> csr_matrix:
    """Return the square sparse matrix that holds each row's values at its indices."""
    n_samples, k = indices.shape
    indptr = np.arange(n_samples + 1) * k
    return csr_matrix((values.ravel(), indices.ravel(), indptr), shape=(n_samples, n_samples))


def _keep_small_groups_apart(weights: Array, divergences: Array, perplexity: float) -> None:
    """Sharpen, in place, the rows that reached their perplexity only by crossing a wide gap.

    A row's bandwidth is capped by the divergence to its close neighbours. That hardly touches a
    smooth manifold, but frees a distinct group that is smaller than the perplexity.
    """
    usual = max(np.median(divergences[:, int(perplexity / 3)]), 1e-12)
    caps = np.maximum(2 * divergences[:, int(perplexity / 6)], usual)
    rows = np.flatnonzero(divergences[:, -1] > caps)
    gaps = (divergences[rows] - divergences[rows, :1]) / caps[rows, None]
    weights[rows] = np.minimum(weights[rows], weights[rows, :1] * np.exp(-np.minimum(gaps, 30)))


def _calibrate(
    values: Array, measure: Callable[[Array, Array], Array], target: float, workers: Workers
) -> Array:
    """Return exp(-sharpness * (value - least value)), bisecting each row's log sharpness.

    `measure(weights, exponents)` must fall as the sharpness grows.
    """
    result = np.empty_like(values)
    n_halvings = 16 if values.dtype == np.float32 else 32

    def fill(rows: slice) -> None:
        gaps = values[rows].min(axis=1, keepdims=True) - values[rows]
        gaps /= 1e-30 - gaps.mean(axis=1, keepdims=True)
        log_sharpness = np.full((len(gaps), 1), 8, values.dtype)
        for halving in range(n_halvings):
            # The floor keeps exp away from subnormal numbers, which are slow.
            exponents = np.maximum(gaps * np.exp(log_sharpness), -60)
            weights = np.exp(exponents, out=result[rows])
            too_flat = measure(weights, exponents) > target
            log_sharpness[:, 0] += np.where(too_flat, 8, -8) / 2**halving

    workers.over_blocks(fill, len(values), _BLOCK_ENTRIES // values.shape[1] + 1)
    return result
