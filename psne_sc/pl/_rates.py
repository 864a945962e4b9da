"""Colour genes by their estimated rates, and say so."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from .. import get
from .._input.read.containers import MuData
from . import _stand_in
from ._panels import Panel

_SETS_THE_SCALE = ("vmin", "vcenter", "norm")
# The scale reaches this multiple of a gene's low rates, or a nearly even gene would be all bright.
_LEAST_FOLD = 4
_NO_PATTERN = "0.75"
_NOTE_STYLE: dict[str, Any] = {"ha": "center", "va": "center", "backgroundcolor": "#ffffffcc"}
_INCHES_BETWEEN = 1.3  # Panels need more than scanpy gives them, for the colour bar's label.


def with_rates(
    adata: AnnData,
    basis: str,
    options: Mapping[str, Any],
    counts: AnnData | MuData,
    map_key: str | None,
) -> tuple[AnnData, dict[str, Any]]:
    """Return a stand-in whose values are rates, and the options with which to draw it."""
    keys = dict.fromkeys(_stand_in.colour_keys(options))
    genes = [key for key in keys if key is not None and key not in adata.obs.columns]
    if not genes:
        raise ValueError("`rates=True` colours genes, but `color` names none. Add one to it.")
    where: dict[str, Any] = {name: options.get(name) for name in _stand_in.WHERE_GENES_ARE}
    values = get.rates(counts, genes, key=map_key, **where)
    stand_in = _stand_in.annotations(adata, basis, options, pd.DataFrame(index=genes))
    stand_in.X = values.to_numpy(copy=True)
    remaining = {name: value for name, value in options.items() if name not in where}
    if remaining.get("wspace") is None:
        remaining["wspace"] = _INCHES_BETWEEN / rcParams["figure.figsize"][0]
    return stand_in, remaining


def mark_as_rates(panel: Panel, stand_in: AnnData, options: Mapping[str, Any]) -> None:
    """Choose a scale on which a slight pattern looks slight, and say so if there is none."""
    rates = stand_in.X[:, stand_in.var_names.get_loc(panel.color)]
    rates = rates[np.isfinite(rates)]  # A cell that lacks the modality has none.
    dots = [part for part in panel.ax.collections if part.get_array() is not None][-1]
    bar = next((part.colorbar for part in panel.ax.collections if part.colorbar), None)
    if all(options.get(name) is None for name in _SETS_THE_SCALE):
        highest = dots.get_clim()[1] if rates.any() else 1
        if options.get("vmax") is None and rates.any():
            highest = max(highest, _LEAST_FOLD * np.quantile(rates, 0.05))
        dots.set_clim(0, highest)
    if bar is not None:
        bar.set_label("estimated rate at equal depth")
    if rates.size and np.ptp(rates) == 0:
        dots.set_cmap(ListedColormap([_NO_PATTERN]))
        if bar is not None:
            bar.ax.set_visible(False)
        note = f"no pattern beyond noise\nmean rate {rates[0]:.3g}" if rates[0] else "no counts"
        Axes.text(panel.ax, 0.5, 0.5, note, transform=panel.ax.transAxes, **_NOTE_STYLE)
