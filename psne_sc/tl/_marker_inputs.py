"""The matrix, or the modalities, whose genes are ranked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._input.checks import depth
from .._input.checks.counts import Selection
from .._input.options.arguments import AUTO
from .._input.read.containers import MuData
from .._input.read.dataset import by_modality, parts_of
from .._input.read.grouping import Grouping
from .._input.read.modalities import JointSelection, distinct_warnings, select_any
from .._results import entries


@dataclass(frozen=True)
class Matrix:
    """One matrix or modality whose genes are ranked. Its selection is of those that give depth."""

    holder: AnnData
    asked: dict[str, Any]
    selection: Selection
    is_ranked: Array
    compared: Grouping


def selected(
    holder: AnnData, asked: dict[str, Any], read: Callable[[Any], Selection], compared: Grouping
) -> Matrix:
    selection = read(asked)
    is_ranked = selection.used
    if selection.sizes is None and depth.picks_genes(asked["mask_var"], is_ranked):
        var = holder.raw.var if asked["use_raw"] else holder.var
        is_counted = None if selection.modality else depth.of_same_type(var, is_ranked)
        selection = replace(selection, mask=is_counted)
    return Matrix(holder, asked, selection, is_ranked, compared)


def modalities_to_rank(
    adata: AnnData | MuData, modality_key: str | None, asked: dict[str, Any]
) -> JointSelection | None:
    """Those that a stored map or graph tells apart are told apart, and those it omits omitted."""
    stored = (entry["params"] for entry in adata.uns.values() if entries.is_readable(entry))
    params: Mapping[str, Any] = next((each for each in stored if "modality_weights" in each), {})
    if modality_key is None and params.get("modality_key") in adata.var.columns:
        modality_key = params["modality_key"]
    if (parts := parts_of(adata, modality_key)) is None:
        return None
    weights = params.get("modality_weights", {})
    omitted = {name: 0 for name in parts if weights.get(name) == 0}
    # Flags are never picked up by themselves.
    masks = by_modality(adata, parts, {"mask_var": asked["mask_var"]})
    own = {name: each["mask_var"] for name, each in masks.items()}
    asked = asked | {"mask_var": {name: None if m is AUTO else m for name, m in own.items()}}
    selection = select_any(
        adata, asked | {"modality_key": modality_key, "modality_weights": omitted}
    )
    assert isinstance(selection, JointSelection)
    return replace(selection, selections=distinct_warnings(selection))


def of_modality(joint: JointSelection, name: str, compared: Grouping) -> Matrix:
    part, asked = joint.parts[name], joint.asked[name]
    if part.type_key is not None and asked["size_factors"] is AUTO:
        asked["size_factors"] = "totals"  # Those in `obs` are of the whole matrix.
    own = replace(compared, codes=compared.codes[part.samples])
    return selected(part.holder, asked, lambda _: joint.selections[name], own)


def gene_names(matrices: list[Matrix], has_prefixes: bool) -> pd.Index:
    """In a MuData, a name that two modalities share is written as muon reads it: "rna:CD4"."""
    each = [matrix.selection.gene_names[matrix.is_ranked] for matrix in matrices]
    if has_prefixes:
        distinct = pd.Index(np.concatenate([names.unique() for names in each]))
        each = [
            names.where(
                ~names.isin(distinct[distinct.duplicated()]), f"{m.selection.modality}:" + names
            )
            for m, names in zip(matrices, each, strict=True)
        ]
    return each[0].append(each[1:])
