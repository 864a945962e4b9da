"""The options that point a new fit at the counts from which a stored result was made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.model.windows import Places
from .._input.arguments import AUTO
from .._input.columns import places_of
from .._report import warn
from .entries import Entry

_BY_SAMPLE = "size_factors", "batch_key", "covariates", "labels_key", "smooth_over", "smooth_within"


def counts_of(adata: AnnData, key: str) -> dict[str, Any]:
    """Return the `layer`, `use_raw` and `check_values` of the entry under `key`."""
    params = adata.uns[key]["params"]
    layer, use_raw = params.get("layer"), bool(params.get("use_raw", False))
    if (layer is not None and layer not in adata.layers) or (use_raw and adata.raw is None):
        place = "`adata.raw`" if use_raw else f"`adata.layers[{layer!r}]`"
        warn(f"{key!r} was made from {place}, which is gone. Counts are read from `adata.X`.")
        return {}
    found = {"layer": layer, "use_raw": use_raw}
    return found if params.get("check_values", True) else found | {"check_values": False}


def mask_of(adata: AnnData, key: str, use_raw: bool) -> Any:
    """Return the `mask_var` that picks the genes of the entry under `key`, as they now lie."""
    entry = adata.uns[key]
    column = entry["params"].get("mask_var")
    if column is None:
        return None
    var = adata.raw.var if use_raw and adata.raw is not None else adata.var
    # The stored names come first: the column may have been dropped, or computed anew.
    if (mask := _stored_mask(entry, pd.Index(var.index))) is not None:
        return mask
    return column if column in var.columns else AUTO


def columns_of(adata: AnnData, key: str) -> dict[str, Any]:
    """Return the options of the entry under `key` that tell of each sample."""
    params, found = adata.uns[key]["params"], {}
    for option in _BY_SAMPLE:
        value = params.get(option)
        if np.ndim(value):
            value = listed(value)
        if isinstance(value, bool | np.bool_):
            found[option] = bool(value)
        elif value == "totals" and option == "size_factors":
            continue
        elif has_columns(adata, value) or (option == "smooth_over" and _in_obsm(adata, value)):
            found[option] = value
        elif value is not None:
            warn(
                f"{key!r} was made with `{option}={value!r}`, which is not in `adata.obs`. The "
                f"rates are fitted without it; pass `{option}` to name another column."
            )
    if "smooth_over" in found:
        return found | {"smooth_width": params.get("smooth_width")}
    return found | {"smooth_within": None}


def smoothed_places(adata: AnnData, params: Mapping[str, Any], name: str) -> Places | None:
    """Return where the samples of a smoothed result lie, unless those columns are gone."""
    if not params.get("smoothed"):
        return None
    options = ["smooth_over", "smooth_within"]
    options += ["batch_key"] * has_columns(adata, params.get("batch_key"))
    try:
        return places_of(adata, {option: params.get(option) for option in options}, name)
    except ValueError:
        return None


def has_columns(adata: AnnData, names: Any) -> bool:
    """Whether `obs` has the column, or all the columns, that an option of `params` names."""
    return all(name in adata.obs.columns for name in listed(names))


def listed(value: Any) -> list[Any]:
    """Return an option of `params` as a list. A file gives a list of columns back as an array."""
    return list(np.atleast_1d(value).tolist())


def _in_obsm(adata: AnnData, names: Any) -> bool:
    return len(listed(names)) == 1 and listed(names)[0] in adata.obsm


def _stored_mask(entry: Entry, genes: pd.Index) -> Any:
    try:
        names, used = (np.asarray(entry["genes"][field]) for field in ("names", "used"))
        chosen = names[used]
    except (KeyError, TypeError, IndexError):  # The entry may be partial.
        return None
    mask = used if np.array_equal(names, genes) else genes.isin(chosen)
    return mask if mask.any() else None
