"""How much of an abundant feature's variance the other features predict.

Such a feature helps to choose its samples' neighbours, so they agree with it even if it is noise.
The other features share none of its noise, so a pattern that they predict is real.
"""

import numpy as np

from ..arrays import Array, load_rows, sample_rows
from ..model.counts import Counts
from ..runtime.threads import Workers

_MOST_FEATURES = 100  # Any other has under 1% of the counts, and little say in the neighbours.
_MOST_SAMPLES, _SAMPLES_PER_FEATURE = 3000, 5
_STANDARD_ERRORS = 3


def confirmed_shares(
    counts: Counts,
    is_counted: Array,
    genes: Array,
    batches: Array | None,
    other_modalities: Array,
    workers: Workers,
) -> Array:
    """Return a share from 0 to 1 for each column in `genes`, beyond depth, batches and chance.

    The most abundant of the features that `is_counted` marks predict each other's logs, together
    with the samples' points in `other_modalities`.
    """
    has_counts = np.flatnonzero(counts.survey.totals > 0)
    rows = sample_rows(has_counts, _MOST_SAMPLES, np.random.default_rng(0))
    candidates = np.flatnonzero(is_counted)
    by_abundance = candidates[np.argsort(-counts.survey.gene_totals[candidates], kind="stable")]
    abundant = np.sort(by_abundance[: min(_MOST_FEATURES, len(rows) // _SAMPLES_PER_FEATURE)])
    shares, asked = np.zeros(len(genes)), np.flatnonzero(np.isin(genes, abundant))
    if len(abundant) < 2 or not len(asked):
        return shares
    values = load_rows(counts.source.only(abundant), workers, rows).toarray().astype(float)
    codes = np.zeros(len(rows), int) if batches is None else batches[rows]
    for position in asked:
        is_own = abundant == genes[position]
        own, others = np.log1p(values[:, is_own][:, 0]), np.log1p(values[:, ~is_own])
        # Depth must not come from the feature itself, or the others would give its share away.
        depths = np.column_stack([others.mean(axis=1), np.log1p(values[:, ~is_own].sum(axis=1))])
        depths = np.hstack([depths, depths**2])
        predictors = np.hstack([depths, others, other_modalities[rows]])
        shares[position] = _partial_r2(own, depths, predictors, codes)
    return shares


def _partial_r2(values: Array, known: Array, predictors: Array, batches: Array) -> float:
    """Return what `predictors` explain of the variance that `known` leaves, less chance's part."""
    before, after = (_residual_squares(values, design, batches) for design in (known, predictors))
    n_free = len(values) - known.shape[1] - len(np.unique(batches))
    n_added = predictors.shape[1] - known.shape[1]
    chance = (n_added + _STANDARD_ERRORS * np.sqrt(2 * n_added)) / max(n_free, 1)
    if chance >= 1 or before < 1e-9:
        return 0.0
    return max(1 - after / before / (1 - chance), 0.0)


def _residual_squares(values: Array, design: Array, batches: Array) -> float:
    """Fit by least squares, with an intercept for each batch."""
    table = np.column_stack([design, values])
    sums = np.zeros((batches.max() + 1, table.shape[1]))
    np.add.at(sums, batches, table)
    table -= sums[batches] / np.bincount(batches)[batches, None]
    slopes = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return float(np.sum((table[:, -1] - table[:, :-1] @ slopes) ** 2))
