"""Colour genes by their estimated rates, and say so."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from anndata import AnnData
from matplotlib import rcParams

from .. import get
from .._input.read.containers import MuData
from . import _stand_in
from ._panels import Panel

_SETS_THE_SCALE = ("vmin", "vcenter", "norm")
_INCHES_BETWEEN = 1.3  # Panels need more than scanpy gives them, for the colour bar's label.


def with_rates(
    adata: AnnData, basis: str, options: Mapping[str, Any], counts: AnnData | MuData
) -> tuple[AnnData, dict[str, Any]]:
    """Return a stand-in whose values are rates, and the options with which to draw it."""
    keys = dict.fromkeys(_stand_in.colour_keys(options))
    genes = [key for key in keys if key is not None and key not in adata.obs.columns]
    if not genes:
        raise ValueError("`rates=True` colours genes, but `color` names none. Add one to it.")
    where: dict[str, Any] = {name: options.get(name) for name in _stand_in.WHERE_GENES_ARE}
    values = get.rates(counts, genes, key=basis, **where)
    stand_in = _stand_in.annotations(adata, basis, options, pd.DataFrame(index=genes))
    stand_in.X = values.to_numpy(copy=True)
    remaining = {name: value for name, value in options.items() if name not in where}
    if remaining.get("wspace") is None:
        remaining["wspace"] = _INCHES_BETWEEN / rcParams["figure.figsize"][0]
    return stand_in, remaining


def mark_as_rates(panel: Panel, options: Mapping[str, Any]) -> None:
    """Label the colour bar, and start it at 0 so that a slight difference looks slight."""
    dots = [part for part in panel.ax.collections if part.get_array() is not None][-1]
    if all(options.get(name) is None for name in _SETS_THE_SCALE):
        highest = dots.get_clim()[1] if dots.get_array().any() else 1  # type: ignore[union-attr]
        dots.set_clim(0, highest)
    if dots.colorbar is not None:
        dots.colorbar.set_label("estimated rate at equal depth")
