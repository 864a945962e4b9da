"""The tree by which scanpy's plots order the groups. Without one, they run a PCA of raw counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.cluster import hierarchy

from .._core.arrays import Array
from .._input.read.grouping import Grouping
from .._results import contents, entries, writing

_MADE_FROM = "psne_key"  # Only our trees have this field.
_MOST_GROUPS = 1000  # No plot shows more, and the cost grows with their square.


def dendrogram_for_scanpy(adata: AnnData, column: str, compared: Grouping) -> writing.Changes:
    """Return the groups' tree by a stored map or graph. The user's own tree of them is kept."""
    slot, names = f"dendrogram_{column}", compared.names
    present = adata.uns.get(slot)
    is_ours = isinstance(present, Mapping) and _MADE_FROM in present
    if not is_ours and _has_leaves(present, names):
        return {}
    if 2 <= len(names) <= _MOST_GROUPS:
        for key in _maps_then_graphs(adata):
            if (points := _points(adata, key)) is not None:
                tree = _tree(_centred_means(points, compared), names)
                return {("uns", slot): tree | {"groupby": [column], _MADE_FROM: key}}
    return {("uns", slot): None} if is_ours else {}


def _has_leaves(tree: Any, names: list[str]) -> bool:
    return isinstance(tree, Mapping) and set(tree.get("categories_ordered", ())) == set(names)


def _maps_then_graphs(adata: AnnData) -> list[str]:
    maps = sorted(entries.maps_in(adata), key=lambda key: key != entries.DEFAULT_KEY)
    graphs = [key for key, entry in adata.uns.items() if entries.kind_of(entry) == "graph"]
    return [key for key in (*maps, *graphs) if entries.is_readable(adata.uns[key])]


def _points(adata: AnnData, key: str) -> Array | None:
    """Return the samples in the divergence's metric, or else where the map has them."""
    if (fit := contents.unpack_rates(adata, key)) is not None:
        return fit.points()
    if entries.kind_of(adata.uns[key]) != "map":
        return None
    coordinates = np.asarray(adata.obsm[adata.uns[key]["basis"]])
    return coordinates if np.isfinite(coordinates).all() else None


def _centred_means(points: Array, compared: Grouping) -> Array:
    n_samples, n_groups = len(points), len(compared.names)
    members = sparse.csr_array(
        (np.ones(n_samples, np.float32), (compared.codes, np.arange(n_samples))),
        shape=(n_groups + 1, n_samples),
    )
    means = (members @ points)[:n_groups] / compared.sizes[:, None]
    return means - means.mean(axis=0)


def _tree(means: Array, names: list[str]) -> dict[str, Any]:
    """Return Ward's tree with the fields of `scanpy.tl.dendrogram`."""
    linkage = hierarchy.ward(means)
    drawn = hierarchy.dendrogram(linkage, labels=names, no_plot=True)
    lengths = np.linalg.norm(means, axis=1, keepdims=True)
    directions = means / np.where(lengths > 0, lengths, 1)
    return {
        "linkage": linkage,
        "linkage_method": "ward",
        "categories_ordered": drawn["ivl"],
        "categories_idx_ordered": drawn["leaves"],
        "dendrogram_info": drawn,
        "cor_method": "cosine",
        "correlation_matrix": directions @ directions.T,
    }
