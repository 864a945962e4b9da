"""The options that repeat a stored map's or graph's reading of the counts, and its fit."""

from collections.abc import Callable, Collection, Mapping
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.model.windows import Places
from .._input.options.arguments import AUTO
from .._input.read.columns import of_table
from .._input.read.dataset import Dataset, Part, read
from .._input.read.names import spelt_like
from .._input.read.samples import SampleTable
from .._input.selection import ONLY
from .._report import warn
from .._results.entries import Entry, modality_params

OF_SAMPLES = ("batch_key", "covariates", "labels_key", "smooth_over", "smooth_within")
OF_MODEL = ("n_top_genes", "n_factors", "smooth_width")


def given_options(function: Callable[..., Any], asked: Mapping[str, Any]) -> set[str]:
    """Return the arguments of a call that are not at their defaults."""
    defaults = {name: each.default for name, each in signature(function).parameters.items()}
    given = {name for name in defaults if asked[name] is not defaults[name]}
    return given if asked.get("use_raw") else given - {"use_raw"}


def following(
    adata: AnnData, key: str, asked: Mapping[str, Any], given: Collection[str]
) -> tuple[Dataset, dict[str, Any]]:
    """Read `adata`, and complete a call's options with those of the entry under `key`.

    Those that were `given` hold. A warning tells of each layer or column that is gone.
    """
    entry, given = adata.uns[key], {*given}
    if given & {"layer", "use_raw"}:  # Each excludes the other.
        given |= {"layer", "use_raw"}
    if "rng" in given:
        given.add("random_state")
    params = entry["params"]
    modality_key = (asked if "modality_key" in given else params).get("modality_key")
    data = read(adata, modality_key)
    found: dict[str, Any] = {"modality_key": modality_key}
    found["check_values"] = bool(params.get("check_values", True))
    found["random_state"] = int(params.get("random_state", 0))
    each = {name: _of_modality(entry, key, part, asked, given) for name, part in data.parts.items()}
    for option in ("layer", "use_raw", "mask_var", "size_factors"):
        values = {name: own[option] for name, own in each.items()}
        found[option] = values.get(ONLY, values)
    if ONLY not in data.parts and (weights := params.get("modality_weights")):
        found["modality_weights"] = {name: weights.get(name, 0) for name in data.parts}
    for option in OF_SAMPLES:
        known = [*data.samples.keys, *(data.samples.obsm if option == "smooth_over" else ())]
        found[option] = None if option in given else _if_there(key, option, params, known)
    found |= dict.fromkeys(OF_MODEL) | _model_options(entry)
    options = {**asked, **{option: v for option, v in found.items() if option not in given}}
    if options.get("smooth_over") is None or "smooth_over" in given:
        options |= {option: None for option in {"smooth_within", "smooth_width"} - given}
    return data, options


def smoothed_places(table: SampleTable, params: Mapping[str, Any]) -> Places | None:
    """Return where the samples of a smoothed result lie, unless those columns are gone."""
    if not params.get("smoothed"):
        return None
    options = ["smooth_over", "smooth_within"] + ["batch_key"] * table.has(params.get("batch_key"))
    try:
        return of_table(table, {name: params.get(name) for name in options}, warns=False)[0].places
    except ValueError:
        return None


def listed(value: Any) -> list[Any]:
    """Return an option of `params` as a list. A file gives a list of columns back as an array."""
    return list(np.atleast_1d(value).tolist())


def _model_options(entry: Entry) -> dict[str, Any]:
    """As they were asked for. Without that record, only the width in `params` is safe to repeat."""
    if "asked" in entry:
        return {option: np.asarray(value).item() for option, value in entry["asked"].items()}
    width = entry["params"].get("smooth_width")
    return {} if isinstance(width, Mapping) else {"smooth_width": width}


def _of_modality(
    entry: Entry, key: str, part: Part, asked: Mapping[str, Any], given: Collection[str]
) -> dict[str, Any]:
    params, holder = modality_params(entry["params"], part.name), part.holder
    layer, use_raw = params.get("layer"), bool(params.get("use_raw", False))
    if "layer" in given:
        in_raw = asked.get("use_raw")
        use_raw = bool(in_raw.get(part.name) if isinstance(in_raw, Mapping) else in_raw)
    elif not np.any(entry["params"].get("modality_weights", {}).get(part.name, 1)):
        layer, use_raw = None, False
    elif layer not in (None, *holder.layers) or (use_raw and holder.raw is None):
        place = f"`{part.code}.raw`" if use_raw else f"`{part.code}.layers[{layer!r}]`"
        warn(f"{key!r} was made from {place}, which is gone. Counts are read from `{part.code}.X`.")
        layer, use_raw = None, False
    sizing = np.asarray(params.get("size_factors", "totals")).item()
    if sizing not in ("totals", False) and "size_factors" not in given:
        known = [*holder.obs.columns, *part.table.keys]
        sizing = _if_there(key, "size_factors", params, known) or AUTO
    mask = params.get("mask_var")
    if mask is not None:
        own = entry.get("modalities", {}).get(part.name, {}) if part.name else entry
        # The stored names come first: the column may have been dropped, or computed anew.
        stored = _stored_mask(own, part.features(use_raw))
        mask = stored if stored is not None else mask if mask in part.var(use_raw).columns else AUTO
    return {"layer": layer, "use_raw": use_raw, "mask_var": mask, "size_factors": sizing}


def _if_there(key: str, option: str, params: Mapping[str, Any], known: list[Any]) -> Any:
    value = listed(params[option]) if np.ndim(params.get(option, "")) else params.get(option)
    if value is None or all(name in known for name in listed(value)):
        return value
    warn(
        f"{key!r} was made with `{option}={value!r}`, which is not in `adata.obs`. The rates are "
        f"fitted without it; pass `{option}` to name another column."
    )
    return None


def _stored_mask(entry: Entry, genes: pd.Index) -> Any:
    try:
        names, used = (np.asarray(entry["genes"][field]) for field in ("names", "used"))
        chosen = names[used]
    except (KeyError, TypeError, IndexError):  # The entry may be partial.
        return None
    genes = spelt_like(pd.Index(names), genes)
    mask = used if np.array_equal(names, genes) else genes.isin(chosen)
    return mask if mask.any() else None
