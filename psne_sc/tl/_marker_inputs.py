"""The modalities whose genes are ranked."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis import depth
from .._core.arrays import Array
from .._input.options.arguments import AUTO
from .._input.read.containers import MuData
from .._input.read.dataset import Dataset, Part, read
from .._input.read.select import by_modality, select
from .._input.selection import ONLY, Matrix, Selection
from .._results import contents, entries


def read_to_rank(adata: AnnData | MuData, modality_key: str | None) -> Dataset:
    """Without a `modality_key`, the features are told apart as a stored map or graph did."""
    keys = [params.get("modality_key") for params in _stored_params(adata)]
    return read(adata, modality_key or next((k for k in keys if k in adata.var.columns), None))


def select_to_rank(adata: AnnData | MuData, data: Dataset, asked: Mapping[str, Any]) -> Selection:
    """Select every modality but hashtags and the like. Flags are never picked up unasked."""
    own = by_modality(data, {"mask_var": asked["mask_var"]})
    masks = {name: None if o["mask_var"] is AUTO else o["mask_var"] for name, o in own.items()}
    # A map may have left one out for being tags or no counts, or just to see the others alone.
    weights = [params.get("modality_weights", {}) for params in _stored_params(adata)]
    omitted = [name for name in data.parts if any(each.get(name) == 0 for each in weights)]
    return select(data, {**asked, "mask_var": masks.get(ONLY, masks)}, omitted)


def gene_names(matrices: list[Matrix], has_prefixes: bool) -> pd.Index:
    """In a MuData, a name that two modalities share is written as muon reads it: "rna:CD4"."""
    each = [matrix.gene_names[matrix.used] for matrix in matrices]
    if has_prefixes:
        distinct = pd.Index(np.concatenate([names.unique() for names in each]))
        each = [
            names.where(~names.isin(distinct[distinct.duplicated()]), f"{matrix.name}:" + names)
            for matrix, names in zip(matrices, each, strict=True)
        ]
    return each[0].append(each[1:])


def maps_lost_genes(adata: AnnData | MuData, part: Part, genes: pd.Index) -> bool:
    """Whether a map shows that most of a modality's genes were dropped since it was made."""
    for holder, name in [(adata, part.name), *[(part.holder, ONLY)] * (part.holder is not adata)]:
        for key in entries.maps_in(holder):
            with suppress(KeyError, ValueError):  # Not every map has these genes, or any.
                mask_var = entries.read_entry(holder, key, modality=name)["params"].get("mask_var")
                mapped = contents.read_genes(holder, key, modality=name)
                if depth.are_mostly_gone(mapped, mask_var, genes):
                    return True
    return False


def imputed_in_stored(adata: AnnData | MuData, modality: str) -> Array | None:
    """Return the cells in which a stored map or graph found a modality missing or failed."""
    keys = [key for key, entry in adata.uns.items() if entries.is_readable(entry)]
    marks = (contents.read_imputed(adata, key).get(modality) for key in keys)
    return next((each for each in marks if each is not None), None)


def _stored_params(adata: AnnData | MuData) -> list[Mapping[str, Any]]:
    stored = (entry for entry in adata.uns.values() if entries.is_readable(entry))
    return [entry["params"] for entry in stored if entries.kind_of(entry) in ("map", "graph")]
