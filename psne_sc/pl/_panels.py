"""What scanpy drew in each panel, for whatever is added to it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes

from ._stand_in import colour_keys


@dataclass(frozen=True)
class Panel:
    """One scatter plot of the map."""

    ax: Axes
    color: str | None
    dimensions: list[int]


def labelled_panels(drawn: Axes | list[Axes], name: str, options: Mapping[str, Any]) -> list[Panel]:
    """Return the panels of the embedding `name`, having named their axes for p-SNE."""
    axes, keys = drawn if isinstance(drawn, list) else [drawn], colour_keys(options)
    # Scanpy gives each colour an equal run of panels, one for each choice of components.
    return [
        Panel(ax, keys[number * len(keys) // len(axes)], _relabel(ax, name))
        for number, ax in enumerate(axes)
    ]


def _relabel(ax: Axes, name: str) -> list[int]:
    """Return the dimensions that scanpy's labels, such as "psne2", tell of."""
    dimensions = []
    for axis in (getattr(ax, letter + "axis", None) for letter in "xyz"):
        text = "" if axis is None else axis.label.get_text()
        if axis is not None and (number := re.search(r"\d+$", text.removeprefix(name))):
            dimensions.append(int(number[0]) - 1)
            if text.startswith(name):
                axis.label.set_text(f"p-SNE{number[0]}")
    return dimensions
