"""How many factors the counts support, and a first guess at them."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..options import RateOptions
from ..threads import Workers
from .genes import USUAL_GENES

MOST_FACTORS = 50
_SPARE_FACTORS = 4
_POWER_STEPS = 4
_PANEL, _LEAST_NOISE = 5, 0.75  # A panel has so many samples for each gene.
_BLOCK = 256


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
        n_clear = _count_clear(values, n_samples, n_genes)
        # Spare factors catch weak signals. The fit shrinks those that hold none.
        n_spare = _SPARE_FACTORS
        if n_samples >= _PANEL * n_genes and n_genes < USUAL_GENES:
            n_spare = max(n_clear, n_spare)  # Its genes were chosen to tell different things.
        n_factors = min(
            n_clear + n_spare, options.most_clear_factors + _SPARE_FACTORS, MOST_FACTORS
        )
    return vectors[:, :n_factors] * np.float32(np.sqrt(n_samples))


def _count_clear(values: Array, n_samples: int, n_genes: int) -> int:
    """How many singular values are above the edge at which noise ends (Marchenko and Pastur).

    Signal was whitened along with the noise. In a small panel it is much of the variance, so the
    noise is taken to be what the larger values leave.
    """
    squares, before = values.astype(float) ** 2, np.arange(len(values))
    left = n_samples * n_genes - (squares.cumsum() - squares)
    noise = left / ((n_samples - before) * (n_genes - before))
    noise = np.maximum(noise, _LEAST_NOISE if n_samples >= _PANEL * n_genes else 1)
    is_clear = squares > noise * (np.sqrt(n_samples) + np.sqrt(n_genes)) ** 2
    return int(np.argmin(np.append(is_clear, False)))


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

    width = min(rank + 10, n_samples, n_genes)
    start = rng.standard_normal((n_genes, width), np.float32)
    return leading_directions(times, transposed_times, start)


def leading_directions(
    times: Callable[[Array], Array], transposed_times: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Return a matrix's leading left singular vectors and values, by subspace iteration."""
    basis = start
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(transposed_times(times(basis)))[0]
    vectors, values, _ = np.linalg.svd(times(basis), full_matrices=False)
    return vectors, values


def _whitened_residuals(
    counts: csr_matrix, sizes: Array, mean_rates: Array, workers: Workers
) -> Array:
    """Pearson residuals, scaled so that each row and column has variance 1, whatever the noise."""
    n_samples, n_genes = counts.shape
    residuals = np.empty(counts.shape, np.float32)

    def fill(rows: slice) -> None:
        expected = np.outer(sizes[rows], mean_rates)
        deviation = np.sqrt(expected + 0.01 * expected**2 + 1e-12)
        np.clip((counts[rows].toarray() - expected) / deviation, -10, 10, out=residuals[rows])

    def rescale(rows: slice) -> Array:
        block = residuals[rows]
        block -= centre
        block /= gene_scale
        block /= np.sqrt(np.einsum("ij,ij->i", block, block) / n_genes + 1e-6)[:, None]
        return np.einsum("ij,ij->j", block, block)

    workers.over_blocks(fill, n_samples, _BLOCK)
    centre, gene_scale = residuals.mean(axis=0), np.ones(n_genes, np.float32)
    for _ in range(3):
        squares = np.sum(workers.over_blocks(rescale, n_samples, _BLOCK), axis=0)
        centre, gene_scale = np.zeros_like(centre), np.sqrt(squares / n_samples + 1e-6)
    residuals /= gene_scale
    return residuals
