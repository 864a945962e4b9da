"""How many factors the counts support, and a first guess at them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix, diags

from ..arrays import Array, row_range, stacked
from ..options import RateOptions
from ..runtime.threads import Workers
from ..runtime.tiled import TiledMatrix

MOST_FACTORS = 50  # Time and memory grow with it. Types too rare for a factor get their own axes.
_SPARE_FACTORS = 4  # They catch weak signals. The fit shrinks those that hold none.
_WHITENING_STEPS, _POWER_STEPS = 3, 4  # Enough for a start, which the fit refines.
_OVERSAMPLING = 10  # As is usual in a randomised SVD.
_BLOCK, _BLOCK_ENTRIES = 120, 130_000  # What fits in the cache.
_MARGIN = 1.01  # The singular values of a large matrix of noise vary by less than this.


def starting_factors(
    counts: csr_matrix,
    sizes: Array,
    mean_rates: Array,
    options: RateOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Array:
    """Return samples x factors of unit variance: the leading directions of the residuals."""
    n_factors, shape = options.n_factors, counts.shape
    if n_factors is not None:
        vectors = residual_directions(counts, sizes, mean_rates, n_factors, rng, workers)[0]
    else:
        in_noise = partial(_values_of_noise, shape, _width(MOST_FACTORS, shape), rng.spawn(1)[0])
        with (
            workers.meanwhile(in_noise) as values_of_noise,
            workers.meanwhile(partial(poisson_share, counts, sizes, mean_rates)) as least_noise,
        ):
            vectors, values = residual_directions(
                counts, sizes, mean_rates, MOST_FACTORS, rng, workers
            )
            edges, by_chance = (
                _edges_of_noise(values, shape, least_noise()),
                _MARGIN * values_of_noise(),
            )
        # Hundreds of types spread the signal over so many directions that none passes the edge.
        # But the values stay above those of noise, rank for rank (Horn's parallel analysis).
        n_factors = max(_n_leading(values > edges) + _SPARE_FACTORS, _n_leading(values > by_chance))
        n_factors = min(n_factors, options.most_significant + _SPARE_FACTORS, MOST_FACTORS)
    return vectors[:, :n_factors] * np.float32(np.sqrt(len(sizes)))


def _width(rank: int, shape: tuple[int, int]) -> int:
    return min(rank + _OVERSAMPLING, *shape)


def _n_leading(holds: Array) -> int:
    return int(np.logical_and.accumulate(holds).sum())


def _edges_of_noise(values: Array, shape: tuple[int, int], least_noise: float) -> Array:
    """For each singular value, the largest that noise would give (Marchenko and Pastur).

    Signal was whitened along with the noise, and in a panel it is most of the variance. So the
    noise is taken to be what the larger values leave.
    """
    (n_samples, n_genes), squares = shape, values.astype(float) ** 2
    n_larger = np.arange(len(values))
    left = n_samples * n_genes - (squares.cumsum() - squares)
    noise = np.maximum(left / ((n_samples - n_larger) * (n_genes - n_larger)), least_noise)
    # The second term is not lowered, or each of a few deep cells would get a factor of its own.
    return np.sqrt(n_samples * np.minimum(noise, 1)) + np.sqrt(n_genes)


def poisson_share(counts: csr_matrix, sizes: Array, mean_rates: Array) -> float:
    """The share of a typical gene's variance that is Poisson noise."""
    squares = csr_matrix((counts.data**2, counts.indices, counts.indptr), counts.shape)
    pearson = (1 / np.maximum(sizes, 1e-30)) @ squares / mean_rates - mean_rates * sizes.sum()
    return 1 / max(float(np.median(pearson)) / len(sizes), 1)


def _values_of_noise(shape: tuple[int, int], width: int, rng: np.random.Generator) -> Array:
    """The singular values that `leading_directions` finds in noise, which are below the true ones.

    Noise has the spectrum of a bidiagonal matrix (Dumitriu and Edelman), which costs little.
    """
    short, long = sorted(shape)
    steps = np.arange(short, dtype=np.float32)
    noise = diags(
        [np.sqrt(long - steps), np.sqrt(short - steps[1:])], [0, 1], (short, short), "csr"
    )
    start = rng.standard_normal((short, width), np.float32)
    # Residuals are centred, which leaves their variance one direction fewer.
    return leading_directions(noise.dot, noise.T.dot, start)[1] * np.sqrt(short / max(short - 1, 1))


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
        tiled, width = TiledMatrix(basis.T), basis.shape[1]
        return stacked(lambda r: tiled.expand(residuals[r])[:, :width], n_samples, workers, _BLOCK)

    def transposed_times(basis: Array) -> Array:
        return stacked(lambda genes: (basis.T @ residuals[:, genes]).T, n_genes, workers, _BLOCK)

    start = rng.standard_normal((n_genes, _width(rank, counts.shape)), np.float32)
    return leading_directions(times, transposed_times, start)


def leading_directions(
    times: Callable[[Array], Array], transposed_times: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Return a matrix's leading left singular vectors and values, by subspace iteration."""
    basis = start
    for _ in range(_POWER_STEPS):
        basis = _left_singular(transposed_times(times(basis)))[0]
    return _left_singular(times(basis))


def _left_singular(matrix: Array) -> tuple[Array, Array]:
    """Return a thin matrix's singular vectors and values, from its Gram matrix.

    In float64, that resolves all that float32 holds, and is several times faster than an SVD.
    """
    precise = matrix.astype(np.float64)
    squares, axes = np.linalg.eigh(precise.T @ precise)
    n_values = min(matrix.shape)
    values = np.sqrt(np.maximum(squares[::-1][:n_values], 1e-14 * squares[-1] + 1e-60))
    vectors = precise @ (axes[:, ::-1][:, :n_values] / values)
    return vectors.astype(matrix.dtype), values.astype(matrix.dtype)


def _whitened_residuals(
    counts: csr_matrix, sizes: Array, mean_rates: Array, workers: Workers
) -> Array:
    """Pearson residuals, scaled so that each row and column has variance 1, whatever the noise."""
    n_samples, n_genes = counts.shape
    residuals = np.empty(counts.shape, np.float32)

    def fill(rows: slice) -> Array:
        expected, own = np.outer(sizes[rows], mean_rates), residuals[rows]
        np.subtract(row_range(counts, rows).toarray(), expected, out=own)
        expected += 1e-12
        own /= np.sqrt(expected, out=expected)
        return own.sum(axis=0)

    def weigh(rows: slice) -> Array:
        """Scale the rows for the genes' present weights, and return the genes' sums of squares."""
        squares = residuals[rows] - centre
        squares *= squares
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
