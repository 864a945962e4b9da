"""Tell which of a joint reference's modalities some new cells have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._report import warn
from ..checks.features import are_biotypes, type_columns
from ..checks.matching import GeneSet, examples
from .columns import in_memory
from .dataset import Part, parts_of


def query_parts(
    data: Any, known: Mapping[str, GeneSet], params: Mapping[str, Any], use_raw: Any
) -> dict[str, Part]:
    """Return the new cells' modalities under the reference's names, and in its order.

    They are matched by their own names, or else by those of their features.
    """
    parts = _parts(data, params.get("modality_key"))
    found = {name: parts[name] for name in known if name in parts}
    for part in parts.values():
        if part.name in params["modality_weights"]:
            continue
        in_raw = use_raw.get(part.name) if isinstance(use_raw, Mapping) else use_raw
        features = part.features(bool(in_raw))
        # Antibodies may be named like genes, so the lists must agree as wholes.
        shared = {name: _jaccard(features, genes.names) for name, genes in known.items()}
        best = max(shared, key=shared.__getitem__)
        if shared[best] > 0 and best not in found:
            found[best] = part
        elif len(parts) > 1:
            warn(f"The reference has no modality like {part.name!r}, so that one is not used.")
    if not found:
        stored = "; ".join(f"{name!r}: {examples(genes.names)}" for name, genes in known.items())
        raise ValueError(
            f"The new cells share no features with the map, which has stored names like {stored}. "
            "Rename their features to match, and check that cells are rows."
        )
    return {name: found[name] for name in known if name in found}


def _parts(data: Any, modality_key: str | None) -> dict[str, Part]:
    if parts := parts_of(data, None):
        return parts
    for column in filter(None, (modality_key, *type_columns(data.var))):
        if column in data.var.columns and not are_biotypes(in_memory(data.var, column).unique()):
            return parts_of(data, column) or {}
    return {"": Part("", data, "adata", np.arange(data.n_obs))}


def _jaccard(first: pd.Index, second: pd.Index) -> float:
    return len(first.intersection(second)) / max(len(first.union(second)), 1)
