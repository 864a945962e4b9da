"""What scanpy drew in each panel, for whatever is added to it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.text import Text

from .._core.arrays import Array
from ._stand_in import colour_keys


@dataclass(frozen=True)
class Panel:
    """One scatter plot of the map."""

    ax: Axes
    color: str | None
    dimensions: list[int]
    is_shown: Array | None = None  # By sample, if the panel is one group's.


def panels_of(drawn: Axes | list[Axes], name: str, options: Mapping[str, Any]) -> list[Panel]:
    """Return the panels that scanpy drew of the embedding `name`."""
    axes, keys = drawn if isinstance(drawn, list) else [drawn], colour_keys(options)
    # Scanpy gives each colour an equal run of panels, one for each choice of components.
    return [
        Panel(ax, keys[number * len(keys) // len(axes)], [n - 1 for _, n in _labels(ax, name)])
        for number, ax in enumerate(axes)
    ]


def label_as_psne(ax: Axes, name: str) -> None:
    """Write "p-SNE2" for scanpy's "psne2"."""
    for label, number in _labels(ax, name):
        if label.get_text().startswith(name):
            label.set_text(f"p-SNE{number}")


def _labels(ax: Axes, name: str) -> Iterator[tuple[Text, int]]:
    """Yield the label of each axis, and the number that it ends in."""
    for axis in (getattr(ax, letter + "axis", None) for letter in "xyz"):
        text = "" if axis is None else axis.label.get_text()
        if axis is not None and (number := re.search(r"\d+$", text.removeprefix(name))):
            yield axis.label, int(number[0])
