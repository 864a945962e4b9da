"""The low-rank rate model: log mean[i, g] = log size[i] + baseline[g] + <factors[i], loadings[g]>.

It is fitted on a sample, by alternating regressions that allow for each other's uncertainty
(variational Bayes). Every sample is then projected on it, chunk by chunk.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix

from .arrays import Array, CountSource, sample_rows, with_ones
from .genes import select_genes
from .options import RateOptions
from .rank import starting_factors
from .regression import BLOCK, LARGEST_LOG_MEAN, Design, solve_block
from .survey import Survey
from .threads import Workers, blocks

ROUNDS = 6
_PROJECTION_STEPS = (6, 9, 12, 18, 27)
# A factor that holds no signal is kept at this share of the noise in one that does. Were it to
# vanish, a plain population would be drawn as a string.
LEAST_INFORMATION = 0.5
_LEAST_OVERDISPERSION = 0.003
_MOST_FITTED_ENTRIES = 100_000_000


@dataclass(frozen=True)
class RateModel:
    """All that is needed to turn a sample's counts into factors, and factors into rates."""

    genes: Array  # The modelled columns of the counts.
    baseline: Array
    loadings: Array
    loading_variances: Array
    mean_rates: Array  # By modelled gene, at the typical size.
    overdispersion: float
    typical_size: float
    projection_steps: int

    @property
    def information(self) -> Array:
        """Fisher information about each factor in a typical sample."""
        return _weights(self.mean_rates, self.overdispersion) @ self.loadings**2


def fit_model(
    counts: CountSource, survey: Survey, sizes: Array, options: RateOptions, workers: Workers
) -> RateModel:
    """Fit the model on a random sample that grows with the data, up to a limit."""
    genes = select_genes(survey, sizes, options.n_top_genes)
    # A sample with a wild total would bend the model to itself; it is still projected.
    wild = 30 * np.quantile(survey.totals[survey.totals > 0], 0.9, method="lower")
    usable = np.flatnonzero((sizes > 0) & (survey.totals <= wild))
    n_fitted = min(max(len(usable) // 10, 5_000), 30_000, _MOST_FITTED_ENTRIES // len(genes))
    rows = sample_rows(usable, n_fitted, np.random.default_rng([options.seed, 0]))
    return counts.only(genes).apply(partial(_fit, genes, sizes[rows], options), rows, workers)


def project(
    counts: CountSource,
    sizes: Array,
    model: RateModel,
    workers: Workers,
    columns: Array | None = None,
    size_variance: float = 0.0,
) -> Array:
    """Return each sample's factors, which depend on no other sample.

    `columns` says where each modelled gene is in `counts`; -1 marks one that was not observed.
    `size_variance` is the doubt about each log size.
    """
    columns = model.genes if columns is None else columns
    seen = columns >= 0
    values, variances = model.loadings[seen], model.loading_variances[seen]
    precision = np.ones(values.shape[1], np.float32)
    if size_variance > 0:
        values, variances = with_ones(values), np.pad(variances, ((0, 0), (0, 1)))
        precision = np.append(precision, np.float32(1 / size_variance))
    design = Design(values, variances, model.baseline[seen], precision, model.overdispersion)
    relative_sizes = np.clip(sizes / model.typical_size, 1e-9, 1e15).astype(np.float32)
    task = partial(_project_chunk, design, model.projection_steps)
    parts = counts.only(columns[seen]).map(
        task, np.log(relative_sizes), workers=workers, stage="projecting"
    )
    factors = np.concatenate(parts)[:, : model.loadings.shape[1]]
    # The prior pulls shallow samples further in than deep ones, which would draw depth as rings.
    # This gives every depth the spread of the typical one.
    information = model.information
    return factors * np.sqrt((information + 1 / relative_sizes[:, None]) / (information + 1))


def _project_chunk(design: Design, n_steps: int, counts: csr_matrix, log_sizes: Array) -> Array:
    start = np.zeros((len(log_sizes), design.values.shape[1]), np.float32)
    return np.concatenate(
        [
            solve_block(counts, rows, log_sizes, start, design, n_steps)[0]
            for rows in blocks(len(log_sizes), BLOCK)
        ]
    )


def _fit(
    genes: Array, sizes: Array, options: RateOptions, counts: csr_matrix, workers: Workers
) -> RateModel:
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
        weights = _weights(mean_rates, overdispersion)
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
        n_steps,
    )


def _steps_needed(counts: csr_matrix, log_sizes: Array, design: Design, scales: Array) -> int:
    """How many steps bring nine in ten samples to rest. Deep counts need more than shallow ones."""
    rows = slice(None, None, -(-len(log_sizes) // BLOCK))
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


def _weights(means: Array, overdispersion: float) -> Array:
    """Fisher information about a log mean."""
    return means / (1 + overdispersion * means)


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
    rows = slice(None, None, -(-len(factors) // 500))
    genes = np.argsort(-mean_rates, kind="stable")[: min(len(mean_rates) // 4 + 1, 500)]
    log_means = factors[rows] @ design.values[genes].T + design.offsets[genes]
    means = np.exp(np.clip(log_means + log_sizes[rows, None], -30, LARGEST_LOG_MEAN), dtype=float)
    observed = counts[rows][:, genes].toarray()
    weights = 1 / (1 + max(design.overdispersion, 0.1) * means) ** 2
    excess = (weights * ((observed - means) ** 2 - observed)).sum(axis=0)
    estimates = excess / (weights * means**2).sum(axis=0)
    return float(np.clip(np.median(estimates), _LEAST_OVERDISPERSION, 5))
