"""Find the modalities of a MuData, or of one matrix, and select the counts of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..checks import pitfalls
from ..checks.counts import Selection
from ..checks.features import NamedMatrix
from ..options import arguments
from ..options.arguments import AUTO
from ..sources import as_source
from .columns import in_memory, of_anndata
from .containers import is_mudata, require_anndata
from .names import in_order
from .samples import rows_in
from .select import from_anndata

BY_MODALITY = ("layer", "use_raw", "mask_var", "size_factors")  # These may be dictionaries.
_MOST_MODALITIES = 12


@dataclass(frozen=True)
class Part:
    """One modality, as the user holds it."""

    name: str
    holder: AnnData  # Of its counts.
    code: str  # By which the user reaches the holder.
    samples: Array  # The row in the whole of each of the holder's.
    type_key: str | None = None  # If the holder has other modalities: the column that tells.

    def columns(self, use_raw: bool = False) -> Array:
        """Return the holder's columns, or those of its `raw`, that are this modality's."""
        var = self.var(use_raw)
        if self.type_key is None:
            return np.arange(len(var.index))
        if self.type_key in var.columns:
            types = in_memory(var, self.type_key)
        else:  # Conversions leave `raw.var` bare.
            types = in_memory(self.holder.var, self.type_key).reindex(pd.Index(var.index))
        return np.flatnonzero(_as_names(types) == self.name)

    def features(self, use_raw: bool = False) -> pd.Index:
        return pd.Index(self.var(use_raw).index)[self.columns(use_raw)]

    def var(self, use_raw: bool) -> Any:
        """A `raw` that is missing is refused where the counts are selected."""
        return (self.holder.raw if use_raw and self.holder.raw is not None else self.holder).var


def parts_of(data: Any, modality_key: Any, name: str = "adata") -> dict[str, Part] | None:
    """Return the modalities by name, or None for a plain AnnData."""
    if is_mudata(data):
        if modality_key is not None:
            raise ValueError("A MuData has its modalities already. Leave `modality_key` out.")
        if data.axis != 0 or not data.mod:
            raise ValueError(
                f"`{name}` must hold modalities of the same cells (`axis=0`). Join data sets of "
                "different cells with `anndata.concat`, and name them in `batch_key`."
            )
        for key, holder in data.mod.items():
            require_anndata(holder, f"{name}[{key!r}]")
        return {
            key: Part(key, holder, f"{name}[{key!r}]", rows_in(data, key, name))
            for key, holder in data.mod.items()
        }
    if modality_key is None:
        return None
    arguments.key("modality_key", modality_key, data.var.columns, f"`{name}.var`")
    types = in_memory(data.var, modality_key)
    if types.isna().any() or types.nunique() > _MOST_MODALITIES:
        raise ValueError(
            f"`{name}.var[{modality_key!r}]` must name each feature's modality, as "
            f"'feature_types' does, but it has {types.nunique():,} different values, and "
            f"{types.isna().sum():,} are missing."
        )
    everyone = np.arange(data.n_obs)
    return {key: Part(key, data, name, everyone, modality_key) for key in _as_names(types).unique()}


def _as_names(types: pd.Series) -> pd.Series:
    return types.astype(str).str.replace("/", "_")  # A file takes "/" for a path.


def by_modality(
    data: Any, parts: Mapping[str, Part], asked: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return each modality's own options. One value holds for the modalities that have it."""
    defaults = {"layer": None, "use_raw": False, "mask_var": AUTO, "size_factors": AUTO}
    own: dict[str, dict[str, Any]] = {name: dict(asked) for name in parts}
    for option in filter(asked.__contains__, BY_MODALITY):
        value, default = asked[option], defaults[option]
        if not isinstance(value, Mapping):
            value = _spread(data, parts, option, value)
        for name in value:
            arguments.key(f"{option}: modality", name, parts, "the modalities")
        for name in parts:
            own[name][option] = value.get(name, default)
    return own


def _spread(data: Any, parts: Mapping[str, Part], option: str, value: Any) -> dict[str, Any]:
    if option == "size_factors" and isinstance(value, str) and value != "totals":
        if not is_mudata(data) and len(parts) > 1:
            raise ValueError(
                f"Each modality has its own depth. Say whose this is, as in "
                f"`size_factors={{{next(iter(parts))!r}: {value!r}}}`."
            )
        having = [name for name, part in parts.items() if value in part.holder.obs.columns]
    elif option == "mask_var" and isinstance(value, str):
        having = [name for name, part in parts.items() if value in part.holder.var.columns]
        if not having and is_mudata(data) and value in data.var.columns:
            return _split_mask(data, data.var[value].to_numpy())
    elif option == "mask_var" and np.ndim(value) and is_mudata(data):
        return _split_mask(data, np.asarray(in_order(value, data.var_names, option)))
    elif option == "layer" and isinstance(value, str):
        having = [name for name, part in parts.items() if value in part.holder.layers]
    elif option == "use_raw":
        having = [name for name, part in parts.items() if part.holder.raw is not None]
    else:
        having = []
    return dict.fromkeys(having or parts, value)  # If none has it, the first will say so.


