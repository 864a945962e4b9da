"""Samples that share counts, as after sliding windows, averaging of neighbours or imputation.

Their shared noise is in both halves of the features, where it would pass for a real difference.
They give themselves away by differing less than independent counts can.
"""

import numpy as np

from ..._core.arrays import load_rows
from ..._core.joint.counts import JointCounts
from ..._core.model.counts import Counts
from ..._core.runtime.threads import Workers
from ..._report import about

_MOST_SAMPLES, _FEWEST_SAMPLES, _FEATURES = 1000, 30, 200
_LEAST_VARIANCE = 0.5  # Of Poisson's. Neurons that fire regularly have had 0.7.


def require_own_counts(counts: JointCounts, workers: Workers) -> None:
    """Refuse counts in which each row is too much like the next."""
    for name, part in counts.parts.items():
        if (share := _variance_between_rows(part, workers)) < _LEAST_VARIANCE:
            with about(name):
                raise ValueError(
                    f"Cannot tell: successive samples differ by {share:.0%} of the variance that "
                    "independent counts have. They seem to be smoothed, imputed or counted in "
                    "overlapping windows, and their shared noise would pass for a real difference. "
                    "Pass the raw counts, or `check_values=False` if these are raw."
                )


def _variance_between_rows(counts: Counts, workers: Workers) -> float:
    """Given its sum, a pair's count is binomial. Return the median feature's share of that."""
    totals = counts.survey.totals
    is_original = True if counts.originals is None else counts.originals == np.arange(len(totals))
    rows = np.flatnonzero((totals > 0) & is_original)[:_MOST_SAMPLES]
    features = np.sort(np.argsort(-counts.survey.gene_totals, kind="stable")[:_FEATURES])
    values = load_rows(counts.source.only(features), workers, rows).toarray()
    values = values[:, values.any(axis=0)] * counts.survey.count_scale
    # Presence or absence varies less than a count by nature.
    if len(rows) < _FEWEST_SAMPLES or values.shape[1] < 4 or not np.ptp(values[values > 0]):
        return 1.0
    sums, sizes = values[1:] + values[:-1], totals[rows, None]
    shares = sizes[1:] / (sizes[1:] + sizes[:-1])
    squares = np.sum((values[1:] - sums * shares) ** 2, axis=0)
    return float(np.median(squares / np.sum(sums * shares * (1 - shares), axis=0)))
