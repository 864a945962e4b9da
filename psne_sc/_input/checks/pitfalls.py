"""Valid input that would quietly spoil a map. Each function returns a warning's text, or None."""

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.runtime.interrupts import interruptible

# An empty droplet has under a thirtieth of a cell's counts, and too few to pass any usual filter.
_DROPLET_SHARE_OF_CELL, _MOST_IN_DROPLET = 1 / 30, 100
_MOSTLY = 0.6  # Above a half, since one of two runs may simply be shallow.
_FEWEST_CELLS = 20  # Fewer deep samples are outliers, not the cells among the droplets.

_SMALLEST_BATCH = 5  # In a smaller batch, a batch effect cannot be told from biology.
_MANY_GROUPS = 20  # Up to here, small groups or numbers (doses, ages) may well be meant as groups.
_LONE_SHARE = 0.1  # A measurement has at least this share of values that occur only once.


@interruptible
def unfiltered(totals: Array) -> str | None:
    """Tell of a matrix in which most samples are empty droplets."""
    totals = np.sort(totals[totals > 0])
    if len(totals) < _FEWEST_CELLS:
        return None
    # The cells may be one barcode in a thousand, but they hold the top quarter of the counts.
    place = np.searchsorted(np.cumsum(totals), 0.75 * totals.sum())
    depth = totals[min(int(place), len(totals) - _FEWEST_CELLS)]
    limit = min(depth * _DROPLET_SHARE_OF_CELL, _MOST_IN_DROPLET)
    n_droplets = int(np.searchsorted(totals, limit))
    if depth < _MOST_IN_DROPLET or n_droplets < _MOSTLY * len(totals):
        return None
    return (
        f"The matrix looks unfiltered: {n_droplets:,} of the {len(totals):,} samples with counts "
        f"have fewer than {np.ceil(limit):.0f}, as empty droplets do, while others have about "
        f"{depth:,.0f}. They will take up most of the result. Keep only the cells, with "
        "`scanpy.pp.filter_cells(adata, min_counts=...)` or your pipeline's filtered matrix."
    )


def unasked_mask(mask: Array) -> str | None:
    """Tell that `var["highly_variable"]` was picked up by itself."""
    if mask.all():
        return None
    return (
        f'Only the {mask.sum():,} of {len(mask):,} genes in `var["highly_variable"]` are used. '
        "p-SNE usually does better when it chooses genes from the counts itself: pass "
        '`mask_var=None` for that, or `mask_var="highly_variable"` to keep the flag.'
    )


def not_batches(batches: pd.Series, codes: Array, label: str) -> str | None:
    """Tell of a column that names samples, or measures them, rather than grouping them."""
    sizes = np.bincount(codes)
    if len(sizes) <= _MANY_GROUPS:
        return None
    are_tiny = np.median(sizes[codes]) < _SMALLEST_BATCH
    is_measured = batches.dtype.kind in "iuf" and (has_fractions(batches) or are_counts(sizes))
    if not are_tiny and not is_measured:
        return None
    return (
        f"{label} has {len(sizes):,} different values in {len(codes):,} samples, so it looks like "
        f"{'a continuous measurement' if is_measured else 'a barcode'}, not like batches. Each "
        "value is taken as a batch, which corrects nothing or removes biology. As `batch_key` or "
        "`batches`, give what groups the samples, such as their donor or run."
    )


def has_fractions(numbers: pd.Series) -> bool:
    """Whether any number that is not missing is not whole."""
    return bool((numbers.dropna() != numbers.dropna().round()).any())


def are_counts(sizes: Array) -> bool:
    """Whether whole numbers that occur this often measure the samples, and do not name groups."""
    return len(sizes) > _MANY_GROUPS and bool(np.mean(sizes == 1) > _LONE_SHARE)
