"""What each covariate is: of no effect, spoilt by glitches, a measure of depth, or of cell type."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .arrays import Array, combined_codes
from .kmeans import averaging, squared_distances
from .transfer.clusters import batch_members

# Tukey's fences, in interquartile ranges. A closer one is taken if the covariate then explains
# clearly more: a glitch has no effect on the counts, and a true tail has.
_FENCES, _CLEARLY_MORE = (np.inf, 24, 6, 1.5), 1.1
_BEYOND_CHANCE = 6.0  # In standard deviations. A sum of squares has a long tail.
# Rank correlations with the sizes. A count, such as that of the genes detected, needs less than
# other numbers do, since a strong program can change the totals too.
_LIKE_DEPTH, _COUNT_LIKE_DEPTH = 0.995, 0.7
# The distance between two groups in standard deviations. Pieces of a continuum reach 3.5 at most.
_GAP = 5.0
# Of a covariate's variance: between distinct types, and between regions after the correction.
_MOST_BETWEEN_TYPES, _MOST_BETWEEN_REGIONS = 0.5, 0.1


def in_units(covariates: Array, bounds: Array) -> Array:
    """Return the values from 0 at the lower bounds to 1 at the upper ones."""
    return (np.clip(covariates, *bounds) - bounds[0]) / (bounds[1] - bounds[0] + 1e-300)


def screened(
    points: Array, covariates: Array, batches: Array, regions: Array
) -> tuple[Array, Array]:
    """Return each covariate's bounds, and whether it has an effect overall or within regions.

    Slopes that are fitted to a covariate without an effect would only add noise.
    """
    candidates = np.stack([_bounds(column) for column in covariates.T], axis=2)
    values = np.hstack([in_units(covariates, bounds) for bounds in candidates])
    tests = [_explained(points, values, batches, each) for each in (0 * regions, regions)]
    explained, chance = np.stack(tests, axis=1).reshape(2, 2, len(_FENCES), -1)
    gains = explained.sum(axis=0) * (explained > _BEYOND_CHANCE * chance).any(axis=0)
    widest = (_CLEARLY_MORE * gains >= gains.max(axis=0)).argmax(axis=0)
    return candidates[widest, :, np.arange(len(widest))].T, gains.max(axis=0) > 0


def _bounds(column: Array) -> Array:
    """The range within each fence. A code for missing values counts once, however common."""
    distinct = np.unique(column)
    low, high = np.quantile(distinct, 0.25, method="lower"), np.quantile(distinct, 0.75)
    beyond = np.maximum(low - distinct, distinct - high) / (high - low or 1)
    return np.array([distinct[beyond <= fence][[0, -1]] for fence in _FENCES])


def _explained(points: Array, values: Array, batches: Array, regions: Array) -> tuple[Array, Array]:
    """The sum of squares beyond chance that each column explains, and its standard error."""
    groups = combined_codes(np.column_stack([batches, regions]))
    points, values = _centred(points, groups), _centred(values, groups)
    # Centring takes a degree of freedom from each group, which matters where batches are small.
    sizes = np.bincount(groups)[groups]
    squares = (points**2).sum(axis=1) * sizes / np.maximum(sizes - 1, 1)
    explained, variance = np.zeros(values.shape[1]), 0.0
    for rows in batch_members(regions):
        own, spreads = points[rows], (values[rows] ** 2).sum(axis=0) + 1e-9
        by_chance = squares[rows] @ values[rows] ** 2
        explained += (((values[rows].T @ own) ** 2).sum(axis=1) - by_chance) / spreads
        variance += 2 * ((own.T @ own / (np.sum(1 - 1 / sizes[rows]) + 1e-9)) ** 2).sum()
    return explained, np.full(len(explained), np.sqrt(variance))


def follows_depth(covariates: Array, sizes: Array, batches: Array) -> Array:
    """Mark the covariates that measure depth: they rank a batch's samples as the sizes do."""
    columns = np.column_stack([sizes, covariates]).T
    ranks = np.column_stack([np.searchsorted(np.sort(each), each) for each in columns])
    centred = _centred(ranks, batches)
    centred /= np.linalg.norm(centred, axis=0) + 1e-9
    forms = np.array([covariates, np.expm1(np.minimum(covariates, 20))])  # Scanpy stores both.
    is_count = (np.abs(forms - forms.round()) < 0.05).mean(axis=1).max(axis=0) > 0.9
    is_count &= forms.min(axis=1).max(axis=0) > 1  # Grades and flags start at 0 or 1.
    return centred[:, 0] @ centred[:, 1:] > np.where(is_count, _COUNT_LIKE_DEPTH, _LIKE_DEPTH)


def tells_types(
    points: Array, values: Array, batches: Array, cuts: list[Array], corrected_regions: Array
) -> Array:
    """Mark the covariates that differ much between the types of a batch.

    A few doublets can bridge a gap, so the points come with several `cuts` into regions.
    """
    values = _centred(values, batches)
    shares = [_share_between(_separate_groups(points, regions), values) for regions in cuts]
    is_left = _share_between(corrected_regions, values) > _MOST_BETWEEN_REGIONS
    return is_left | (np.median(shares, axis=0) > _MOST_BETWEEN_TYPES)


def _centred(values: Array, groups: Array) -> Array:
    members = averaging(groups).astype(bool)  # Its shares are float32, which leaves a remainder.
    return values - (members @ values / np.bincount(groups)[:, None])[groups]


def _separate_groups(points: Array, regions: Array) -> Array:
    """Return a code for each sample: regions are joined unless a gap parts them."""
    regions = np.unique(regions, return_inverse=True)[1]
    members = [points[rows] for rows in batch_members(regions)]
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
    if not (n_free := len(groups) - groups.max() - 1):
        return np.zeros(values.shape[1])
    within = (_centred(values, groups) ** 2).sum(axis=0) / n_free
    return 1 - (within + 1e-20) / (values.var(axis=0, ddof=1) + 1e-20)
