"""Checked counts with all that is known of each sample, and their pooling in time or space."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, CountSource, Samples
from ..graph.neighbors import NO_OVERLAPS, Overlaps
from ..options import RateOptions
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .features import select_genes
from .smoothing import choose_smoothing
from .survey import Survey
from .windows import RADIUS, Places, PooledCounts, window_sizes

MOST_IN_WINDOW = 5000


@dataclass(frozen=True)
class Pooling:
    """The samples after each has drawn on its neighbours."""

    samples: Samples
    width: float
    places: Array  # In windows' radii.
    most_in_window: int
    n_smooth_factors: int


@dataclass(frozen=True)
class Counts:
    """Checked counts, and what is known of each sample."""

    source: CountSource
    survey: Survey
    sizes: Array
    batches: Array | None = None  # Samples x columns, as codes from 0.
    labels: Array | None = None  # Codes from 0, and -1 where unknown.
    pooling: Pooling | None = None

    @property
    def samples(self) -> Samples:
        if self.pooling:
            return self.pooling.samples
        return Samples(self.source, self.survey.totals, self.sizes)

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
    genes = select_genes(counts.survey, counts.sizes, options.n_top_genes)
    is_time = places.coordinates.shape[1] == 1
    found = choose_smoothing(
        counts.source.only(genes),
        places,
        counts.sizes,
        counts.survey.totals if may_drop_sizes and is_time else None,
        options.smooth_width,
        options.random_state,
        workers,
    )
    if found.totals_are_signal:
        counts = replace(counts, sizes=np.ones(len(counts.sizes)))
    return pooled(counts, places, found.width, workers, found.n_smooth_factors)


@interruptible
def pooled(
    counts: Counts, places: Places, width: float, workers: Workers, n_smooth_factors: int = 0
) -> Counts:
    """Pool the counts at a width. At 0 they stay as they are."""
    if not width:
        return counts
    points = places.in_units(width)
    tree = KDTree(points)
    if (held := window_sizes(tree, np.ones(1))[0]) > MOST_IN_WINDOW:
        raise ValueError(
            f"At a width of {width:g}, a sample would be pooled with {held:,.0f} others, and the "
            f"limit is {MOST_IN_WINDOW:,}. Give a smaller `smooth_width`, in the unit of "
            "`smooth_over`, count in longer bins, or part trials and sections by `smooth_within`."
        )
    entries_per_row = max(counts.survey.n_nonzero / len(points), 1)
    source = PooledCounts(counts.source, tree, entries_per_row)
    sums, most = source.pool(np.column_stack([counts.survey.totals, counts.sizes]), workers)
    samples = Samples(source, sums[:, 0], sums[:, 1])
    return replace(counts, pooling=Pooling(samples, width, points / RADIUS, most, n_smooth_factors))
