"""Fit the rate model on a sample.

Loadings and factors are regressed in turn, each allowing for the other's uncertainty
(variational Bayes), which shrinks the factors that hold no signal.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource, evenly_spaced, sample_rows, with_ones
from ..options import RateOptions
from ..threads import Workers
from .genes import select_genes
from .model import RateModel, fisher_weights
from .rank import starting_factors
from .regression import BLOCK, LARGEST_LOG_MEAN, Design, solve_block
from .survey import Survey

ROUNDS = 6
_PROJECTION_STEPS = (6, 9, 12, 18, 27)
# A factor that holds no signal is kept at this share of the noise in one that does. Were it to
# vanish, a plain population would be drawn as a string.
LEAST_INFORMATION = 0.5
_LEAST_OVERDISPERSION = 0.003
_MOST_FITTED_ENTRIES = 100_000_000


def fit_model(
    counts: CountSource, survey: Survey, sizes: Array, options: RateOptions, workers: Workers
) -> RateModel:
    """Fit the model on a random sample that grows with the data, up to a limit."""
    genes = select_genes(survey, sizes, options.n_top_genes)
    usable = np.flatnonzero(sizes > 0)
    # A wild sample would bend the model to itself. It is left out here, and still projected.
    for values in (survey.totals, sizes, survey.totals / np.maximum(sizes, 1e-300)):
        usual = np.quantile(values[usable][values[usable] > 0], 0.9, method="lower")
        usable = usable[values[usable] <= 30 * usual]
    # Values that are mostly below one count would pass for noise, so they are scaled up.
    scale = max(survey.n_nonzero / float(survey.totals.sum()), 1.0)
    n_fitted = min(max(len(usable) // 10, 5_000), 30_000, _MOST_FITTED_ENTRIES // len(genes))
    rows = sample_rows(usable, n_fitted, np.random.default_rng([options.seed, 0]))
    return counts.only(genes).apply(
        partial(_fit, genes, sizes[rows], scale, options), rows, workers
    )


def _fit(
    genes: Array,
    sizes: Array,
    scale: float,
    options: RateOptions,
    counts: csr_matrix,
    workers: Workers,
) -> RateModel:
    counts = counts * np.float32(scale)
    by_gene = counts.T.tocsr()
    n_samples, n_genes = counts.shape
    typical_size = float(np.median(sizes))
    sizes = (sizes / typical_size).astype(np.float32)
    log_sizes = np.log(sizes)
    gene_totals = by_gene @ np.ones(n_samples)
    mean_rates = ((gene_totals + 1e-3 * gene_totals.mean() + 1e-9) / sizes.sum()).astype(np.float32)

    rng = np.random.default_rng([options.seed, 1])
    factors = starting_factors(counts, sizes, mean_rates, options.n_factors, rng, workers)
    factor_variances = np.zeros_like(factors)
    loadings = np.zeros((n_genes, factors.shape[1]), np.float32)
    baseline: Array = np.zeros(n_genes, np.float32)  # Relative to log(mean_rates) until the end.
    precision: Array = np.full(factors.shape[1], 20, np.float32)
    overdispersion = 0.01

    for round_ in range(ROUNDS):
        design = Design(
            with_ones(factors),
            np.pad(factor_variances, ((0, 0), (0, 1))),
            log_sizes,
            np.append(precision, np.float32(0.01)),
            overdispersion,
        )
        start = np.column_stack([loadings, baseline])
        solved, variances = _solve(by_gene, np.log(mean_rates), start, design, round_, workers)
        loadings, baseline, loading_variances = solved[:, :-1], solved[:, -1], variances[:, :-1]
        # MacKay's estimate of each factor's prior from the loadings.
        determined = (1 - loading_variances * precision).sum(axis=0)
        precision = np.clip(determined / ((loadings**2).sum(axis=0) + 1e-12), 0.1, 1e4)
        offsets = baseline + np.log(mean_rates)

        design = Design(
            loadings.copy(), loading_variances, offsets, np.ones_like(precision), overdispersion
        )
        factors, factor_variances = _solve(counts, log_sizes, factors, design, round_, workers)
        overdispersion = _estimate_overdispersion(counts, log_sizes, factors, design, mean_rates)

        centre = factors.mean(axis=0)
        factors, baseline = factors - centre, baseline + loadings @ centre
        weights = fisher_weights(mean_rates, overdispersion)
        to_factors, to_loadings = _standard_axes(factors, factor_variances, loadings, weights)
        factors, factor_variances = factors @ to_factors, factor_variances @ to_factors**2
        loadings, loading_variances = loadings @ to_loadings, loading_variances @ to_loadings**2
        loadings *= np.sqrt(np.maximum(LEAST_INFORMATION / (weights @ loadings**2 + 1e-12), 1))
        workers.progress("fitting rates", round_ + 1, ROUNDS)

    baseline += np.log(mean_rates)
    design = Design(loadings, loading_variances, baseline, np.ones_like(precision), overdispersion)
    n_steps = _steps_needed(counts, log_sizes, design, np.sqrt(weights @ loadings**2))
    return RateModel(
        genes,
        baseline,
        loadings,
        loading_variances,
        mean_rates,
        overdispersion,
        typical_size,
        scale,
        n_steps,
    )


def _steps_needed(counts: csr_matrix, log_sizes: Array, design: Design, scales: Array) -> int:
    """How many steps bring nine in ten samples to rest. Deep counts need more than shallow ones."""
    rows = evenly_spaced(len(log_sizes), BLOCK)
    counts, log_sizes = counts[rows], log_sizes[rows]
    start = np.zeros((len(log_sizes), len(scales)), np.float32)
    tries = (
        (
            n_steps,
            scales
            * solve_block(counts, slice(0, len(start)), log_sizes, start, design, n_steps)[0],
        )
        for n_steps in _PROJECTION_STEPS
    )
    for (n_steps, fewer), (_, more) in pairwise(tries):
        moved, size = (np.linalg.norm(values, axis=1) for values in (more - fewer, more))
        if np.quantile(moved, 0.9) <= 0.03 * np.median(size):
            return n_steps
    return _PROJECTION_STEPS[-1]


def _solve(
    counts: csr_matrix, offsets: Array, start: Array, design: Design, round_: int, workers: Workers
) -> tuple[Array, Array]:
    n_steps = 3 if round_ == 0 else 2
    parts = workers.over_blocks(
        lambda rows: solve_block(counts, rows, offsets, start, design, n_steps), len(start), BLOCK
    )
    coefficients, variances = zip(*parts, strict=True)
    return np.concatenate(coefficients), np.concatenate(variances)


def _standard_axes(
    factors: Array, factor_variances: Array, loadings: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the change of axes that whitens the factors and makes their information diagonal.

    It leaves the rates as they are, and is what lets steps with diagonal curvature converge.
    """
    factors = factors.astype(np.float64)
    covariance = factors.T @ factors / len(factors) + np.diag(factor_variances.mean(axis=0) + 1e-6)
    root = np.linalg.cholesky(covariance)
    whitened = loadings @ root
    rotation = np.linalg.eigh((whitened.T * weights) @ whitened)[1][:, ::-1]
    to_loadings = root @ rotation
    return np.linalg.inv(to_loadings).T.astype(np.float32), to_loadings.astype(np.float32)


def _estimate_overdispersion(
    counts: csr_matrix, log_sizes: Array, factors: Array, design: Design, mean_rates: Array
) -> float:
    """The median of moment estimates from the abundant genes, where it can be seen."""
    rows = evenly_spaced(len(factors), 500)
    genes = np.argsort(-mean_rates, kind="stable")[: min(len(mean_rates) // 4 + 1, 500)]
    log_means = factors[rows] @ design.values[genes].T + design.offsets[genes]
    means = np.exp(np.clip(log_means + log_sizes[rows, None], -30, LARGEST_LOG_MEAN), dtype=float)
    observed = counts[rows][:, genes].toarray()
    weights = 1 / (1 + max(design.overdispersion, 0.1) * means) ** 2
    excess = (weights * ((observed - means) ** 2 - observed)).sum(axis=0)
    estimates = excess / (weights * means**2).sum(axis=0)
    return float(np.clip(np.median(estimates), _LEAST_OVERDISPERSION, 5))
