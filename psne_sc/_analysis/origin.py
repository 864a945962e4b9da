"""The options that point a new fit at the counts from which a stored result was made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.model.windows import Places
from .._input.options.arguments import AUTO
from .._input.read.columns import obs_keys, places_of
from .._input.read.dataset import Part
from .._report import warn
from .._results.entries import Entry, modality_params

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
        if isinstance(value, Mapping):  # See `modalities_in`.
            continue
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
        width = params.get("smooth_width")  # Those that differ by modality are chosen again.
        return found | {"smooth_width": None if isinstance(width, Mapping) else width}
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


def modalities_in(adata: AnnData, key: str, parts: Mapping[str, Part]) -> dict[str, Any]:
    """Return the options by which the entry under `key` read those modalities that are left."""
    params = adata.uns[key]["params"]
    own = {name: modality_params(params, name) for name in parts}
    found: dict[str, Any] = {"layer": {}, "use_raw": {}, "mask_var": {}, "size_factors": {}}
    for name, part in parts.items():
        found["layer"][name] = own[name].get("layer")
        found["use_raw"][name] = use_raw = bool(own[name].get("use_raw", False))
        found["size_factors"][name] = np.asarray(own[name].get("size_factors", "totals")).item()
        found["mask_var"][name] = None
        if "mask_var" in own[name] and name in adata.uns[key].get("modalities", ()):
            chosen = _stored_mask(adata.uns[key]["modalities"][name], part.features(use_raw))
            found["mask_var"][name] = mask = np.zeros(len(part.var(use_raw).index), bool)
            mask[part.columns(use_raw)] = True if chosen is None else chosen
    weights = params.get("modality_weights", {})
    found["modality_weights"] = {name: weights.get(name, 0) for name in parts} if weights else None
    return found | {"check_values": bool(params.get("check_values", True))}


def has_columns(adata: AnnData, names: Any) -> bool:
    """Whether `obs` has the column, or all the columns, that an option of `params` names."""
    return all(name in obs_keys(adata) for name in listed(names))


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
