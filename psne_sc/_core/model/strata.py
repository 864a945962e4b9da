"""Populations of very unequal depth, such as plates and droplets, which get a model each.

In one fit, the deep samples would use every factor for their own detail, and leave the shallow
samples' types none.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Samples
from .geometry import ceilings, gene_weights
from .model import RateModel
from .wild import WILD, is_wild

MOST_IN_EMPTY = 100  # Counts. Filters for empty droplets customarily start here.
_FEWEST_IN_STRATUM = 10  # Fewer samples are only projected.
_INFORMATION_OF_NOISE = 1.5  # A factor that holds no signal ends with less.
_MARGIN = 3.0  # Deviations by which baselines must differ beyond chance.


def depth_strata(samples: Samples, count_scale: float) -> list[Array]:
    """Return the rows that hold most of the counts, then any population far from them in depth.

    All but empty samples are left out, and so are stray wild ones.
    """
    sizes = samples.sizes
    is_tame = (sizes > 0) & ~is_wild(samples.totals, sizes)
    # The size of the sample that a typical count is in, which empty droplets hardly change.
    typical = np.quantile(sizes[is_tame], 0.5, weights=sizes[is_tame], method="inverted_cdf")
    is_shallow, is_deep = sizes < typical / WILD, sizes > typical * WILD
    is_filled = count_scale * samples.totals >= MOST_IN_EMPTY
    others = map(np.flatnonzero, (is_shallow & is_tame & is_filled, is_deep & is_filled))
    main = np.flatnonzero(is_tame & ~is_shallow & ~is_deep)
    return [main, *(rows for rows in others if len(rows) >= _FEWEST_IN_STRATUM)]


def merged(models: list[RateModel], n_fitted: Array, shares: Array, most_factors: int) -> RateModel:
    """Return the first model with the others' factors, and one for how each baseline differs.

    `shares` are the strata's shares of all samples, of which `n_fitted` entered their fits.
    """
    first, deepest = models[0], max(model.typical_size for model in models)
    offsets = np.zeros((len(models), len(first.genes)))
    for index in range(1, len(models)):
        offsets[index] = _baseline_change(first, models[index], n_fitted[[0, index]])
    centre = shares @ offsets
    between = (offsets - centre).T * np.sqrt(shares)
    parts = [(between, np.zeros_like(between))]
    for model in models:
        # Deep samples all lie at 0 on a factor of shallow ones' noise, which would part strata that
        # are alike. Where they differ, such factors keep a plain population from being a string.
        keeps_all = model.typical_size == deepest or between.any()
        kept = keeps_all | (model.information > _INFORMATION_OF_NOISE)
        parts.append((model.loadings[:, kept], model.loading_variances[:, kept]))
    loadings, variances = map(np.hstack, zip(*parts, strict=True))
    rates = [model.mean_rates * (first.typical_size / model.typical_size) for model in models]
    mean_rates = np.mean(rates, axis=0)
    # A rotation keeps the factors' prior. It makes one factor of what the models have in common.
    information = (loadings.T * first.noise.information(mean_rates)) @ loadings
    values, vectors = np.linalg.eigh(information)
    rotation = vectors[:, values > 1e-12 * values[-1]][:, ::-1][:, :most_factors]
    return replace(
        first,
        baseline=(first.baseline + centre).astype(np.float32),
        loadings=(loadings @ rotation).astype(np.float32),
        loading_variances=(variances @ rotation**2).astype(np.float32),
        mean_rates=mean_rates,
        gene_weights=gene_weights(mean_rates),
        ceilings=ceilings(mean_rates),
    )


def _baseline_change(first: RateModel, other: RateModel, n_fitted: Array) -> Array:
    """The change in log rates at equal depth, shrunk by as much as is chance (empirical Bayes).

    Chance differences would part the very samples that they came from.
    """
    scale = other.typical_size / first.typical_size
    change = other.baseline - np.log(scale) - first.baseline
    rates = (first.mean_rates + other.mean_rates / scale) / 2
    variances = 1 / (n_fitted[0] * first.noise.information(rates))
    variances += 1 / (n_fitted[1] * other.noise.information(scale * rates))
    # Logs of few counts scatter more than that, so the better measured half of the genes judges.
    is_judge = variances <= np.median(variances)
    squares = (change**2 / variances)[is_judge]
    excess = max(squares.sum() - len(squares) - _MARGIN * np.sqrt(2 * len(squares)), 0)
    prior = excess / (1 / variances[is_judge]).sum()
    return change * prior / (prior + variances)
