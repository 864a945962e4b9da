"""Our entries in an AnnData, and how they are written. docs/format.md describes them."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.pipeline import FittedRates
from .._core.rates.model import RateModel
from .._input import arguments
from .._input.matching import GeneSet
from .._input.select import require_anndata

FORMAT_VERSION = 1
DEFAULT_KEY, DEFAULT_BASIS = "psne", "X_psne"

# What to write, by attribute and key. None removes the key.
Changes = dict[tuple[str, str], Any]


def require_writable(adata: AnnData, copy: Any) -> None:
    """Refuse, before any work, an object that could not take the result."""
    require_anndata(adata)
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


def require_free(adata: AnnData, key: str, mark: str) -> None:
    """Refuse to write a map over a graph, or the reverse. `mark` is a field of the new entry."""
    if is_ours(old := adata.uns.get(key)) and mark not in old:
        raise ValueError(
            f"`uns[{key!r}]` holds another kind of psne_sc result, which would be lost. "
            "Choose a different `key_added`."
        )


def write(adata: AnnData, changes: Changes, copy: bool) -> AnnData | None:
    """Make all the changes or none, in `adata` or in a copy that is returned."""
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
    for (attribute, key), value in changes.items():
        if value is not None:
            getattr(adata, attribute)[key] = value
        elif attribute == "obs" and key in adata.obs:  # A lazy table cannot delete in place.
            adata.obs = adata.obs[[name for name in adata.obs.columns if name != key]].copy()
        elif key in getattr(adata, attribute):
            del getattr(adata, attribute)[key]


def new_entry(params: dict[str, Any], **contents: Any) -> dict[str, Any]:
    """Return an entry for `uns`. None is left out, since older anndata cannot read it."""
    params = {name: value for name, value in params.items() if value is not None}
    return {"format_version": FORMAT_VERSION, "params": params, **contents}


def is_ours(entry: Any) -> bool:
    """Whether a value of `uns` is an entry of this package."""
    return isinstance(entry, Mapping) and "format_version" in entry and "params" in entry


def read_entry(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return `uns[key]`, one of ours, if this release can read it."""
    entry = adata.uns[key]
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"`uns[{key!r}]` has format version {entry['format_version']}, and this release of "
            f"psne_sc reads up to {FORMAT_VERSION}. Upgrade psne_sc."
        )
    return entry


def map_keys(key_added: Any) -> tuple[str, str]:
    """Return a map's keys in `uns` and in `obsm`."""
    return (
        (DEFAULT_KEY, DEFAULT_BASIS) if key_added is None else (arguments.new_key(key_added),) * 2
    )


def find_map(adata: AnnData, key: Any, name: str = "adata") -> str:
    """Return the key in `uns` of the map that the user means: the named, default or only one."""
    require_anndata(adata, name)
    maps = {
        known: entry["basis"]
        for known, entry in adata.uns.items()
        if is_ours(entry) and "basis" in entry and entry["basis"] in adata.obsm
    }
    if key is None:
        key = next(iter(maps)) if len(maps) == 1 else DEFAULT_KEY
    if key in maps:
        return str(key)
    for known, basis in maps.items():
        if basis in (key, f"X_{key}"):
            return str(known)
    option = "" if key in (DEFAULT_KEY, DEFAULT_BASIS) else f", key_added={key!r}"
    others = f", or choose one of {list(maps)} with `key`" if maps else ""
    raise arguments.MissingKeyError(
        f"`{name}` holds no p-SNE map {key!r}. "
        f"Call `psne_sc.tl.psne({name}{option})` first{others}."
    )


def score_key(basis: str) -> str:
    """Return the key, in `obs` and `uns`, of an embedding's scores."""
    return f"{basis.removeprefix('X_')}_score"


def factor_keys(key: str) -> tuple[str, str]:
    """Return the keys in `obsm` of an entry's factors, after and before batch correction."""
    return f"{key}_factors", f"{key}_factors_uncorrected"


def replacing(adata: AnnData, key: str) -> Changes:
    """Return the removal of all that belongs to, or describes, an earlier entry under `key`."""
    old = adata.uns.get(key)
    if not is_ours(old):
        return {}
    changes: Changes = {("obsm", name): None for name in factor_keys(key) if "rates" in old}
    if "basis" in old:
        changes["obsm", old["basis"]] = None
        if is_ours(adata.uns.get(scores := score_key(old["basis"]))):
            changes["obs", scores] = changes["uns", scores] = None
    return changes


def pack_genes(genes: GeneSet) -> dict[str, Any]:
    """Return a gene set in types that can be saved."""
    names = genes.names.astype(str).to_numpy(object, copy=True)
    return {"names": names, "used": genes.used, "totals": genes.totals}


def unpack_genes(entry: Mapping[str, Any]) -> GeneSet:
    """Return an entry's gene set."""
    stored = entry["genes"]
    names = pd.Index(np.asarray(stored["names"], dtype=object))
    return GeneSet(names, np.asarray(stored["used"]), np.asarray(stored["totals"]))


def pack_rates(key: str, rates: FittedRates) -> tuple[dict[str, Any], Changes]:
    """Return a fit's part of the entry, and its changes to `obsm`."""
    factors = zip(factor_keys(key), (rates.factors, rates.uncorrected), strict=True)
    changes = {("obsm", name): values.copy() for name, values in factors if values is not None}
    return asdict(rates.model), changes


def unpack_rates(adata: AnnData, key: str) -> FittedRates | None:
    """Return the fit of the entry under `key`, or None if a part of it is gone."""
    entry = read_entry(adata, key)
    names = factor_keys(key)[: 2 if "batch_key" in entry["params"] else 1]
    if "rates" not in entry or any(name not in adata.obsm for name in names):
        return None
    stored: dict[str, Any] = {f.name: np.asarray(entry["rates"][f.name]) for f in fields(RateModel)}
    stored |= {name: value.item() for name, value in stored.items() if not value.ndim}
    model = RateModel(**stored)
    return FittedRates(model, *(np.ascontiguousarray(adata.obsm[n], np.float32) for n in names))
