"""The estimator's map as plain arrays with a format version, so that a pickle outlives our classes.

Pickles before format 4 held the classes of their day, and are converted when they are loaded.
"""

import sys
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix, issparse

from .._core.arrays import Array
from .._core.fitted import PER_SAMPLE
from .._core.model.windows import Places
from .._input.checks.matching import GeneSet
from .._input.selection import ONLY
from .._results import contents
from .._results.entries import FORMAT_VERSION
from .._results.migrations import migrated
from .reference import MappedModality, Reference

# The classes that old pickles name, in modules that are gone.
_GONE = {
    "_results.reference": "Reference",
    "_input.matching": "GeneSet",
    "_core.rates.model": "RateModel",
    "_core.rates.windows": "Places",
}
for _path, _name in _GONE.items():
    _module = sys.modules[f"psne_sc.{_path}"] = ModuleType(f"psne_sc.{_path}")
    setattr(_module, _name, SimpleNamespace)


def packed(mapped: MappedModality) -> dict[str, Any]:
    """Return a map's genes, and its fit or counts, under the names that a stored entry has."""
    return _fields(mapped) | {"format_version": FORMAT_VERSION}


def unpacked(stored: Any, params: Mapping[str, Any], coordinates: Array) -> Reference:
    """Return the reference that any release pickled."""
    if isinstance(stored, SimpleNamespace):
        version = 3 if "noise" in vars(getattr(stored.rates, "model", stored)) else 2
        stored = _fields(stored) | {"format_version": version}
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This `PSNE` was pickled in format {stored['format_version']}, and this release of "
            f"psne_sc reads up to {FORMAT_VERSION}. Upgrade psne_sc."
        )
    stored = migrated(stored | {"params": params}, "psne")
    if "rates" in stored:
        rates = contents.unpack_fit(stored["rates"], stored["per_sample"])
    else:
        *arrays, shape = stored["counts"]
        rates = csr_matrix(tuple(arrays), shape)
    genes = GeneSet(**stored["genes"] | {"names": pd.Index(stored["genes"]["names"].tolist())})
    places = stored["places"] and Places(**stored["places"])
    only = MappedModality.of(genes, rates, params, places)
    return Reference({ONLY: only}, {ONLY: 1.0}, coordinates, params.get("epsilon"))


def _fields(mapped: Any) -> dict[str, Any]:
    """Only attributes are read, so this serves the classes of any release."""
    fields = {
        "genes": vars(mapped.genes) | {"names": np.asarray(mapped.genes.names, object)},
        "places": mapped.places and dict(vars(mapped.places)),
    }
    if issparse(held := mapped.rates):
        return fields | {"counts": (held.data, held.indices, held.indptr, held.shape)}
    fit = {name: value for name, value in vars(held).items() if value is not None}
    per_sample = {name: fit.pop(name) for name in PER_SAMPLE if name in fit}
    fit |= vars(fit.pop("model"))
    fit |= vars(fit.pop("noise", SimpleNamespace()))
    rates = {name: dict(vars(v)) if hasattr(v, "__dict__") else v for name, v in fit.items()}
    return fields | {"rates": rates, "per_sample": per_sample}
