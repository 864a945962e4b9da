"""Which entry a map's coordinates belong to, where several name the same key of `obsm`.

The default map and one with `key_added="X_psne"` do. Earlier releases kept both entries when one
overwrote the other.
"""

from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .marks import are_among, mark_rows


def owners_among(adata: AnnData, claims: Mapping[str, str]) -> dict[str, str]:
    """Keep one key of `uns` for each key of `obsm`: that of the call which wrote it."""
    kept = {}
    for basis in set(claims.values()):
        keys = [key for key in claims if claims[key] == basis]
        if len(keys) > 1:
            keys.sort(key=lambda key: (-_share_marked(adata, key, basis), key != basis))
        kept[basis] = keys[0]
    return {key: basis for key, basis in claims.items() if kept[basis] == key}


def _share_marked(adata: AnnData, key: str, basis: str) -> float:
    """The share of the rows that an entry knows. Without marks, as after `tl.ingest`, a half."""
    marks, coordinates = adata.uns[key].get("row_marks"), np.asarray(adata.obsm[basis])
    if not isinstance(marks, Mapping) or "map" not in marks:
        return 0.5
    if not coordinates.size or coordinates.dtype.kind not in "iuf":
        return 0.0
    return float(are_among(mark_rows(None, coordinates)["map"], np.asarray(marks["map"])).mean())
