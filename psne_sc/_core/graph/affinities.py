"""From divergences to the joint distribution S over pairs, and to scanpy's kind of graph."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, row_range, stacked
from ..runtime.threads import Workers
from .divergence import CountDivergence
from .neighbors import Neighbors
from .symmetry import as_graph, symmetric

NEIGHBORS_PER_PERPLEXITY = 2
_EVENING_STEPS = 2
_MOST_STEPS = 40
_BLOCK_ENTRIES = 131_072

# Of rows of weights and their logs: a value, and its slope in the log of the sharpness.
Measure = Callable[[Array, Array], tuple[Array, Array]]


def conditional_affinities(divergences: Array, perplexity: float, workers: Workers) -> Array:
    """Return the softmax of each row, as sharp as gives it the perplexity."""

    def softmax(rows: slice) -> Array:
        return _softmax(divergences[rows], perplexity)

    return stacked(softmax, len(divergences), workers, _block_size(divergences))


def sparse_affinities(neighbors: Neighbors, perplexity: float, workers: Workers) -> csr_matrix:
    """Return S over the pairs of which either is a neighbour of the other."""
    divergences = neighbors.divergences
    usual = max(np.median(divergences[:, int(perplexity / 3)]), 1e-12)

    def halves(rows: slice) -> Array:
        weights = _softmax(divergences[rows], perplexity)
        _keep_small_groups_apart(weights, divergences[rows], perplexity, usual)
        return weights / (2 * len(divergences) * weights.sum(axis=1, keepdims=True))

    weights = stacked(halves, len(divergences), workers, _block_size(divergences))
    return _evened(symmetric(neighbors.indices, weights, workers), workers)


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
            weights = _softmax(values, perplexity)
        else:
            weights = np.exp(sharpness * (values.min(axis=1, keepdims=True) - values))
            weights /= weights.sum(axis=1, keepdims=True)
        conditional[rows][others] = weights.ravel() / (2 * n_samples)

    workers.over_blocks(fill, n_samples, 64, "finding affinities")
    return conditional + conditional.T


def fuzzy_connectivities(indices: Array, distances: Array, workers: Workers) -> csr_matrix:
    """Return the weights that UMAP gives to a neighbour graph, which scanpy's tools expect."""
    target, size = float(np.log2(indices.shape[1] + 1)), _block_size(distances)
    weights = stacked(
        lambda r: _calibrate(distances[r], _total, target), len(indices), workers, size
    )
    directed = as_graph(indices, np.maximum(weights, 1e-6))
    return (directed + directed.T - directed.multiply(directed.T)).tocsr()


def _evened(affinities: csr_matrix, workers: Workers) -> csr_matrix:
    """Scale S, in place, towards an equal sum for every sample (Sinkhorn).

    Noise makes a few samples the neighbours of very many, and they would pull types together.
    """
    n_samples, starts = affinities.shape[0], affinities.indptr
    scales = np.ones(n_samples, np.float32)

    def times(vector: Array) -> Array:
        return stacked(lambda rows: row_range(affinities, rows) @ vector, n_samples, workers, 4096)

    for _ in range(_EVENING_STEPS):
        scales = np.sqrt(scales / (n_samples * times(scales)))
    scales /= np.float32(np.sqrt(np.sum(scales * times(scales), dtype=np.float64)))

    def scale(rows: slice) -> None:
        edges = slice(starts[rows.start], starts[rows.stop])
        own = np.repeat(scales[rows], np.diff(starts[rows.start : rows.stop + 1]))
        affinities.data[edges] *= own * scales.take(affinities.indices[edges])

    workers.over_blocks(scale, n_samples, 2048)
    return affinities


def _keep_small_groups_apart(
    weights: Array, divergences: Array, perplexity: float, usual: float
) -> None:
    """Sharpen, in place, the rows that reached their perplexity only by crossing a wide gap.

    A row's bandwidth is capped by the divergence to its close neighbours. That hardly touches a
    smooth manifold, but frees a distinct group that is smaller than the perplexity.
    """
    caps = np.maximum(2 * divergences[:, int(perplexity / 6)], usual)
    rows = np.flatnonzero(divergences[:, -1] > caps)
    gaps = (divergences[rows] - divergences[rows, :1]) / caps[rows, None]
    weights[rows] = np.minimum(weights[rows], weights[rows, :1] * np.exp(-np.minimum(gaps, 30)))


def _block_size(values: Array) -> int:
    return _BLOCK_ENTRIES // values.shape[1] + 1


def _softmax(divergences: Array, perplexity: float) -> Array:
    weights = _calibrate(divergences, _entropy, float(np.log(perplexity)))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _calibrate(values: Array, measure: Measure, target: float) -> Array:
    """Return exp(-sharpness * (value - least value)), with each row's sharpness by Newton's method.

    The measure must fall as the sharpness grows. A step that leaves the bracket is a bisection.
    """
    result, tolerance = np.empty_like(values), 2e-4 if values.dtype == np.float32 else 1e-9
    gaps = values.min(axis=1, keepdims=True) - values
    gaps /= 1e-30 - gaps.mean(axis=1, keepdims=True)
    left = np.arange(len(values))
    low, log_sharpness, high = np.full((3, len(gaps)), [[-8], [1], [24]], values.dtype)
    for _ in range(_MOST_STEPS):
        # The floor keeps exp away from subnormal numbers, which are slow.
        exponents = np.maximum(gaps * np.exp(log_sharpness)[:, None], -60)
        result[left] = weights = np.exp(exponents)
        value, slope = measure(weights, exponents)
        is_flat = value > target
        low, high = (
            np.where(is_flat, log_sharpness, low),
            np.where(is_flat, high, log_sharpness),
        )
        newton = log_sharpness + (value - target) / (1e-20 - np.minimum(slope, 0))
        log_sharpness = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        is_left = (np.abs(value - target) > tolerance) & (high - low > tolerance)
        if not is_left.any():
            break
        if not is_left.all():
            state = left, gaps, low, log_sharpness, high
            left, gaps, low, log_sharpness, high = (part[is_left] for part in state)
    return result


def _entropy(weights: Array, exponents: Array) -> tuple[Array, Array]:
    total, weighted = np.einsum("ij->i", weights), weights * exponents
    mean = np.einsum("ij->i", weighted) / total
    return np.log(total) - mean, mean**2 - np.einsum("ij,ij->i", weighted, exponents) / total


def _total(weights: Array, exponents: Array) -> tuple[Array, Array]:
    return np.einsum("ij->i", weights), np.einsum("ij,ij->i", weights, exponents)
