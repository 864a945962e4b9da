"""One panel for each group of samples, on the axes and colour scales of the whole map.

Scanpy first draws all samples in every panel, which settles limits, scales and legends. Those dots
then become a pale backdrop, and the panel's own samples are drawn over them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._input.read.containers import MuData
from .._input.read.samples import SampleTable
from ._panels import Panel, panels_of

_MOST_GROUPS, _MOST_IN_A_ROW = 48, 6
_BACKDROP, _PLAIN = "0.93", "0.25"
_SCALE = ("vmin", "vmax", "vcenter", "norm")
_BY_COLOUR = ("color", "title", "marker", *_SCALE)  # Scanpy takes a value for each panel.
_OF_OWN_SAMPLES = {"edges": False, "arrows": False, "add_outline": False}
_SETTLED = (*_SCALE, "palette", "components", "s")
_AREA = 120_000  # Scanpy's default for all dots together.


@dataclass(frozen=True)
class Split:
    """The groups' names, and each sample's group, or -1."""

    names: pd.Index
    codes: Array


def find_split(
    adata: AnnData | MuData, split_by: str | Sequence[str], options: Mapping[str, Any]
) -> Split:
    """Read and check the column."""
    codes, names = pd.factorize(SampleTable(adata).combined("split_by", split_by), sort=True)
    if not 0 < len(names) <= _MOST_GROUPS:
        raise ValueError(
            f"`split_by={split_by!r}` would draw {len(names):,} panels. Name a column with 1 to "
            f"{_MOST_GROUPS} values, such as the condition, or bin numbers with `pandas.cut`."
        )
    if options.get("ax") is not None:
        raise ValueError(
            "`split_by` draws several panels, so it takes no `ax`. To draw one group in axes of "
            "your own, pass `mask_obs`."
        )
    return Split(names, codes)


def draw_split(
    embedding: Callable[..., Any],
    stand_in: AnnData,
    name: str,
    split: Split,
    options: Mapping[str, Any],
) -> list[Panel]:
    """Return a run of panels for each colour, with one panel for each group."""
    n_groups = len(split.names)
    whole, obs = _repeated(options, n_groups), stand_in.obs
    for column in set(obs.select_dtypes(bool)) & set(whole["color"]):
        # Or a group in which all are True would take the colour of False.
        obs[column] = obs[column].astype(str).astype("category")
    drawn = embedding(stand_in, name, show=False, save=False, **whole | _OF_OWN_SAMPLES)
    panels = panels_of(drawn, name, whole)
    n_views = len(panels) // len(whole["color"])  # One for each choice of components.
    for number, panel in enumerate(panels):
        position = number // n_views
        group, ax = position % n_groups, panel.ax
        panels[number] = panel = replace(panel, is_shown=split.codes == group)
        own, backdrop = _of_panel(stand_in, panel, whole, position), ax.collections[0]
        members = stand_in[panel.is_shown].copy()
        title = f"{split.names[group]} (n = {members.n_obs:,})"
        own["title"] = f"{ax.get_title()}: {title}" if ax.get_title() else title
        if backdrop.get_array() is not None:
            own["norm"] = backdrop.norm
        backdrop.set(array=None, color=_BACKDROP, linewidth=0, zorder=-1)
        embedding(members, name, show=False, save=False, **own)
        if group < n_groups - 1 and (legend := ax.get_legend()) is not None:
            legend.remove()
    return panels


def _repeated(options: Mapping[str, Any], n_groups: int) -> dict[str, Any]:
    """Return the options with which scanpy draws each colour once for every group."""
    whole = dict(options)
    if np.ndim(dimensions := options.get("dimensions", ())) == 2 and len(dimensions) > 1:
        if len(whole["color"]) == 1:
            whole["color"] = whole["color"] * len(dimensions)
        whole["dimensions"] = [pair for pair in dimensions for _ in range(n_groups)]
    if isinstance(options.get("title"), str):
        whole["title"] = [options["title"]]
    for option in _BY_COLOUR:
        values = whole.get(option)
        if isinstance(values, list | tuple) and (len(values) > 1 or option in ("color", "title")):
            whole[option] = [value for value in values for _ in range(n_groups)]
    if n_groups <= _MOST_IN_A_ROW:
        whole.setdefault("ncols", n_groups)
    return whole


def _of_panel(
    stand_in: AnnData, panel: Panel, whole: Mapping[str, Any], position: int
) -> dict[str, Any]:
    """Return the options with which scanpy adds a panel's own samples."""
    own = {option: value for option, value in whole.items() if option not in _SETTLED}
    own |= {"ax": panel.ax, "color": panel.color, "dimensions": tuple(panel.dimensions)}
    own |= {"legend_loc": "none", "colorbar_loc": None}
    if not isinstance(markers := whole.get("marker", "."), str):
        own["marker"] = markers[position % len(markers)]
    if panel.color is None:
        own.setdefault("na_color", _PLAIN)
    if own.get("size") is None:
        own["size"] = whole.get("s", _AREA / stand_in.n_obs)
    for option in ("size", "mask_obs"):
        if np.ndim(own.get(option, 0)):
            own[option] = np.asarray(own[option])[panel.is_shown]
    return own
