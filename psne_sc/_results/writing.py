"""Write a result into an object: all of it or nothing, and with nothing stale left beside it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._input.options import arguments
from .._input.read.containers import is_mudata, require_annotated
from .._report import WARNING, say
from . import entries
from .contents import per_sample_keys
from .entries import DEFAULT_KEY, FORMAT_VERSION, Slot, keys_of, kind_of, maps_in

Changes = dict[Slot, Any]  # What to write where. None removes the key.

# What scVelo, velocyto, dynamo and CellRank derive from a map, with {} for its name.
_DERIVED = {
    "obsm": ("velocity_{}", "Delta_{}", "T_fwd_{}", "T_bwd_{}"),
    "uns": ("grid_velocity_{}", "VecFld_{}"),
}


def require_writable(adata: AnnData, copy: Any) -> None:
    """Refuse, before any work, an object that could not take the result."""
    require_annotated(adata)
    wants_copy, holders = arguments.flag("copy", copy), getattr(adata, "mod", {}).values()
    is_backed = adata.isbacked or any(holder.isbacked for holder in holders)
    if is_backed and adata.is_view:
        way_out = "Load it with `adata.to_memory()`, or save it with `adata.copy('subset.h5ad')`"
        if is_mudata(adata):
            way_out = "Read the file without `backed`, take the subset with `.copy()`"
        raise ValueError(
            f"A view of a backed object cannot store a result. {way_out}, and pass that."
        )
    if is_backed and wants_copy:
        raise ValueError(
            "What is backed by a file cannot be copied in memory. Leave `copy` out: the result is "
            "stored in the object, and the file stays as it is."
        )
    is_held = [adata.obs_names.isin(holder.obs_names) for holder in holders if wants_copy]
    if is_held and not np.any(is_held, axis=0).all():
        raise ValueError(
            "`adata.obs` has cells that are in no modality, and a copy would drop them. Call "
            "`adata.update()` after filtering the modalities."
        )


def require_free(adata: AnnData, key: str, kind: str) -> None:
    """Refuse a `key` under which a result of this kind would destroy one of another."""
    if kind == "map" and is_mudata(adata) and key in adata.mod:
        raise ValueError(f"`obsm[{key!r}]` belongs to that modality. Choose another `key_added`.")
    is_array = kind == "map" and ("obsm", key) in _of_others(adata, key, with_maps=False)
    if is_array or kind_of(adata.uns.get(key)) not in (None, kind):
        raise ValueError(
            f"`{'obsm' if is_array else 'uns'}[{key!r}]` holds another kind of psne_sc result, "
            "which would be lost. Choose a different `key_added`."
        )


def free_prefix(adata: AnnData, key: str, prefix: str) -> str:
    """Return how the arrays of a fit under `key` may be named, without taking another entry's."""
    taken = _of_others(adata, key, with_maps=False) - keys_of(adata, key)
    while any(("obsm", name) in taken for name in per_sample_keys(prefix).values()):
        prefix += "_"
    return prefix


def marking_empty(key: str, is_empty: Array) -> Changes:
    """Return the column that marks a map's empty samples, or its removal if there are none."""
    return {("obs", entries.empty_key(key)): is_empty if is_empty.any() else None}


def store(
    adata: AnnData,
    key: str,
    kind: str,
    params: Mapping[str, Any],
    fields: Mapping[str, Any],
    owned: Changes,
    copy: bool,
    given_away: Changes | None = None,
) -> AnnData | None:
    """Write an entry in place of the one under `key`, in `adata` or in a copy that is returned.

    What is `owned` is listed in the entry, and goes when that is replaced. What is `given_away`,
    such as labels, is the user's from then on.
    """
    keys: dict[str, list[str]] = {}
    for (attribute, name), value in owned.items():
        if value is not None:
            keys.setdefault(attribute, []).append(name)
    params = {name: v for name, v in params.items() if v is not None}  # Old anndata reads no None.
    entry = {"format_version": FORMAT_VERSION, "kind": kind, "keys": keys, "params": params}
    stale = _stale(adata, key, fields.get("basis"), owned)
    changes = dict.fromkeys(sorted(stale)) | (given_away or {}) | owned
    changes["uns", key] = entry | dict(fields)
    target = adata.copy() if copy else adata
    if not target.obs_names.equals(adata.obs_names):  # Copying can reorder a MuData's cells.
        rows = adata.obs_names.get_indexer(target.obs_names)
        for slot, value in changes.items():
            if value is not None and slot[0] != "uns":
                changes[slot] = value[rows][:, rows] if slot[0] == "obsp" else value[rows]
    present = [(at, name) for at, name in changes if name in getattr(target, at)]
    before = {(at, name): getattr(target, at)[name] for at, name in present}
    try:
        _apply(target, changes)
    except BaseException:
        _apply(target, dict.fromkeys(changes) | before)
        raise
    return target if copy else None


