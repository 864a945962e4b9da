"""Take the effects of numeric covariates out of points, by a regression in each region.

One slope for all would fit no type: it would leave the effect in some, and draw it into others.
Regions must span the covariates' range, so they go from coarse to fine, and each round finds its
own among the last round's results.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .arrays import Array, sample_rows
from .kmeans import assign, k_means, squared_distances
from .runtime.threads import Workers

_FINENESS = (0, 0.25, 0.5, 1)  # Each round's share of the regions.
_MOST_FITTED = 10_000
_SAMPLES_PER_SQUARED_REGIONS = 5  # 500 samples have 10 regions, and 8,000 have 40.
_SOFTNESS = 0.5  # The kernel's width, in mean squared distances from the nearest centre.
_RIDGE, _STANDARD_ERRORS = 0.1, 2.0
_TAIL = 0.001  # Values are clipped at this quantile, so that a wild one cannot set a slope.
# The distance between two groups in standard deviations. Pieces of a continuum reach 3.5 at most.
_GAP = 5.0
# Of a covariate's variance: between distinct types, and between regions after the correction.
_MOST_BETWEEN_TYPES, _MOST_BETWEEN_REGIONS = 0.5, 0.1
_BLOCK = 4096


@dataclass(frozen=True)
class CovariateEffects:
    """The regressions of each round. Coarse ones repeat their regions."""

    bounds: Array  # The least and the greatest value of each covariate.
    centres: Array  # Rounds x regions x axes.
    widths: Array  # By round.
    means: Array  # Rounds x regions x covariates, in units of the bounds.
    slopes: Array  # Rounds x regions x covariates x axes.
    tells_types: Array  # By covariate, whether it differs much between types.

    def removed(self, points: Array, covariates: Array, workers: Workers) -> Array:
        """Return the points as if each had the mean covariates of its region."""
        values = _in_units(covariates, self.bounds)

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

    def z_scores(self, covariates: Array) -> Array:
        values = _in_units(covariates, self.bounds)
        return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)

    def axes(self, covariates: Array) -> Array:
        """Return coordinates whose distances are about those that the covariates had made."""
        sizes = np.sqrt(np.mean(np.sum(self.slopes[-1] ** 2, axis=2), axis=0))
        return (_in_units(covariates, self.bounds) * sizes).astype(np.float32)


def fit_effects(
    points: Array, covariates: Array, rng: np.random.Generator, workers: Workers
) -> CovariateEffects:
    """Regress the points on samples x covariates, none of which is constant."""
    bounds = _bounds(covariates)
    rows = sample_rows(np.arange(len(points)), _MOST_FITTED, rng)
    points, values = points[rows].astype(np.float64), _in_units(covariates[rows], bounds)
    n_regions = max(int(np.sqrt(len(rows) / _SAMPLES_PER_SQUARED_REGIONS)), 1)
    result, rounds = points, []
    for fineness in _FINENESS:
        n_centres = max(int(fineness * n_regions), 1)
        centres = np.resize(k_means(result, n_centres, rng, workers), (n_regions, points.shape[1]))
        width = _SOFTNESS * squared_distances(result, centres).min(axis=1).mean() + 1e-30
        weights = _weights(result, centres, width)
        means, slopes = _regress(points, values, weights)
        result = points - _effects(weights, values, means, slopes)
        rounds.append((centres, width, means, slopes))
    # A few doublets can bridge a gap, depending on where the regions fall.
    trials = [
        _share_between(_separate_groups(points, n_regions, rng, workers), values) for _ in range(3)
    ]
    tells_types = np.median(trials, axis=0) > _MOST_BETWEEN_TYPES
    tells_types |= _share_between(weights.argmax(axis=1), values) > _MOST_BETWEEN_REGIONS
    centres, widths, means, slopes = map(np.array, zip(*rounds, strict=True))
    return CovariateEffects(bounds, centres, widths, means, slopes, tells_types)


def _bounds(covariates: Array) -> Array:
    bounds = np.quantile(covariates, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
    return np.where(bounds[0] < bounds[1], bounds, [covariates.min(0), covariates.max(0)])


def _in_units(covariates: Array, bounds: Array) -> Array:
    return (np.clip(covariates, *bounds) - bounds[0]) / (bounds[1] - bounds[0] + 1e-300)


def _weights(points: Array, centres: Array, width: float) -> Array:
    squares = squared_distances(points, centres)
    weights = np.exp((squares.min(axis=1, keepdims=True) - squares) / width)
    return weights / weights.sum(axis=1, keepdims=True)


def _regress(points: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return each region's mean values, and its slopes."""
    sizes, variances = weights.sum(axis=0)[:, None] + 1e-30, values.var(axis=0) + 1e-12
    means, slopes = weights.T @ values / sizes, []
    for own, mean in zip(weights.T, means, strict=True):
        weighted = (values - mean).T * own
        moments = weighted @ (values - mean) + np.diag(_RIDGE * variances)
        slopes.append(np.linalg.solve(moments, weighted @ points))
    # Means that differ by chance would leave steps between regions, so they are shrunk (garrote).
    excess = means - values.mean(axis=0)
    chance = _STANDARD_ERRORS**2 * variances / sizes
    return means - excess * chance / np.maximum(excess**2, chance), np.array(slopes)


def _effects(weights: Array, values: Array, means: Array, slopes: Array) -> Array:
    terms = weights[:, :, None] * (values[:, None] - means)
    return terms.reshape(len(weights), -1) @ slopes.reshape(-1, slopes.shape[2])


def _separate_groups(
    points: Array, n_regions: int, rng: np.random.Generator, workers: Workers
) -> Array:
    """Return a code for each sample: regions are joined unless a gap parts them."""
    centres = k_means(points, n_regions, rng, workers)
    regions = np.unique(assign(points, centres, workers), return_inverse=True)[1]
    members = [points[regions == region] for region in range(regions.max() + 1)]
    centres = np.array([own.mean(axis=0) for own in members])
    # Along the line between two centres, in units of its length.
    variances = np.array([(own @ (centres - own.mean(axis=0)).T).var(axis=0) for own in members])
    are_joined = squared_distances(centres, centres) <= _GAP * np.sqrt(
        (variances + variances.T) / 2
    )
    return connected_components(are_joined, directed=False)[1][regions]


def _share_between(groups: Array, values: Array) -> Array:
    """The share of each column's variance between groups, beyond what chance puts there."""
    groups = np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(groups)
    means = np.column_stack([np.bincount(groups, column) / sizes for column in values.T])
    within = ((values - means[groups]) ** 2).sum(axis=0) / max(len(groups) - len(sizes), 1)
    variances = values.var(axis=0, ddof=1)
    return np.where(
        (variances > 0) & (len(sizes) < len(groups)), 1 - within / (variances + 1e-300), 0
    )
