"""Checked counts with all that is known of each sample, and their pooling in time or space."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, CountSource, Samples, run_once
from ..graph.neighbors import NO_OVERLAPS, Overlaps
from ..options import RateOptions
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .modality import Modality
from .smoothing import choose_smoothing, totals_are_signal
from .survey import Survey
from .windows import RADIUS, Places, PooledCounts, window_sizes

MOST_IN_WINDOW = 5000  # Time and memory grow with it, and so wide a window is most likely a slip.


@dataclass(frozen=True)
class Pooling:
    """The windows over which counts were summed."""

    width: float
    places: Array  # In windows' radii.
    most_in_window: int
    n_smooth_factors: int  # The directions in which neighbours covary.


@dataclass(frozen=True)
class Counts:
    """What was measured, and what is known of each sample whatever the modality."""

    modality: Modality
    batches: Array | None = None  # Samples x columns, as codes from 0.
    labels: Array | None = None  # Codes from 0, and -1 where unknown.
    originals: Array | None = None  # If there are copies: the row that each sample repeats.
    pooling: Pooling | None = None
    covariates: Array | None = None  # Samples x columns.

    @property
    def source(self) -> CountSource:
        return self.modality.source

    @property
    def survey(self) -> Survey:
        return self.modality.survey

    @property
    def sizes(self) -> Array:
        return self.modality.sizes

    @property
    def samples(self) -> Samples:
        return self.modality.samples

    def without_copies(self, workers: Workers) -> tuple["Counts", Array]:
        """Return the originals alone, and the row among them of each sample's original."""
        assert self.originals is not None
        rows, inverse = np.unique(self.originals, return_inverse=True)
        labels = self.labels
        if labels is not None:  # Any one of the copies may be the labelled one.
            labels = np.full(len(rows), -1, labels.dtype)
            np.maximum.at(labels, inverse, np.asarray(self.labels))
        return replace(self.of_rows(rows, workers), labels=labels), inverse

    def of_rows(self, rows: Array, workers: Workers) -> "Counts":
        """Return these ascending rows, as if there were no others."""
        columns = self.batches, self.labels, self.covariates
        batches, labels, covariates = (None if each is None else each[rows] for each in columns)
        if batches is not None:  # A batch may have none of them.
            batches = np.column_stack([np.unique(c, False, True)[1] for c in batches.T])
        return Counts(self.modality.of_rows(rows, workers), batches, labels, covariates=covariates)

    def overlaps(self, k: int, rows: slice | Array) -> Overlaps:
        """Who among these rows may not be whose neighbour, if that leaves k to choose from."""
        if self.pooling and self.pooling.most_in_window + k <= len(self.sizes[rows]):
            return Overlaps(self.pooling.places[rows], self.pooling.most_in_window)
        return NO_OVERLAPS


@interruptible
def smoothed(
    counts: Counts, places: Places, may_drop_sizes: bool, options: RateOptions, workers: Workers
) -> Counts:
    """Pool the counts as far as neighbours predict each other, which may be not at all."""
    if options.smooth_width == 0:
        return counts
    modality, seed = counts.modality, options.random_state
    if may_drop_sizes and places.coordinates.shape[1] == 1:
        task = partial(totals_are_signal, places, modality.survey.totals, seed)
        if run_once(modality.source, task, workers, "choosing a width"):
            modality = modality.without_sizes(workers)
    source = modality.source.only(modality.features(options.n_top_genes))
    width, n_smooth = choose_smoothing(
        source, places, modality.sizes, options.smooth_width, seed, workers
    )
    if not width:
        return counts
    return pooled(replace(counts, modality=modality), places, width, workers, n_smooth)


@interruptible
def pooled(
    counts: Counts, places: Places, width: float, workers: Workers, n_smooth_factors: int = 0
) -> Counts:
    """Pool the counts at a width. At 0 they stay as they are."""
    if not width:
        return counts
    points = places.in_units(width)
    tree = KDTree(points)
    if (n_pooled := window_sizes(tree, np.ones(1))[0]) > MOST_IN_WINDOW:
        raise ValueError(
            f"At a width of {width:g}, a sample would be pooled with {n_pooled:,.0f} others, and "
            f"the limit is {MOST_IN_WINDOW:,}. Give a smaller `smooth_width`, in the unit of "
            "`smooth_over`, count in longer bins, or part trials and sections by `smooth_within`."
        )
    entries_per_row = max(counts.survey.n_nonzero / len(points), 1)
    source = PooledCounts(counts.source, tree, entries_per_row)
    sums, most = source.pool(np.column_stack([counts.survey.totals, counts.sizes]), workers)
    covariates = counts.covariates
    if covariates is not None:  # Pooled counts show the mean effect in their window.
        weights = counts.sizes[:, None] + 1e-9
        weighted = source.pool(np.hstack([weights, weights * covariates]), workers)[0]
        covariates = weighted[:, 1:] / weighted[:, :1]
    return replace(
        counts,
        covariates=covariates,
        modality=replace(counts.modality, pooled=Samples(source, sums[:, 0], sums[:, 1])),
        originals=None,  # Copies in different windows are no longer equal.
        pooling=Pooling(width, points / RADIUS, most, n_smooth_factors),
    )