def _apply(adata: AnnData, changes: Changes) -> None:
    is_lazy = not isinstance(adata.obs, pd.DataFrame)
    for (attribute, key), value in changes.items():
        if value is not None:
            getattr(adata, attribute)[key] = value
        elif attribute == "obs" and key in adata.obs and is_lazy and not adata.is_view:
            del adata.obs.ds[key]
        elif attribute == "obs" and key in adata.obs:  # A view's table cannot delete in place.
            adata.obs = adata.obs[[name for name in adata.obs.columns if name != key]].copy()
        elif key in getattr(adata, attribute):
            del getattr(adata, attribute)[key]


def _of_others(adata: AnnData, *keys: str, with_maps: bool = True) -> set[Slot]:
    """What belongs to the entries under other keys, with or without their maps' coordinates."""
    maps = maps_in(adata)
    others = [
        k for k in adata.uns if k not in keys and (k in maps or kind_of(adata.uns[k]) != "map")
    ]
    slots = {slot for other in others for slot in keys_of(adata, other)}
    return slots if with_maps else slots - {("obsm", basis) for basis in maps.values()}


def _stale(adata: AnnData, key: str, basis: str | None, new: Changes) -> set[Slot]:
    """What goes with the entry under `key`, and with each map whose coordinates are overwritten."""
    lost = {maps_in(adata).get(key), *(name for at, name in new if at == "obsm")}
    old = {
        other: entry["basis"]
        for other, entry in adata.uns.items()
        if kind_of(entry) == "map" and (other == key or entry["basis"] in lost)
    }
    stale = {slot for other in (key, *old) for slot in (("uns", other), *keys_of(adata, other))}
    # Joining objects drops `uns` and keeps the rest, which is then known by its names alone.
    prefixes = key, *(f"{key}_{modality}" for modality in getattr(adata, "mod", ()))
    arrays = {name for prefix in prefixes for name in per_sample_keys(prefix).values()}
    is_orphan = key == DEFAULT_KEY or (basis in adata.obsm and arrays & {*adata.obsm})
    if basis is not None and is_orphan and not entries.is_ours(adata.uns.get(key)):
        old[key] = basis
        stale |= {("obs", entries.score_key(basis)), *(("obsm", name) for name in arrays)}
    for other in old:
        ends = entries.empty_key, entries.novelty_key, entries.rare_type_key
        stale |= {("obs", named(other)) for named in ends}
    kept = _of_others(adata, key, *old)
    stale -= kept
    for gone in {*old.values(), basis}:
        if gone is not None and (gone == basis or ("obsm", gone) not in kept):
            stale |= {*_derived(adata, gone)}
    return stale | {("uns", f"{name}_colors") for at, name in stale if at == "obs"}


def _derived(adata: AnnData, basis: str) -> Iterator[Slot]:
    """Yield what was computed from a map's coordinates, by this package or by others."""
    scores = entries.score_key(basis)  # That of "k" is also that of "X_k".
    if (
        kind_of(entry := adata.uns.get(scores)) == "scores"
        and entry["params"].get("basis") == basis
    ):
        yield from (("obs", scores), ("uns", scores))
    if basis not in adata.obsm or f"X_{basis}" in adata.obsm:  # Other tools would read that one.
        return
    for name in {basis, basis.removeprefix("X_")}:
        found = [(at, form.format(name)) for at, forms in _DERIVED.items() for form in forms]
        for key in adata.uns:  # As `scanpy.tl.embedding_density` names them.
            if key.startswith(f"{name}_density") and key.endswith("_params"):
                found += [("uns", key), ("obs", key.removesuffix("_params"))]
        for attribute, key in found:
            if key in getattr(adata, attribute):
                say(f"p-SNE: `{attribute}[{key!r}]` was made from the old map, and goes.", WARNING)
                yield attribute, key