def _split_mask(mdata: Any, mask: Array) -> dict[str, Array]:
    ends = np.cumsum([holder.n_vars for holder in mdata.mod.values()])
    names = np.concatenate([holder.var_names for holder in mdata.mod.values()])
    if mask.shape != names.shape or not np.array_equal(names, mdata.var_names):
        raise ValueError(
            f"`mask_var` must have one value for each of the {len(names):,} features of all "
            "modalities, in their order. Or give a dictionary with a mask for each modality."
        )
    return dict(zip(mdata.mod, np.split(mask, ends[:-1]), strict=True))


def find_feature(
    parts: Mapping[str, Part], own: Mapping[str, Mapping[str, Any]], feature: str, symbols: Any
) -> tuple[str, int]:
    """Return the modality that has a feature, and its position there. "rna:CD4" names both."""
    found = []
    for name, part in parts.items():
        use_raw = bool(own[name].get("use_raw"))
        names, var = part.features(use_raw), part.var(use_raw)
        wanted = [feature, str(feature).removeprefix(f"{name}:")]
        is_named = names.isin(wanted)
        if not is_named.any() and symbols in var.columns:
            is_named = in_memory(var, symbols).isin(wanted).to_numpy()[part.columns(use_raw)]
        found += [(name, int(index)) for index in np.flatnonzero(is_named)]
    if not found:
        raise arguments.MissingKeyError(
            f"{feature!r} is not among the features of {list(parts)}. For names in a column of "
            "`var`, pass `gene_symbols`."
        )
    if len(found) > 1:
        raise ValueError(
            f"{len(found)} features are named {feature!r}. Name its modality too, as in "
            f"'{found[0][0]}:{feature}', or make the names unique with `var_names_make_unique()`."
        )
    return found[0]


def from_part(
    data: Any, part: Part, asked: Mapping[str, Any], *, is_query: bool = False, name: str = "adata"
) -> Selection:
    """Select one modality's counts by its own options, and its samples' columns in the whole."""
    own = {option: asked[option] for option in BY_MODALITY if option in asked}
    if part.type_key is not None and np.ndim(own.get("mask_var", AUTO)) == 1:
        own["mask_var"] = _for_all_columns(own["mask_var"], part, bool(own.get("use_raw")))
    selection = from_anndata(part.holder, own, is_query=is_query, name=part.code)
    if part.type_key is not None:
        columns = part.columns(bool(asked.get("use_raw")))
        selection = _of_columns(selection, columns, asked.get("mask_var") is AUTO, part)
    whole, rows = of_anndata(data, asked, name, is_query), part.samples
    taken = {
        field: getattr(whole, field) for field in ("batches", "labels", "places", "covariates")
    }
    taken = {field: None if values is None else values[rows] for field, values in taken.items()}
    if taken["batches"] is not None:  # Some may lack the modality.
        taken["batches"] = np.column_stack([pd.factorize(c)[0] for c in taken["batches"].T])
    warnings = selection.warnings + whole.warnings
    return replace(selection, modality=part.name, warnings=warnings, **taken)


def _for_all_columns(mask: Any, part: Part, use_raw: bool) -> Any:
    """A mask may be of one modality's features alone."""
    columns = part.columns(use_raw)
    if len(mask) != len(columns):
        return mask
    own = np.asarray(in_order(mask, part.features(use_raw), "mask_var"))
    whole = np.zeros(len(part.var(use_raw).index), own.dtype)
    whole[columns] = own
    return whole


def _of_columns(selection: Selection, columns: Array, is_unasked: bool, part: Part) -> Selection:
    def narrowed(read: Any) -> Any:
        if (source := as_source(read())).shape[1] != len(selection.gene_names):
            raise ValueError("It has other features.")
        return source.only(columns)

    matrix, names = narrowed(lambda: selection.matrix), selection.gene_names[columns]
    mask = None if selection.mask is None else selection.mask[columns]
    if is_unasked and mask is not None and not mask.any():  # Only the genes were flagged.
        mask = None
    flagged = pitfalls.unasked_mask(mask) if is_unasked and mask is not None else None
    advice, code = "make the map, graph or markers with `mask_var={}`", f"{part.code}.var_names"
    named = NamedMatrix(matrix, selection.sample_names, names, part.code, code, advice)
    return replace(
        selection,
        matrix=matrix,
        gene_names=names,
        mask=mask,
        alternatives={key: partial(narrowed, read) for key, read in selection.alternatives.items()},
        warnings=(flagged,) if flagged else (),
        feature_warnings=named.warnings,
    )
