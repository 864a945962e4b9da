"""Write a result into an AnnData: all of it or nothing, and with nothing stale left beside it."""

from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._input.options import arguments
from .._input.read.containers import is_mudata, require_annotated
from .contents import per_sample_keys
from .entries import (
    DEFAULT_KEY,
    empty_key,
    is_ours,
    is_placed,
    kind_of,
    maps_in,
    modalities_of,
    modality_prefix,
    novelty_key,
    rare_type_key,
    score_key,
)

# What to write, by attribute and key. None removes the key.
Changes = dict[tuple[str, str], Any]


def require_writable(adata: AnnData, copy: Any) -> None:
    """Refuse, before any work, an object that could not take the result."""
    require_annotated(adata)
    wants_copy = arguments.flag("copy", copy)
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "A view of a backed AnnData cannot store a result. Load it with `adata.to_memory()`, "
            "or save it with `adata.copy('subset.h5ad')`, and pass that."
        )
    if adata.isbacked and wants_copy:
        raise ValueError(
            "A backed AnnData cannot be copied in memory. Leave `copy` out: the result is stored "
            "in the object, and its file stays as it is."
        )


def require_free(adata: AnnData, key: str, kind: str) -> None:
    """Refuse to write a "map", "graph" or "scores" over one of the others."""
    if kind == "map" and is_mudata(adata) and key in adata.mod:
        raise ValueError(f"`obsm[{key!r}]` belongs to that modality. Choose another `key_added`.")
    if kind_of(adata.uns.get(key)) not in (None, kind):
        raise ValueError(
            f"`uns[{key!r}]` holds another kind of psne_sc result, which would be lost. "
            "Choose a different `key_added`."
        )


def write(adata: AnnData, changes: Changes, copy: bool) -> AnnData | None:
    """Make all the changes or none, in `adata` or in a copy that is returned."""
    changes = _displaced(adata, changes) | changes
    target = adata.copy() if copy else adata
    before = {
        (attribute, key): getattr(target, attribute)[key]
        for attribute, key in changes
        if key in getattr(target, attribute)
    }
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


def replacing(adata: AnnData, key: str, basis: str | None = None) -> Changes:
    """Return the removal of all that belongs to, or describes, an earlier result under `key`.

    `basis` is the key in `obsm` of the new map, if it is one.
    """
    changes = _belongings(adata, key, basis)
    if (old := maps_in(adata).get(key)) is not None:
        changes |= {("obsm", old): None} | _scores(adata, old, key == DEFAULT_KEY)
    return changes


def _displaced(adata: AnnData, changes: Changes) -> Changes:
    """The removal of each map whose coordinates the changes overwrite, whatever its key."""
    removals: Changes = {}
    for key, entry in adata.uns.items():
        if kind_of(entry) == "map" and ("obsm", entry["basis"]) in changes:
            removals |= _belongings(adata, key, entry["basis"])
            removals["uns", key] = removals["obs", empty_key(key)] = None
    return removals


def _belongings(adata: AnnData, key: str, basis: str | None) -> Changes:
    """The removal of the arrays and columns that go with the entry under `key`."""
    old, arrays = adata.uns.get(key), per_sample_keys(key)
    # Joining objects drops `uns` and keeps the rest, which is then known by its names alone.
    is_orphan = not is_ours(old) and (
        key == DEFAULT_KEY or (basis in adata.obsm and arrays["factors"] in adata.obsm)
    )
    changes: Changes = {}
    if is_orphan or (is_ours(old) and old["params"].get("flavor", "fitted") == "fitted"):
        changes |= {("obsm", name): None for name in arrays.values()}
    for modality in filter(None, modalities_of(old)) if is_ours(old) else ():
        own = per_sample_keys(modality_prefix(key, modality))
        changes |= {("obsm", name): None for name in own.values()}
    if basis is None:
        return changes
    if is_orphan or kind_of(old) == "map":
        changes["obs", rare_type_key(key)] = changes["uns", f"{rare_type_key(key)}_colors"] = None
    if is_orphan or (kind_of(old) == "map" and is_placed(old)):
        changes["obs", novelty_key(key)] = None
    return changes | _scores(adata, basis, key == DEFAULT_KEY or is_orphan)


def _scores(adata: AnnData, basis: str, is_ours_by_name: bool) -> Changes:
    """The removal of an embedding's scores. Those of "k" and "X_k" have the same key."""
    key = score_key(basis)
    if kind_of(entry := adata.uns.get(key)) == "scores":
        is_stale = entry["params"]["basis"] == basis
        return {("obs", key): None, ("uns", key): None} if is_stale else {}
    return {("obs", key): None} if is_ours_by_name else {}


def marking_empty(key: str, is_empty: Array) -> Changes:
    """Return the column that marks a map's empty samples, or its removal if there are none."""
    return {("obs", empty_key(key)): is_empty if is_empty.any() else None}
