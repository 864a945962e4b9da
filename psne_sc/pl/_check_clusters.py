from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from .._core.arrays import Array
from .._core.evidence.verdicts import CANNOT_TELL, GAP, GRADIENT, NOISE
from .._input.options import arguments
from .._input.read.containers import MuData, require_annotated
from .._input.read.samples import SampleTable
from .._results import entries
from ._draw_borders import HALO, add_legend, draw_borders
from ._finish import save_and_show

_AREA = 40_000  # Of all points together. A third of scanpy's leaves the lines clear.


def check_clusters(
    adata: AnnData | MuData,
    key: str | None = None,
    *,
    basis: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Draw the verdicts of :func:`psne_sc.tl.check_clusters` as borders on a map.

    A solid line is a gap, a dashed one cuts a gradient, and a dotted one splits noise. Clusters
    that differ only by noise share a colour. Where the map parts clusters that no gap does, a
    straight line joins them. A yellow note names a confounder.

    Parameters
    ----------
    adata
        An object on which :func:`psne_sc.tl.check_clusters` was run.
    key
        That call's ``groupby``, or its ``key_added``. It can be left out if there was only one.
    basis
        The embedding: a key of ``obsm``, with or without ``X_``. Default: the p-SNE map.
    ax
        The axes to draw in.
    show
        Whether to show the figure. Default: ``scanpy.settings.autoshow``.
    save
        True, or a suffix such as ``".png"``, to save the figure in ``scanpy.settings.figdir``.
        Default: ``scanpy.settings.autosave``.

    Returns
    -------
    The axes, if the figure was not shown.

    Examples
    --------
    >>> psne_sc.pl.check_clusters(adata, "leiden")
    >>> psne_sc.pl.check_clusters(adata, "leiden", basis="umap")
    """
    require_annotated(adata)
    key, table = _checked(adata, key), SampleTable(adata)
    entry = adata.uns[entries.check_key(key)]
    points, clusters = table.coordinates(_basis(adata, basis))[:, :2], entry["clusters"]
    if points.shape[1] < 2:
        raise ValueError("Borders need a map of two dimensions or more.")
    codes, groups = _codes(table, entry, key), pd.Categorical(clusters["supported"]).codes
    is_judged = np.append(groups, -1)[codes] >= 0
    if not is_judged.any():
        raise ValueError(f"None of these cells is in a cluster of {key!r} that could be judged.")

    if ax is None:
        _, ax = plt.subplots(figsize=(6, 6))
    palette = to_rgba_array(
        sc.pl.palettes.default_20 if groups.max() < 20 else sc.pl.palettes.default_102
    )
    colours = np.where(is_judged[:, None], (palette[groups[codes] % len(palette)] + 1) / 2, 0.3)
    size = min(_AREA / len(points), 40)
    ax.scatter(points[:, 0], points[:, 1], c=colours[:, :3], s=size, linewidths=0, rasterized=True)
    verdicts, notes = _between_all(entry)
    draw_borders(ax, points[is_judged], codes[is_judged], verdicts, notes)
    centres = pd.DataFrame(points[codes >= 0]).groupby(codes[codes >= 0]).median()
    for code, x, y in centres.itertuples():
        name = clusters["name"].iloc[code] + "?" * bool(groups[code] < 0)
        ax.text(x, y, name, ha="center", va="center", weight="bold", path_effects=HALO)
    add_legend(ax, {GAP, GRADIENT, NOISE, *verdicts[groups >= 0][:, groups >= 0].ravel()})
    n_supported, n_distinct = (clusters[kind].nunique() for kind in ("supported", "distinct"))
    ax.set_title(f"{key}: {len(clusters)} clusters, {n_supported} supported, {n_distinct} distinct")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return None if save_and_show(ax, entries.check_key(key), save, show) else ax


def _checked(adata: AnnData, key: str | None) -> str:
    stored = [name for name, entry in adata.uns.items() if entries.kind_of(entry) == "clusters"]
    known = [name.removesuffix(entries.check_key("")) for name in stored]
    if not known:
        raise arguments.MissingKeyError("Call `psne_sc.tl.check_clusters(adata, ...)` first.")
    key = known[0] if key is None and len(known) == 1 else key
    key = arguments.key("key", key, known, "the clusterings that were checked")
    entries.require_readable(adata.uns[entries.check_key(key)], entries.check_key(key))
    return key


def _basis(adata: AnnData, basis: str | None) -> str:
    if basis is None:
        if entries.DEFAULT_BASIS in adata.obsm:
            return entries.DEFAULT_BASIS
        if not entries.maps_in(adata) and "X_umap" in adata.obsm:
            return "X_umap"
        return str(adata.uns[entries.find_map(adata, None)]["basis"])
    named = f"X_{basis}" if f"X_{basis}" in adata.obsm and basis not in adata.obsm else basis
    return arguments.key("basis", named, adata.obsm, "`adata.obsm`")


def _codes(table: SampleTable, entry: Mapping[str, Any], key: str) -> Array:
    """Return each sample's row among the entry's clusters, if they are still those it judged."""
    groupby, clusters = np.ravel(entry["params"]["groupby"]).tolist(), entry["clusters"]
    labels = pd.Categorical(table.combined("groupby", groupby))
    rows = pd.Index(clusters["name"]).get_indexer([str(value) for value in labels.categories])
    codes = np.append(rows, -1)[labels.codes]
    judged = pd.Categorical(clusters["supported"]).codes
    # The groups' names may have been changed, but not who is in them.
    stored = pd.Categorical(table.column("key", f"{key}_supported")).codes
    pairs = np.unique(np.column_stack([np.append(judged, -1)[codes], stored]), axis=0)
    if len(pairs) != len(np.unique(pairs[:, 0])) or ((pairs < 0).sum(axis=1) == 1).any():
        raise ValueError(
            f"The clusters in {groupby} have changed since they were checked. Call "
            "`psne_sc.tl.check_clusters` again."
        )
    return codes


def _between_all(entry: Mapping[str, Any]) -> tuple[Array, Array]:
    """Return verdicts and notes, clusters x clusters: a map can put any two side by side."""
    clusters, borders = entry["clusters"], entry["borders"]
    supported, distinct = (pd.Categorical(clusters[k]).codes for k in ("supported", "distinct"))
    verdicts = np.where(distinct[:, None] == distinct, GRADIENT, GAP).astype(object)
    verdicts[supported[:, None] == supported] = NOISE
    first, second = (
        pd.Index(clusters["name"]).get_indexer(borders[k]) for k in ("first", "second")
    )
    for a, b in np.column_stack([first, second])[borders["verdict"] == CANNOT_TELL]:
        across = np.outer(supported == supported[a], supported == supported[b])
        verdicts[across | across.T] = CANNOT_TELL
    notes = np.full(verdicts.shape, None)
    notes[first, second] = notes[second, first] = borders["confounder"].astype(str)
    return verdicts, notes
