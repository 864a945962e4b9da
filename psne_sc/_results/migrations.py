"""Entries of earlier formats, read as today's. The numbers here must never follow new defaults."""

from collections.abc import Mapping
from typing import Any

import numpy as np

OF_FORMAT_2 = "of_format_2"  # In migrated `row_marks`, which cover fewer of the model's numbers.
# Before format 4, an entry's kind showed only in its fields.
_FIELD_OF_KIND = {"basis": "map", "distances_key": "graph", "names": "markers"}


def migrated(entry: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Return the entry under `key` in today's format. The user's own stays as it is."""
    for version in range(entry["format_version"], len(_STEPS) + 1):
        entry = _STEPS[version - 1](dict(entry), key) | {"format_version": version + 1}
    return entry


def guessed_kind(entry: Mapping[str, Any]) -> str | None:
    """Return the kind of an entry that does not record it, unless it is too partial to tell."""
    kinds = (kind for field, kind in _FIELD_OF_KIND.items() if field in entry)
    return next(kinds, "scores" if "basis" in entry["params"] else None)


def _from_format_1(entry: dict[str, Any], key: str) -> dict[str, Any]:
    # Marks of None tell that the rows were never marked.
    entry.setdefault("row_marks", dict.fromkeys(("map", "rates", "pairs")))
    if isinstance(entry.get("rates"), Mapping):
        per_sample = ["factors", "uncorrected"] if "batch_key" in entry["params"] else ["factors"]
        # The depth of the shallow samples was not stored. This one is usual in droplets.
        entry["rates"] = {**entry["rates"], "per_sample": per_sample, "shallow_size": 0.5}
    return entry


def _from_format_2(entry: dict[str, Any], key: str) -> dict[str, Any]:
    """Fill in the divergence's numbers as they were then."""
    if isinstance(entry.get("row_marks"), Mapping):
        entry["row_marks"] = {**entry["row_marks"], OF_FORMAT_2: True}
    if not isinstance(rates := entry.get("rates"), Mapping):
        return entry
    entry["rates"] = {"is_amplified": False, **rates}
    means = np.asarray(rates.get("mean_rates"))
    if means.dtype.kind == "f" and means.size and np.all(np.isfinite(means) & (means > 0)):
        entry["rates"] |= {
            "gene_weights": 1 / (1 + means / (5 * means.mean())),
            "ceilings": 2 * means + 8,
            "tempering": 0.25 if np.all(rates.get("is_tempered", False)) else 1.0,
        }
    return entry


def _from_format_3(entry: dict[str, Any], key: str) -> dict[str, Any]:
    """Record the kind and the keys, which then followed from the fields and from `key`."""
    arrays = [entry["basis"]] if "basis" in entry else []

    def with_prefix(fit: Any, prefix: str) -> Any:
        if not isinstance(fit, Mapping) or not isinstance(fit.get("rates"), Mapping):
            return fit
        arrays.extend(f"{prefix}_{end}" for end in ("factors", "factors_uncorrected", "rare_types"))
        return {**fit, "rates": {**fit["rates"], "prefix": prefix}}

    entry = with_prefix(entry, key)
    if isinstance(held := entry.get("modalities"), Mapping):
        entry["modalities"] = {name: with_prefix(held[name], f"{key}_{name}") for name in held}
    return entry | {"kind": guessed_kind(entry), "keys": {"obsm": arrays}}


_STEPS = (_from_format_1, _from_format_2, _from_format_3)
