"""Genes, fits and coordinates: packed for saving, and checked against the object when read."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, Result
from .._core.covariates import CovariateEffects
from .._core.fitted import PER_SAMPLE, FittedRates
from .._core.joint.geometry import Joint
from .._core.model.model import MODEL_FIELDS, RateModel
from .._core.rare.profiles import RareTypes
from .._core.runtime.interrupts import interruptible
from .._input.checks.matching import GeneSet
from .._input.selection import ONLY
from .._report import say, warn
from .entries import (
    Entry,
    UnusableEntryError,
    has_fit,
    kind_of,
    modalities_of,
    read_entry,
)
from .marks import are_among, mark_rows
from .migrations import OF_FORMAT_2

# The keys in `obsm` end in the name of their field, or in these.
_SUFFIXES = {"uncorrected": "factors_uncorrected", "rare": "rare_types"}
_OPTIONAL = ("damping", "batch_overlaps", "guide")
_TABLES = {"rare_types": RareTypes, "covariate_effects": CovariateEffects}
_PER_GENE = (
    "genes",
    "baseline",
    "loadings",
    "loading_variances",
    "mean_rates",
    "gene_weights",
    "ceilings",
)


def per_sample_keys(prefix: str) -> dict[str, str]:
    """Return where in `obsm` a fit with this prefix would keep each of `PER_SAMPLE`."""
    return {field: f"{prefix}_{_SUFFIXES.get(field, field)}" for field in PER_SAMPLE}


def pack_genes(genes: GeneSet) -> dict[str, Any]:
    """Return a gene set in types that can be saved."""
    names = genes.names.astype(str).to_numpy(object, copy=True)
    return {"names": names, "used": genes.used, "totals": genes.totals}


def pack_rates(prefix: str, rates: FittedRates) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return a fit's part of the entry, and its arrays for `obsm`."""
    keys = {f: name for f, name in per_sample_keys(prefix).items() if getattr(rates, f) is not None}
    stored = rates.model.numbers | {"per_sample": np.array(list(keys), object), "prefix": prefix}
    stored |= {f: getattr(rates, f) for f in _OPTIONAL if getattr(rates, f) is not None}
    stored |= {f: asdict(getattr(rates, f)) for f in _TABLES if getattr(rates, f) is not None}
    return stored, {name: getattr(rates, field) for field, name in keys.items()}


def unpack_fit(stored: Entry, per_sample: Mapping[str, Any]) -> FittedRates | None:
    """Return the fit that `pack_rates` took apart, or None if it is damaged."""
    model, parts = _model(stored), _optional_parts(stored)
    return None if model is None or parts is None else FittedRates(model, **per_sample, **parts)


def unpack_rates(adata: AnnData, key: str) -> Joint[FittedRates] | None:
    """Return the fit of the entry under `key`, or None if it has none that fits the object."""
    return _if_usable(adata, key, partial(read_fit, adata, key))


def unpack_part(adata: AnnData, key: str, modality: str) -> FittedRates | None:
    """Likewise for one modality."""
    return _if_usable(adata, key, partial(read_rates, adata, key, modality=modality))


def _if_usable(adata: AnnData, key: str, read: Callable[[], Result]) -> Result | None:
    try:
        return read() if has_fit(read_entry(adata, key)) else None
    except UnusableEntryError as error:
        say(f"    not using the rates of {key!r}: {error.problem}")
        return None


def read_fit(adata: AnnData, key: str, name: str = "adata") -> Joint[FittedRates]:
    """Return the fits of all modalities of the entry under `key`, or refuse them."""
    names = modalities_of(adata.uns[key])
    parts = {modality: read_rates(adata, key, name, modality) for modality in names}
    scales = _finite({m: read_entry(adata, key, name, m).get("scale", 1) for m in names}, names)
    if scales is None:
        raise UnusableEntryError(key, name, "the scales of its modalities are damaged")
    return Joint(parts, {m: float(scale) for m, scale in scales.items()}, read_imputed(adata, key))


def imputed_key(prefix: str) -> str:
    """Return the column of `obs` that marks the cells whose factors in a fit are a donor's."""
    return f"{prefix}_imputed"


def read_imputed(adata: AnnData, key: str) -> dict[str, Array]:
    """Return those marks, for each modality of the entry under `key` that some cells lack."""
    found = {}
    for name, own in adata.uns[key].get("modalities", {}).items():
        if (column := imputed_key(own.get("rates", {}).get("prefix"))) in adata.obs.columns:
            found[name] = pd.Series(np.asarray(adata.obs[column])).isin([True]).to_numpy()
    return found


def read_genes(adata: AnnData, key: str, name: str = "adata", modality: str = ONLY) -> GeneSet:
    """Return the gene set of the map under `key`, or refuse it."""
    stored = read_entry(adata, key, name, modality)["genes"]
    names = pd.Index(np.asarray(stored["names"], dtype=object).ravel())
    genes = GeneSet(names, np.asarray(stored["used"], bool), np.asarray(stored["totals"]))
    if genes.used.shape != genes.names.shape or genes.totals.shape != (genes.used.sum(),):
        raise UnusableEntryError(key, name, "its lists of genes differ in length")
    return genes


