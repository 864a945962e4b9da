"""Draw paths over a panel, in the colours of its points."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib import patheffects
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._core.arrays import Array
from ._panels import Panel
from ._paths import MeanPath, Paths

_HIDDEN = -1  # The colour code of a sample that scanpy greyed out.
_TRIAL_STYLE: dict[str, Any] = {"linewidths": 0.6, "alpha": 0.5, "zorder": 2, "label": "_paths"}
_NAME_STYLE: dict[str, Any] = {"fontsize": "small", "ha": "center", "va": "bottom"}
_PLAIN_TRIAL, _PLAIN_MEAN = "0.35", "black"
_MEAN_WIDTH = 2.0
_ABOVE_ALL = 1000  # In 3-D, matplotlib numbers the collections' layers itself.


def draw_paths(panel: Panel, paths: Paths, adata: AnnData, options: Mapping[str, Any]) -> None:
    """Add the paths to a panel that scanpy drew from `adata` with these options."""
    codes, palette = _colour_codes(adata, panel.color, options)
    if panel.is_shown is not None:
        codes[~panel.is_shown] = _HIDDEN
    scale = options.get("scale_factor") or 1
    if paths.trials:
        _draw_trials(panel, paths.trials, scale * paths.points, codes, palette)
    if paths.conditions is None:
        return
    means = paths.conditions.mean_paths(paths.points, codes != _HIDDEN)
    sole_codes = [_sole_code(codes[mean.rows]) for mean in means]
    for mean, code in zip(means, sole_codes, strict=True):
        colour = _PLAIN_MEAN if palette is None or code is None else palette[code]
        # The legend tells which condition it is only if it has a colour to itself.
        is_in_legend = palette is not None and code is not None and sole_codes.count(code) == 1
        _draw_mean(panel, mean, scale, colour, needs_name=not is_in_legend)


def _colour_codes(
    adata: AnnData, key: str | None, options: Mapping[str, Any]
) -> tuple[Array, Array | None]:
    """Return each sample's index in the palette, and the palette if the panel has one."""
    codes, palette = np.zeros(adata.n_obs, int), None
    column = adata.obs.get(key)
    if column is not None and (column.dtype == bool or column.dtype == "category"):
        palette = to_rgba_array(list(adata.uns[f"{key}_colors"]))
        if column.dtype == bool:
            codes = np.minimum(column.to_numpy(int), len(palette) - 1)
        else:
            codes = column.cat.codes.to_numpy(int, copy=True)
            if groups := options.get("groups"):
                codes[~column.isin([groups] if isinstance(groups, str) else groups)] = _HIDDEN
    if (mask := options.get("mask_obs")) is not None:
        codes[~np.asarray(adata.obs[mask] if isinstance(mask, str) else mask, bool)] = _HIDDEN
    return codes, palette


def _sole_code(codes: Array) -> int | None:
    return int(codes[0]) if (codes == codes[0]).all() else None


def _draw_trials(
    panel: Panel, trials: list[Array], points: Array, codes: Array, palette: Array | None
) -> None:
    runs = [run for rows in trials for run in _runs_of_one_colour(rows, codes)]
    if not runs:
        return
    lines = [points[np.ix_(run, panel.dimensions)] for run in runs]
    colours = _PLAIN_TRIAL if palette is None else palette[codes[[run[0] for run in runs]]]
    kind = Line3DCollection if len(panel.dimensions) == 3 else LineCollection
    panel.ax.add_collection(kind(lines, colors=colours, **_TRIAL_STYLE), autolim=False)


def _runs_of_one_colour(rows: Array, codes: Array) -> list[Array]:
    """Cut a trial where its colour changes. A run reaches the next, unless that is hidden."""
    cuts = [0, *(np.flatnonzero(np.diff(codes[rows])) + 1), len(rows)]
    runs = (
        rows[start : stop + 1] for start, stop in pairwise(cuts) if codes[rows[start]] != _HIDDEN
    )
    return [shown for run in runs if len(shown := run[codes[run] != _HIDDEN]) > 1]


def _draw_mean(panel: Panel, mean: MeanPath, scale: float, colour: Any, needs_name: bool) -> None:
    points = scale * mean.points[:, panel.dimensions]
    # A rim sets the line off from the points and trials of its colour.
    rim = "white" if colour is _PLAIN_MEAN else "black"
    panel.ax.plot(
        *points.T,
        color=colour,
        linewidth=_MEAN_WIDTH,
        marker="o",
        markevery=[0],
        label=mean.name,
        zorder=_ABOVE_ALL,
        path_effects=[patheffects.withStroke(linewidth=_MEAN_WIDTH + 1.5, foreground=rim)],
    )
    if needs_name:
        halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
        label: Any = (*points[-1], mean.name)
        panel.ax.text(*label, **_NAME_STYLE, zorder=_ABOVE_ALL + 1, path_effects=halo)
