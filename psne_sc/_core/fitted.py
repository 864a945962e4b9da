"""From counts to the geometry in which samples are compared: factors, rare types, corrections."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .arrays import Array, combined_codes, run_once
from .covariates import CovariateEffects, fit_effects
from .graph.divergence import RateDivergence
from .model.counts import Counts
from .model.fit import fit_model
from .model.geometry import metric_root, rate_divergence
from .model.model import RateModel, project
from .options import RateOptions
from .rare.discovery import find_rare_types
from .rare.profiles import RareTypes, memberships
from .runtime.interrupts import interruptible
from .runtime.threads import Workers
from .transfer.batches import correct_batches
from .transfer.guidance import guiding_map

PER_SAMPLE = ("factors", "uncorrected", "rare")
_EXPLAINED = 2.0  # A rare type is left out if its covariate is this many deviations from usual.


@dataclass(frozen=True)
class FittedRates:
    """A model, and the samples under it."""

    model: RateModel
    factors: Array
    uncorrected: Array | None = None  # The factors with their batch effects still in.
    rare: Array | None = None  # The samples' coordinates on the axes of the rare types.
    rare_types: RareTypes | None = None
    damping: Array | None = None  # The linear part of the batch correction.
    batch_overlaps: Array | None = None  # By column, the evidence that batches share types.
    guide: Array | None = None  # Learnt from labels. Factors are compared after this linear map.
    covariate_effects: CovariateEffects | None = None  # They are out of all the factors.

    def __getitem__(self, rows: slice | Array) -> "FittedRates":
        held = {name: getattr(self, name) for name in PER_SAMPLE}
        return replace(self, **{name: v[rows] for name, v in held.items() if v is not None})

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def guided(self) -> Array:
        return self.factors if self.guide is None else self.factors @ self.guide

    def divergence(self, workers: Workers) -> RateDivergence:
        return rate_divergence(self.model, self.guided, workers).with_axes(self.rare)

    def points(self, with_rare: bool = True) -> Array:
        """Return points whose squared distances are about the divergences."""
        points = self.guided @ metric_root(self.model)
        return np.hstack([points, self.rare]) if with_rare and self.rare is not None else points

    def without_covariates(self, covariates: Array | None, workers: Workers) -> "FittedRates":
        """Take the fitted effects out of the factors, be they the fit's own samples or new ones."""
        if self.covariate_effects is None or covariates is None:
            return self
        root = metric_root(self.model)
        points = self.covariate_effects.removed(self.factors @ root, covariates, workers)
        return replace(self, factors=points @ np.linalg.inv(root))


@interruptible
def fit_rates(counts: Counts, options: RateOptions, workers: Workers) -> FittedRates:
    """Fit the model, project every sample, find rare types, and heed the samples' columns."""
    if counts.originals is not None:
        distinct, rows = counts.without_copies(workers)
        return fit_rates(distinct, options, workers)[rows]
    if counts.pooling:
        options = replace(options, most_significant=counts.pooling.n_smooth_factors)
    samples, seed = counts.samples, options.random_state
    model = fit_model(counts.modality, options, workers)
    rates = FittedRates(model, project(samples.source, samples.sizes, model, workers))
    # Pooled samples share their outlier counts, and a rank that was given is to be the whole model.
    if not counts.pooling and options.n_factors is None:
        rates = _with_rare_types(rates, counts, seed, workers)
    if counts.covariates is not None:
        rates = _with_covariate_effects(rates, counts, counts.covariates, seed, workers)
    if counts.batches is not None:
        task = partial(_without_batch_effects, rates, counts.batches, seed)
        rates = run_once(counts.source, task, workers, "correcting batches")
    if counts.labels is not None:
        rates = _guided_by(rates, counts.labels, seed, workers)
    return rates


def _with_rare_types(
    rates: FittedRates, counts: Counts, seed: int, workers: Workers
) -> FittedRates:
    found = find_rare_types(
        counts.samples,
        rates.factors,
        metric_root(rates.model),
        None if counts.batches is None else combined_codes(counts.batches),
        rates.model.noise.overdispersion,
        np.random.default_rng([seed, 8]),
        workers,
    )
    return replace(rates, rare_types=found[0], rare=found[1]) if found else rates


def _with_covariate_effects(
    rates: FittedRates, counts: Counts, covariates: Array, seed: int, workers: Workers
) -> FittedRates:
    batches = np.zeros(len(rates), int)
    if counts.batches is not None:  # Batches of one sample each are not corrected.
        batches = combined_codes(counts.batches * (counts.batches.max(axis=0) + 1 < len(rates)))
    points, rng = rates.points(with_rare=False), np.random.default_rng([seed, 13])
    effects = fit_effects(points, covariates, batches, counts.sizes, rng, workers)
    rates = replace(rates, covariate_effects=effects).without_covariates(covariates, workers)
    if rates.rare is None or rates.rare_types is None:
        return rates
    # A state that a covariate measures, such as cycling, must not come back as a rare type.
    types, scores = memberships(rates.rare, rates.rare_types), effects.z_scores(covariates)
    sizes = np.bincount(types + 1, minlength=len(rates.rare_types) + 1)
    sums = np.array([np.bincount(types + 1, column, len(sizes)) for column in scores.T])
    kept = np.flatnonzero((np.abs(sums) <= _EXPLAINED * sizes).all(axis=0)[1:])
    if not len(kept):
        return replace(rates, rare=None, rare_types=None)
    is_dropped = (types >= 0) & ~np.isin(types, kept)
    return replace(rates, rare=rates.rare * ~is_dropped[:, None], rare_types=rates.rare_types[kept])


def _without_batch_effects(
    rates: FittedRates, batches: Array, seed: int, workers: Workers
) -> FittedRates:
    if not batches.any():
        return replace(rates, uncorrected=rates.factors.copy())
    root, rng = metric_root(rates.model), np.random.default_rng([seed, 4])
    found = correct_batches(rates.factors @ root, batches, rng, workers)
    inverse = np.linalg.inv(root)
    return replace(
        rates,
        factors=found.points @ inverse,
        uncorrected=rates.factors,
        damping=root @ found.damping @ inverse,
        batch_overlaps=found.overlaps,
    )


def _guided_by(rates: FittedRates, labels: Array, seed: int, workers: Workers) -> FittedRates:
    root, known = metric_root(rates.model), np.flatnonzero(labels >= 0)
    rng = np.random.default_rng([seed, 9])
    stretch = guiding_map(rates.factors[known] @ root, labels[known], rng, workers)
    if np.array_equal(stretch, np.eye(len(root))):
        return rates
    return replace(rates, guide=root @ stretch @ np.linalg.inv(root))