@interruptible
def read_rates(adata: AnnData, key: str, name: str = "adata", modality: str = ONLY) -> FittedRates:
    """Return the fit of the entry under `key`, or refuse it unless every sample is from it."""
    entry = read_entry(adata, key, name, modality)
    is_map, keys = kind_of(entry) == "map", per_sample_keys(entry["rates"]["prefix"])
    held = {"factors", *np.asarray(entry["rates"]["per_sample"]).ravel()}
    arrays = {field: _rows(adata, keys[field], key, name) for field in keys if field in held}
    if (rates := unpack_fit(entry["rates"], arrays)) is None:
        raise UnusableEntryError(key, name, "its rate model is damaged")
    model = rates.model
    if is_map and model.genes.max() >= len(read_genes(adata, key, name, modality).totals):
        raise UnusableEntryError(key, name, "its rate model is damaged")
    if rates.factors.shape[1:] != model.loadings.shape[1:]:
        raise UnusableEntryError(key, name, f"`obsm[{keys['factors']!r}]` is from another fit")

    coordinates = _numbers(adata.obsm.get(entry["basis"])) if is_map else None
    known = _known_rows(entry, rates, coordinates)
    if not known["rates"].all():
        raise UnusableEntryError(key, name, _foreign(known["rates"], keys["factors"]))
    # The user may move points. But rows of both that are paired anew were put in another order.
    if coordinates is not None and known["map"].all() and not known["pairs"].all():
        problem = f"`obsm[{keys['factors']!r}]` and the map have their rows in different orders"
        raise UnusableEntryError(key, name, problem)
    return rates


def read_coordinates(adata: AnnData, key: str, name: str = "adata") -> Array:
    """Return the map under `key`, or refuse it if it is a mixture of maps."""
    entry = read_entry(adata, key, name)
    basis = entry["basis"]
    coordinates = _rows(adata, basis, key, name)
    if coordinates.ndim != 2:
        raise UnusableEntryError(key, name, f"`obsm[{basis!r}]` is not a matrix")
    is_known = _known_rows(entry, None, coordinates)["map"]
    if not is_known.any() and coordinates.any():  # Turned, scaled or replaced as a whole.
        warn(
            f"`{name}.obsm[{basis!r}]` has changed since the map was made, and is taken as it is "
            f"now. If it was overwritten by mistake, run `psne_sc.tl.psne({name})` again."
        )
    elif not is_known.all():
        raise UnusableEntryError(key, name, _foreign(is_known, basis))
    return coordinates


@interruptible
def _known_rows(
    entry: Entry, rates: FittedRates | None, coordinates: Array | None
) -> dict[str, Array]:
    """Tell, for each kind of mark, which rows the entry knows."""
    known, values = {}, coordinates if rates is None else rates.factors
    is_old = bool(entry["row_marks"].get(OF_FORMAT_2))
    for kind, marks in mark_rows(rates, coordinates, is_old).items():
        if (stored := entry["row_marks"][kind]) is not None:
            known[kind] = are_among(marks, np.asarray(stored))
        else:  # Without marks, only padding can be told.
            known[kind] = np.asarray(values).any(axis=1)
    return known


def _foreign(is_known: Array, obsm_key: str) -> str:
    return (
        f"{(~is_known).sum()} of the {len(is_known)} rows of `obsm[{obsm_key!r}]` are not its own"
    )


def _model(stored: Entry) -> RateModel | None:
    values = _finite(stored, MODEL_FIELDS)
    if values is None or len({values[field].shape[:1] for field in _PER_GENE}) > 1:
        return None
    return RateModel.from_numbers({field: v if v.ndim else v.item() for field, v in values.items()})


def _optional_parts(stored: Entry) -> dict[str, Any] | None:
    """Those that were lost or edited are told by the row marks."""
    parts = _finite(stored, [field for field in _OPTIONAL if field in stored])
    for name, kind in _TABLES.items():
        if parts is not None and name in stored:
            table = _finite(stored[name], [field.name for field in fields(kind)])
            parts = None if table is None else parts | {name: kind(**table)}
    return parts


def _finite(stored: Any, names: list[str]) -> dict[str, Any] | None:
    if not isinstance(stored, Mapping):
        return None
    values = {name: np.asarray(stored.get(name)) for name in names}
    are_numbers = all(v.dtype.kind in "biuf" and np.isfinite(v).all() for v in values.values())
    return values if are_numbers else None


def _rows(adata: AnnData, obsm_key: str, key: str, name: str) -> Array:
    if obsm_key not in adata.obsm:
        raise UnusableEntryError(key, name, f"`obsm[{obsm_key!r}]` is gone")
    values = _numbers(adata.obsm[obsm_key])
    if values is None:
        raise UnusableEntryError(key, name, f"`obsm[{obsm_key!r}]` is not a matrix of numbers")
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not is_finite.all():
        raise UnusableEntryError(key, name, _foreign(is_finite, obsm_key))
    return values


def _numbers(stored: Any) -> Array | None:
    values = np.asarray(stored)
    is_numeric = values.ndim in (1, 2) and values.size and values.dtype.kind in "iuf"
    return np.ascontiguousarray(values, np.float32) if is_numeric else None
