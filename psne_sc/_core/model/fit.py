"""Fit the rate model on a sample.

Loadings and factors are regressed in turn, each allowing for the other's uncertainty
(variational Bayes), which shrinks the factors that hold no signal.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, evenly_spaced, row_range, sample_rows, with_ones
from ..options import RateOptions
from ..runtime.threads import Workers
from ..tallies import all_gene_totals, submatrix
from .exponentials import LARGEST_LOG_MEAN
from .features import FEWEST_FITTED, USUAL_GENES
from .geometry import TEMPERING, ceilings, gene_weights
from .modality import Modality
from .model import RateModel
from .noise import Noise
from .rank import MOST_FACTORS, starting_factors
from .regression import Design
from .strata import depth_strata, merged

# A small matrix is noisier and gains more from further rounds, which cost it little.
_FEWEST_ROUNDS, _MOST_ROUNDS, _ENTRIES_IN_ALL_ROUNDS = 3, 12, 30_000_000
_STEPS_PER_ROUND = 2  # The other side moves next, so a closer solution would be wasted.
# The loadings' prior allows any factor this much information. Left to itself, it would prune all
# but one factor of a plain population, which would be drawn as a string.
_LEAST_PRIOR_INFORMATION = 3.0
# The fitted means of amplified counts ignore their outliers, which would drive the estimate up
# without limit.
_MOST_OVERDISPERSION = 1.0
# The fit takes a twentieth of the samples, or more if they hold few counts, within bounds that set
# its time and memory.
_COUNTS_WANTED = 500_000
_MOST_FITTED, _MOST_FITTED_ENTRIES = 30_000, 100_000_000
_ENOUGH_FOR_A_MEDIAN = 500  # Samples and genes, for the overdispersion.
_BASELINE_PRECISION = np.float32(0.01)  # All but flat.
_LEAST_PRECISION = 0.1  # Of the loadings' prior: no factor moves every log rate by more than 3.
# Each block at work needs room for several dense rows, so a large matrix is cut into fewer.
_FEWEST_IN_BLOCK, _BLOCK, _ENTRIES_IN_SMALL_BLOCKS = 24, 120, 18_000_000


def fit_model(modality: Modality, options: RateOptions, workers: Workers) -> RateModel:
    """Fit the model. Populations of very unequal depth are each fitted as if they were alone."""
    samples, noise = modality.samples, modality.noise
    with workers.meanwhile(partial(depth_strata, samples, noise.count_scale)) as parted:
        genes, strata = modality.features(options.n_top_genes), parted()
    if len(strata) > 1 and options.n_top_genes is None and len(genes) >= USUAL_GENES:
        # The deepest samples had by far the most say in the genes.
        for rows in sorted(strata, key=lambda rows: samples.sizes[rows[0]])[:-1]:
            genes = np.union1d(genes, modality.of_rows(rows, workers).features(USUAL_GENES))
    models, n_fitted = [], []
    for usable in strata:
        n_wanted = _n_wanted(noise.count_scale * samples.totals[usable], len(genes))
        rows = sample_rows(usable, n_wanted, np.random.default_rng([options.random_state, 0]))
        task = partial(_fit, genes, samples.sizes[rows], noise, options)
        models.append(samples.source.only(genes).apply(task, rows, workers))
        n_fitted.append(len(rows))
    if len(models) == 1:
        return models[0]
    shares = np.array([len(rows) for rows in strata]) / sum(map(len, strata))
    return merged(models, np.array(n_fitted), shares, options.n_factors or MOST_FACTORS)


def _n_wanted(totals: Array, n_genes: int) -> int:
    """The size of the random sample to fit on, which grows with the data up to a limit."""
    wanted = max(len(totals) // 20, int(_COUNTS_WANTED / totals.mean()), FEWEST_FITTED)
    return min(wanted, _MOST_FITTED, _MOST_FITTED_ENTRIES // n_genes)


def _fit(
    genes: Array,
    sizes: Array,
    noise: Noise,
    options: RateOptions,
    counts: csr_matrix,
    workers: Workers,
) -> RateModel:
    typical_size = float(np.median(sizes))
    counts = counts if noise.count_scale == 1 else counts * np.float32(noise.count_scale)
    fit = _Alternation(counts, sizes / typical_size, noise, options, workers)
    affordable = _ENTRIES_IN_ALL_ROUNDS // (len(sizes) * len(genes))
    n_rounds = min(max(affordable, _FEWEST_ROUNDS), _MOST_ROUNDS)
    for round_ in range(n_rounds):
        fit.regress_loadings()
        fit.estimate_priors()
        if round_ < n_rounds - 1:  # The projection does that.
            fit.regress_factors()
            fit.estimate_overdispersion()
        fit.standardise()
        workers.progress("fitting rates", round_ + 1, n_rounds)
    return RateModel(
        genes=genes,
        baseline=fit.factor_design().offsets,
        loadings=fit.loadings,
        loading_variances=fit.loading_variances,
        mean_rates=fit.mean_rates,
        typical_size=typical_size,
        shallow_size=float(np.quantile(sizes, 0.1)) / typical_size,
        gene_weights=gene_weights(fit.mean_rates),
        ceilings=ceilings(fit.mean_rates),
        tempering=TEMPERING,
        noise=fit.noise,
    )


class _Alternation:
    """The fit as it stands, and the steps that improve it."""

    def __init__(
        self, counts: csr_matrix, sizes: Array, noise: Noise, options: RateOptions, workers: Workers
    ) -> None:
        self.counts, self.workers = counts, workers
        sizes = sizes.astype(np.float32)
        self.log_sizes = np.log(sizes)
        totals = all_gene_totals(counts, workers)
        # A gene may have no counts in the sample, and still needs a log rate.
        self.mean_rates = ((totals + 1e-3 * totals.mean() + 1e-9) / sizes.sum()).astype(np.float32)
        rng = np.random.default_rng([options.random_state, 1])
        with workers.meanwhile(counts.T.tocsr) as transposed:
            self.factors = starting_factors(counts, sizes, self.mean_rates, options, rng, workers)
            self.by_gene = transposed()
        self.factor_variances = np.zeros_like(self.factors)
        self.loadings: Array = np.zeros((len(totals), self.factors.shape[1]), np.float32)
        self.loading_variances = np.zeros_like(self.loadings)
        self.baseline: Array = np.zeros(len(totals), np.float32)  # Relative to log(mean_rates).
        self.precision: Array = np.ones(self.factors.shape[1], np.float32)  # Of the loadings.
        self.noise = noise

    def regress_loadings(self) -> None:
        design = Design(
            with_ones(self.factors),
            np.pad(self.factor_variances, ((0, 0), (0, 1))),
            self.log_sizes,
            np.append(self.precision, _BASELINE_PRECISION),
            self.noise,
        )
        start, offsets = np.column_stack([self.loadings, self.baseline]), np.log(self.mean_rates)
        solved, variances = _solve(self.by_gene, offsets, start, design, self.workers)
        self.loadings, self.baseline = solved[:, :-1].copy(), solved[:, -1]
        self.loading_variances = variances[:, :-1]

    def estimate_priors(self) -> None:
        """MacKay's estimate of each factor's prior, with the likelihood taken as Gaussian."""
        data_precision = np.maximum(1 / self.loading_variances - self.precision, 0)
        natural_parameter = self.loadings / self.loading_variances
        weight = float(self.noise.information(self.mean_rates).sum())
        most = max(weight / _LEAST_PRIOR_INFORMATION, _LEAST_PRECISION)
        degrees_of_freedom = (data_precision * self.loading_variances).sum(axis=0)
        squares = (self.loadings**2).sum(axis=0) + 1e-12
        self.precision = np.clip(degrees_of_freedom / squares, _LEAST_PRECISION, most)
        self.loading_variances = 1 / (data_precision + self.precision)
        self.loadings = natural_parameter * self.loading_variances

    def regress_factors(self) -> None:
        self.factors, self.factor_variances = _solve(
            self.counts, self.log_sizes, self.factors, self.factor_design(), self.workers
        )

    def estimate_overdispersion(self) -> None:
        estimate = _estimate_overdispersion(
            self.counts,
            self.log_sizes,
            self.factors,
            self.factor_design(),
            self.mean_rates,
            self.workers,
        )
        overdispersion = min(max(estimate, 0.0), _MOST_OVERDISPERSION)
        self.noise = replace(self.noise, overdispersion=overdispersion)

    def standardise(self) -> None:
        """Centre and whiten the factors, which leaves the rates as they are."""
        centre = self.factors.mean(axis=0)
        self.factors, self.baseline = self.factors - centre, self.baseline + self.loadings @ centre
        weights = self.noise.information(self.mean_rates)
        to_factors, to_loadings = _standard_axes(
            self.factors, self.factor_variances, self.loadings, weights
        )
        self.factors = self.factors @ to_factors
        self.factor_variances = self.factor_variances @ to_factors**2
        self.loadings = self.loadings @ to_loadings
        self.loading_variances = self.loading_variances @ to_loadings**2

    def factor_design(self) -> Design:
        offsets = self.baseline + np.log(self.mean_rates)
        unit_prior = np.ones_like(self.precision)
        return Design(self.loadings, self.loading_variances, offsets, unit_prior, self.noise)


def _solve(
    counts: csr_matrix, offsets: Array, start: Array, design: Design, workers: Workers
) -> tuple[Array, Array]:
    def solve(rows: slice) -> tuple[Array, Array]:
        return design.solve(row_range(counts, rows), offsets[rows], start[rows], _STEPS_PER_ROUND)

    least = _FEWEST_IN_BLOCK * (1 + counts.shape[0] * counts.shape[1] // _ENTRIES_IN_SMALL_BLOCKS)
    parts = workers.over_blocks(solve, len(start), workers.block_size(len(start), least, _BLOCK))
    coefficients, variances = map(np.vstack, zip(*parts, strict=True))
    return coefficients, variances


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
    counts: csr_matrix,
    log_sizes: Array,
    factors: Array,
    design: Design,
    mean_rates: Array,
    workers: Workers,
) -> float:
    """The median of the genes' moment estimates, each weighted as it is in the divergence.

    Rare genes come in bursts. Their high estimates would mute the abundant genes, which are the
    only ones that the overdispersion acts on.
    """
    chosen = np.arange(len(factors))[evenly_spaced(len(factors), _ENOUGH_FOR_A_MEDIAN)]
    genes = np.argsort(-mean_rates, kind="stable")[:_ENOUGH_FOR_A_MEDIAN]
    loadings, offsets = design.values[genes].T, design.offsets[genes]

    def moments(some: slice) -> tuple[Array, Array]:
        rows = chosen[some]
        log_means = factors[rows] @ loadings + offsets + log_sizes[rows, None]
        means = np.exp(np.clip(log_means, -30, LARGEST_LOG_MEAN), dtype=float)
        observed = submatrix(counts, rows, genes)
        weights = 1 / (1 + design.noise.overdispersion * means) ** 2
        excess = weights * ((observed - means) ** 2 - observed)
        return excess.sum(axis=0), (weights * means**2).sum(axis=0)

    estimates = np.divide(*np.sum(workers.over_blocks(moments, len(chosen), _BLOCK // 2), axis=0))
    shares = (gene_weights(mean_rates) * mean_rates)[genes]
    return float(np.quantile(estimates, 0.5, weights=shares, method="inverted_cdf"))
