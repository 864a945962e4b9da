"""Each sample's depth, for the calls that tell of single genes.

The total of a few genes, or of the variable ones, differs by cell type. As a depth, it would hide
their own differences and tilt a flat gene.
"""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.model.counts import Counts
from ..._report import say, warn
from ..read.columns import obs_column
from .counts import Selection
from .features import type_columns
from .matching import GeneSet

FEW_GENES = 100
_HANDFUL = 10
_SMALL_SHARE = 0.1
_TILT = 1.5  # The factor by which a wrong depth may move a fold, before that is told.
_TOTAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")  # As scanpy and Seurat name them.


def picks_genes(mask_var: Any, mask: Array) -> bool:
    """Whether a mask picks genes of interest, rather than leaving out what is not to be counted."""
    is_variable = isinstance(mask_var, str) and mask_var == "highly_variable"
    return is_variable or bool(mask.mean() < _SMALL_SHARE)


def of_same_type(var: Any, mask: Array) -> Array:
    """Widen a mask to all features of its kinds of measurement, such as genes or antibodies."""
    is_same = np.ones(len(mask), bool)
    for name in type_columns(var) if mask.any() else ():
        types = pd.factorize(np.asarray(var[name], object))[0]
        is_same &= np.isin(types, types[mask])
    return is_same


def are_mostly_gone(mapped: GeneSet, mask_var: Any, left: pd.Index) -> bool:
    """Whether the genes `left` are too little of those that a map was made from to give depths."""
    if len(left) >= len(mapped.names):
        return False
    is_left, is_minority = mapped.names.isin(left), 2 * len(left) < len(mapped.names)
    if not is_left.any() or (is_minority and len(left) < FEW_GENES):  # Renamed, or few.
        return is_minority
    # A map keeps the totals only of the genes that it used.
    if picks_genes(mask_var, mapped.used) and not mapped.used.all():
        return bool(is_left[~mapped.used].mean() < _SMALL_SHARE)
    return bool(2 * mapped.totals[is_left[mapped.used]].sum() < mapped.totals.sum())


def recorded_totals(adata: AnnData, totals: Array) -> tuple[str, Array] | None:
    """Find a column of `obs` that holds the totals from before most counts were dropped."""
    for name in filter(adata.obs.columns.__contains__, _TOTAL_COLUMNS):
        if (column := obs_column(adata, "size_factors", name)).dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            are_counts = np.all(values == values.round()) and np.ptp(values) > 0
            if are_counts and np.all(values >= totals) and values.sum() > _TILT * totals.sum():
                return name, values
    return None


def sizes_for_groups(
    adata: AnnData, selection: Selection, counts: Counts, groups: Array, maps_lost_genes: bool
) -> tuple[str, Array]:
    """Return the default `size_factors` and their values, having told if they may bend folds.

    A column alone does not prove that genes were dropped: the counts may have been thinned.
    """
    totals, by_gene = counts.survey.totals, counts.survey.gene_totals
    is_few = len(by_gene) < FEW_GENES
    raw_has_more = adata.raw is not None and adata.raw.n_vars > 2 * len(selection.gene_names)
    problem = f"Depth is taken from the totals of only {len(by_gene):,} genes"
    if selection.used.all() and (recorded := recorded_totals(adata, totals)):
        if maps_lost_genes or raw_has_more:
            say(f"    most genes were dropped, so depth is taken from obs[{recorded[0]!r}]")
            return recorded
        if (tilt := _tilt(totals, recorded[1], groups)) > _TILT:
            warn(
                f"{problem}. Their share of `obs[{recorded[0]!r}]` differs between the groups, "
                f"which moves folds by a factor of up to {tilt:.1f}. Pass "
                f"`size_factors={recorded[0]!r}`, or 'totals' to keep these."
            )
    elif (
        maps_lost_genes
        or len(by_gene) <= _HANDFUL
        or (is_few and (raw_has_more or 2 * by_gene.max() > by_gene.sum()))
    ):
        warn(
            f"{problem}, so a rise in some looks like a fall in the others. Pass the object with "
            "all genes, or as `size_factors` a column of `obs` with the whole totals, False for "
            "no depth, or 'totals' to keep these."
        )
    return "totals", totals


def _tilt(part: Array, whole: Array, groups: Array) -> float:
    """The largest factor by which a group's share of its whole totals differs from the others'."""
    is_large = np.bincount(groups) >= _HANDFUL
    own = np.array([np.bincount(groups, values)[is_large] for values in (part, whole)])
    ratios = (own + 1) / (np.array([[part.sum()], [whole.sum()]]) - own + 1)
    return float(np.exp(np.abs(np.log(ratios[0] / ratios[1])).max(initial=0)))
