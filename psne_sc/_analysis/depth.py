"""One rule for a sample's depth, in every modality and every call that tells of single genes.

Depth is the total of the features that are counted. A mask that only leaves some out, such as
spike-ins, says which those are. A mask that picks genes of interest does not: the total of a few
genes, or of the variable ones, differs by cell type, and would tilt a flat gene.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.model.counts import Counts
from .._core.runtime.threads import Workers
from .._input.checks.counts import valid_counts
from .._input.checks.features import are_biotypes
from .._input.checks.matching import GeneSet
from .._input.options.arguments import AUTO
from .._input.read.dataset import Part
from .._input.read.matrix import FLAGS, flags_of, of_part
from .._input.read.names import spelt_like
from .._input.selection import ONLY, Matrix, SampleColumns
from .._report import say, warn

_FEW_GENES, _HANDFUL = 100, 10
_SMALL_SHARE = 0.1
_TILT = 1.5  # The factor by which a wrong depth may move a fold, before that is told.
_TOTAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")  # As scanpy and Seurat name them.


def counted(part: Part, matrix: Matrix, mask: Array, mask_var: Any) -> Matrix:
    """Return the matrix with the features that give depth as its mask, given a call's `mask`."""
    use_raw = matrix.options.get("use_raw")
    flags = flags_of(part, use_raw)
    if _picks_genes(mask_var, mask) or (flags is not None and np.array_equal(mask, flags)):
        # All features of the same kinds of measurement count, such as genes but not antibodies.
        picked, mask = mask, np.ones(len(mask), bool)
        for column in part.feature_types(use_raw) if picked.any() else ():
            types, names = pd.factorize(np.asarray(column, object))
            mask &= are_biotypes(names) | np.isin(types, types[picked])
    return replace(matrix, mask=mask)


def counted_as_mapped(part: Part, matrix: Matrix, mapped: GeneSet, mask_var: Any) -> Matrix:
    """Likewise given a map's genes, of which some may have been dropped or renamed since."""
    genes = spelt_like(mapped.names, matrix.gene_names)
    is_renamed = len(genes) == len(mapped.names) and not genes.isin(mapped.names).all()
    is_in_place = is_renamed or genes.equals(mapped.names)
    mask = mapped.used if is_in_place else ~genes.isin(mapped.names[~mapped.used])
    return counted(part, matrix, mask, FLAGS if _picks_genes(mask_var, mapped.used) else None)


def without_depth_if_small(matrix: Matrix) -> Matrix:
    """The total of a modality's handful of features is signal: CD3 and CD4 rise together."""
    is_left_out = matrix.options.get("size_factors", AUTO) is AUTO
    if matrix.name == ONLY or not is_left_out or matrix.used.sum() >= _HANDFUL:
        return matrix
    options = {**matrix.options, "size_factors": False}
    return replace(matrix, sizes=np.ones(len(matrix.samples)), options=options)


def are_mostly_gone(mapped: GeneSet, mask_var: Any, left: pd.Index) -> bool:
    """Whether the genes `left` are too little of those that a map was made from to give depths."""
    if len(left) >= len(mapped.names):
        return False
    is_left = mapped.names.isin(spelt_like(mapped.names, left))
    is_minority = 2 * len(left) < len(mapped.names)
    if not is_left.any() or (is_minority and len(left) < _FEW_GENES):  # Names cannot tell.
        return is_minority
    # A map keeps the totals only of the genes that it used.
    if _picks_genes(mask_var, mapped.used) and not mapped.used.all():
        return bool(is_left[~mapped.used].mean() < _SMALL_SHARE)
    return bool(2 * mapped.totals[is_left[mapped.used]].sum() < mapped.totals.sum())


def whole_totals(
    part: Part, matrix: Matrix, mapped: GeneSet, mask_var: Any, totals: Array, workers: Workers
) -> Array:
    """Return the `totals`, or those from before most of a map's genes were dropped."""
    if not are_mostly_gone(mapped, mask_var, matrix.gene_names):
        return totals
    if part.holder.raw is not None and not are_mostly_gone(mapped, mask_var, part.features(True)):
        with suppress(ValueError):  # `raw` may not hold counts.
            in_raw = of_part(part, {"use_raw": True}, SampleColumns())
            in_raw = counted_as_mapped(part, in_raw, mapped, mask_var)
            found = valid_counts(in_raw, False, workers).survey
            if not found.fractional.any():
                return found.totals
    if recorded := _recorded_totals(part, totals):
        # The column must not count what the map left out, such as antibodies.
        is_of_all = mapped.used.all() or _picks_genes(mask_var, mapped.used)
        if is_of_all or recorded[1].sum() <= 1.05 * mapped.totals.sum():
            return recorded[1]
    if matrix.sizes is None:
        problem = (
            f"Only {len(matrix.gene_names):,} of the map's {len(mapped.names):,} genes are left in "
            f"{matrix.label}. Their total is not a cell's depth, and would bend the rates. Pass "
            "the object with all genes, or store the totals before dropping any: "
            f"`{part.code}.obs['total_counts'] = np.ravel(counts.sum(axis=1))`."
        )
        if len(matrix.gene_names) < _FEW_GENES:
            raise ValueError(problem)
        warn(problem)
    return totals


def _picks_genes(mask_var: Any, mask: Array) -> bool:
    """Whether a mask picks genes of interest: the variable ones, or fewer than half."""
    return (isinstance(mask_var, str) and mask_var == FLAGS) or bool(mask.mean() < 0.5)


def _recorded_totals(part: Part, totals: Array) -> tuple[str, Array] | None:
    """Find a column of `obs` that holds the totals from before most counts were dropped."""
    if part.type_key is not None:  # Such a column would be of all modalities together.
        return None
    for name in filter(part.holder.obs.columns.__contains__, _TOTAL_COLUMNS):
        if (column := part.sample_column("size_factors", name)).dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            are_counts = np.all(values == values.round()) and np.ptp(values) > 0
            if are_counts and np.all(values >= totals) and values.sum() > _TILT * totals.sum():
                return name, values
    return None


def sizes_for_groups(
    part: Part, matrix: Matrix, counts: Counts, groups: Array, maps_lost_genes: bool
) -> tuple[str, Array]:
    """Return the default `size_factors` and their values, having told if they may bend folds.

    A column alone does not prove that genes were dropped: the counts may have been thinned.
    """
    totals, by_gene = counts.survey.totals, counts.survey.gene_totals
    is_few = len(by_gene) < _FEW_GENES
    # Beside other modalities, so few features are a panel, and not what is left of more.
    is_narrow = len(by_gene) <= _HANDFUL or (is_few and 2 * by_gene.max() > by_gene.sum())
    raw_has_more = len(part.features(True)) > 2 * len(matrix.gene_names)
    problem = f"Depth is taken from the totals of only {len(by_gene):,} genes"
    if matrix.used.all() and (recorded := _recorded_totals(part, totals)):
        if maps_lost_genes or raw_has_more:
            say(f"    most genes were dropped, so depth is taken from obs[{recorded[0]!r}]")
            return recorded
        if (tilt := _tilt(totals, recorded[1], groups)) > _TILT:
            warn(
                f"{problem}. Their share of `obs[{recorded[0]!r}]` differs between the groups, "
                f"which moves folds by a factor of up to {tilt:.1f}. Pass "
                f"`size_factors={recorded[0]!r}`, or 'totals' to keep these."
            )
    elif maps_lost_genes or (is_few and raw_has_more) or (matrix.name == ONLY and is_narrow):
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
