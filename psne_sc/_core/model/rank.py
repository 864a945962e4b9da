"""How many factors the counts support, and a first guess at them."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.sparse import csr_matrix

from ..arrays import Array, row_range
from ..options import RateOptions
from ..runtime.threads import Workers

MOST_FACTORS = 50  # Time and memory grow with it. Types too rare for a factor get their own axes.
_SPARE_FACTORS = 4  # They catch weak signals. The fit shrinks those that hold none.
_WHITENING_STEPS, _POWER_STEPS = 3, 4  # Enough for a start, which the fit refines.
_OVERSAMPLING = 10  # As is usual in a randomised SVD.
_BLOCK, _BLOCK_ENTRIES = 256, 200_000  # What fits in the cache.


def starting_factors(
    counts: csr_matrix,
    sizes: Array,
    mean_rates: Array,
    options: RateOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Array:
    """Return samples x factors of unit variance: the leading directions of the residuals."""
    (n_samples, n_genes), n_factors = counts.shape, options.n_factors
    vectors, values = residual_directions(
        counts, sizes, mean_rates, n_factors or MOST_FACTORS, rng, workers
    )
    if n_factors is None:
        # The singular values of noise end at this edge (Marchenko and Pastur).
        n_significant = int(np.sum(values > np.sqrt(n_samples) + np.sqrt(n_genes)))
        n_factors = min(min(n_significant, options.most_significant) + _SPARE_FACTORS, MOST_FACTORS)
    return vectors[:, :n_factors] * np.float32(np.sqrt(n_samples))


def residual_directions(
    counts: csr_matrix,
    sizes: Array,
    mean_rates: Array,
    rank: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Array, Array]:
    """Return the whitened residuals' leading `rank` singular vectors and values, and a few more."""
    n_samples, n_genes = counts.shape
    residuals = _whitened_residuals(counts, sizes, mean_rates, workers)

    def times(basis: Array) -> Array:
        parts = workers.over_blocks(lambda rows: residuals[rows] @ basis, n_samples, _BLOCK)
        return np.concatenate(parts)

    def transposed_times(basis: Array) -> Array:
        parts = workers.over_blocks(lambda genes: basis.T @ residuals[:, genes], n_genes, _BLOCK)
        return np.hstack(parts).T

    width = min(rank + _OVERSAMPLING, n_samples, n_genes)
    start = rng.standard_normal((n_genes, width), np.float32)
    return leading_directions(times, transposed_times, start)


def leading_directions(
    times: Callable[[Array], Array], transposed_times: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Return a matrix's leading left singular vectors and values, by subspace iteration."""
    basis = start
    for _ in range(_POWER_STEPS):
        basis = linalg.qr(transposed_times(times(basis)), mode="economic", check_finite=False)[0]
    vectors, values, _ = linalg.svd(times(basis), full_matrices=False, check_finite=False)
    return vectors, values


def _whitened_residuals(
    counts: csr_matrix, sizes: Array, mean_rates: Array, workers: Workers
) -> Array:
    """Pearson residuals, scaled so that each row and column has variance 1, whatever the noise."""
    n_samples, n_genes = counts.shape
    residuals = np.empty(counts.shape, np.float32)

    def fill(rows: slice) -> Array:
        expected = np.outer(sizes[rows], mean_rates)
        differences = row_range(counts, rows).toarray() - expected
        return np.divide(differences, np.sqrt(expected + 1e-12), out=residuals[rows]).sum(axis=0)

    def weigh(rows: slice) -> Array:
        """Scale the rows for the genes' present weights, and return the genes' sums of squares."""
        squares = (residuals[rows] - centre) ** 2
        row_weights[rows] /= row_weights[rows] * (squares @ gene_weights) / n_genes + 1e-6
        return row_weights[rows] @ squares

    def scale(rows: slice) -> None:
        residuals[rows] -= centre
        residuals[rows] *= np.sqrt(gene_weights)
        residuals[rows] *= np.sqrt(row_weights[rows, None])

    height = max(_BLOCK_ENTRIES // n_genes, 1)
    centre = np.sum(workers.over_blocks(fill, n_samples, height), axis=0) / n_samples
    row_weights, gene_weights = np.ones(n_samples, np.float32), np.ones(n_genes, np.float32)
    for _ in range(_WHITENING_STEPS):
        squares = np.sum(workers.over_blocks(weigh, n_samples, height), axis=0)
        gene_weights /= gene_weights * squares / n_samples + 1e-6
    workers.over_blocks(scale, n_samples, height)
    return residuals
