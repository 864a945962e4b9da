"""Take the effects of numeric covariates out of points, by a regression in each region.

One slope for all would fit no type: it would leave the effect in some, and draw it into others.
Regions must span the covariates' range, so they go from coarse to fine, and each round finds its
own among the last round's results. Slopes are fitted within batches, since a covariate whose mean
differs by batch would otherwise take the batch's effect for its own.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array, evenly_spaced, sample_rows
from .kmeans import assign, averaging, k_means, squared_distances
from .runtime.threads import Workers
from .screening import follows_depth, in_units, screened, tells_types

_FINENESS = (0, 0.25, 0.5, 1)  # Each round's share of the regions.
_MOST_FITTED = 10_000
_SAMPLES_PER_SQUARED_REGIONS = 5  # 500 samples have 10 regions, and 8,000 have 40.
_SOFTNESS = 0.5  # The kernel's width, in mean squared distances from the nearest centre.
_RIDGE, _STANDARD_ERRORS = 0.1, 2.0
_ALIKE = 4.0  # New samples may have another unit if their range differs by more than this factor.
_CLEARLY_BETTER = 1.02  # Converted values must bring them this much closer to the regions.
_FEWEST_CONVERTED, _MOST_CONVERTED = 20, 1000
_BLOCK = 4096


@dataclass(frozen=True)
class CovariateEffects:
    """The regressions of each round. Coarse ones repeat their regions."""

    bounds: Array  # The least and the greatest value of each covariate, without glitches.
    centres: Array  # Rounds x regions x axes.
    widths: Array  # By round.
    means: Array  # Rounds x regions x covariates, in units of the bounds.
    slopes: Array  # Rounds x regions x covariates x axes.
    tells_types: Array  # By covariate, whether it differs much between types.

    def removed(self, points: Array, covariates: Array, workers: Workers) -> Array:
        """Return the points as if each had the mean covariates of its region."""
        values = in_units(covariates, self.bounds)

        def block(rows: slice) -> Array:
            result = points[rows]
            for centres, width, *fit in zip(
                self.centres, self.widths, self.means, self.slopes, strict=True
            ):
                result = points[rows] - _effects(
                    _weights(result, centres, width), values[rows], *fit
                )
            return result

        return np.concatenate(workers.over_blocks(block, len(points), _BLOCK)).astype(np.float32)

    def in_own_units(self, points: Array, covariates: Array, workers: Workers) -> Array:
        """Convert new samples' covariates, such as fractions for per cent, if their points agree.

        Values that fill little of the bounds, or lie outside them, may also be true.
        """
        rows, covariates = evenly_spaced(len(points), _MOST_CONVERTED), covariates.copy()

        def misfit(column: int, values: Array) -> float:
            tried = covariates[rows].copy()
            tried[:, column] = values[rows]
            removed = self.removed(points[rows], tried, workers)
            return float(squared_distances(removed, self.centres[-1]).min(axis=1).mean())

        for column, (low, high) in enumerate(self.bounds.T):
            given = covariates[:, column].copy()
            first, last = np.quantile(given, [0.02, 0.98])
            if len(given) < _FEWEST_CONVERTED or first == last:
                continue
            if 1 / _ALIKE < (last - first) / (high - low) < _ALIKE and first < high and last > low:
                continue
            mean = low + (high - low) * self.means[0, 0, column]
            tried = [given * 10.0**power for power in (-3, -2, -1, 1, 2, 3)]
            stretches = (1, (high - low) / (last - first))
            tried += [mean + (given - given.mean()) * stretch for stretch in stretches]
            best = min(tried, key=partial(misfit, column))
            if _CLEARLY_BETTER * misfit(column, best) < misfit(column, given):
                covariates[:, column] = best
        return covariates

    def z_scores(self, covariates: Array) -> Array:
        values = in_units(covariates, self.bounds)
        return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

    def axes(self, covariates: Array) -> Array:
        """Return coordinates whose distances are about those that the covariates had made."""
        sizes = np.sqrt(np.mean(np.sum(self.slopes[-1] ** 2, axis=2), axis=0))
        return (in_units(covariates, self.bounds) * sizes).astype(np.float32)


def fit_effects(
    points: Array,
    covariates: Array,
    batches: Array,
    sizes: Array,
    rng: np.random.Generator,
    workers: Workers,
) -> CovariateEffects:
    """Regress the points on samples x covariates, within the `batches`, which are codes."""
    rows = sample_rows(np.arange(len(points)), _MOST_FITTED, rng)
    points, covariates = points[rows].astype(np.float64), covariates[rows]
    batches = np.unique(batches[rows], return_inverse=True)[1]
    n_regions = max(int(np.sqrt(len(rows) / _SAMPLES_PER_SQUARED_REGIONS)), 1)
    cuts = [assign(points, k_means(points, n_regions, rng, workers), workers) for _ in range(3)]
    bounds, has_effect = screened(points, covariates, batches, cuts[0])
    values = in_units(covariates, bounds)
    # The model has taken depth out already. What still goes with it between regions is cell type.
    is_depth = follows_depth(covariates, sizes[rows], batches)
    result, rounds = points, []
    for fineness in _FINENESS:
        n_centres = max(int(fineness * n_regions), 1)
        centres = np.resize(k_means(result, n_centres, rng, workers), (n_regions, points.shape[1]))
        width = _SOFTNESS * squared_distances(result, centres).min(axis=1).mean() + 1e-30
        weights = _weights(result, centres, width)
        is_fitted = has_effect & (~is_depth | (fineness == 1))
        slopes = np.zeros((n_regions, len(is_fitted), points.shape[1]))
        slopes[:, is_fitted] = _slopes(points, values[:, is_fitted], weights, batches)
        means = _region_means(values, weights)
        result = points - _effects(weights, values, means, slopes)
        rounds.append((centres, width, means, slopes))
    may_merge = tells_types(points, values, batches, cuts, weights.argmax(axis=1))
    centres, widths, means, slopes = map(np.array, zip(*rounds, strict=True))
    return CovariateEffects(
        bounds, centres, widths, means, slopes, may_merge & has_effect & ~is_depth
    )


def _weights(points: Array, centres: Array, width: float) -> Array:
    squares = squared_distances(points, centres)
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / width)
    return weights / weights.sum(axis=1, keepdims=True)


def _slopes(points: Array, values: Array, weights: Array, batches: Array) -> Array:
    """Return regions x covariates x axes, by weighted least squares with a level for each batch."""
    by_batch, slopes = averaging(batches), []
    ridge = np.diag(_RIDGE * values.var(axis=0) + 1e-12)
    for own in weights.T[:, :, None]:
        centred = values - (by_batch @ (own * values) / (by_batch @ own + 1e-300))[batches]
        weighted = (own * centred).T
        slopes.append(np.linalg.solve(weighted @ centred + ridge, weighted @ points))
    return np.array(slopes)


def _region_means(values: Array, weights: Array) -> Array:
    """Means that differ by chance would leave steps between regions, so they are shrunk."""
    sizes = weights.sum(axis=0)[:, None] + 1e-30
    excess = weights.T @ values / sizes - values.mean(axis=0)
    chance = _STANDARD_ERRORS**2 * (values.var(axis=0) + 1e-12) / sizes
    return values.mean(axis=0) + excess * (1 - chance / np.maximum(excess**2, chance))


def _effects(weights: Array, values: Array, means: Array, slopes: Array) -> Array:
    terms = weights[:, :, None] * (values[:, None] - means)
    return terms.reshape(len(weights), -1) @ slopes.reshape(-1, slopes.shape[2])
