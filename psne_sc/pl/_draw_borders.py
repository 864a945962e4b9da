"""Draw clusters as countries on a map, with each border in the style of its verdict."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy.ndimage import binary_fill_holes, gaussian_filter, label
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from .._core.arrays import Array, evenly_spaced
from .._core.evidence.verdicts import CANNOT_TELL, GAP, GRADIENT, NOISE

STYLES: dict[str, dict[str, Any]] = {
    GAP: {"color": "black", "linewidth": 2.0, "linestyle": "-"},
    GRADIENT: {"color": "#0050b0", "linewidth": 1.4, "linestyle": (0, (3.5, 2))},
    NOISE: {"color": "#d00000", "linewidth": 1.2, "linestyle": (0, (1, 1.6))},
    CANNOT_TELL: {"color": "0.55", "linewidth": 3.0, "linestyle": "-"},
}
_MEANINGS = {
    GAP: "gap: distinct groups",
    GRADIENT: "gradient: a real difference, but no natural border",
    NOISE: "noise: no real difference",
    CANNOT_TELL: "cannot tell",
}
HALO = [withStroke(linewidth=2.5, foreground="white")]
_PIXELS, _BLUR, _VOTERS, _MOST_POINTS = 240, 2.0, 15, 20_000


def draw_borders(ax: Axes, points: Array, clusters: Array, verdicts: Array, notes: Array) -> None:
    """The `clusters` are codes from 0. `verdicts` and `notes` are text, clusters x clusters.

    Pairs that were not tested have None for a note.
    """
    some = evenly_spaced(len(points), _MOST_POINTS)
    x, y, owners = _countries(points[some], clusters[some])
    pieces = np.append(connected_components(verdicts != GAP)[1], -1)[owners]
    for piece in np.unique(pieces[pieces >= 0]):
        _line(ax, x, y, gaussian_filter((pieces == piece) - 0.5, _BLUR), GAP)
    for pair in _touching(owners):
        first, second = (gaussian_filter((owners == own) * 1.0, _BLUR) for own in pair)
        if verdicts[*pair] != GAP:
            heights = np.ma.masked_where(first + second < 0.5, first - second)
            _line(ax, x, y, heights, verdicts[*pair])
        if notes[*pair]:
            row, column = np.unravel_index(np.argmax(first * second), owners.shape)
            _note(ax, (x[column], y[row]), notes[*pair])

    # The map can leave room between clusters that no gap parts, so those get a bridge.
    centres = pd.DataFrame(points).groupby(clusters).median().reindex(range(len(verdicts)))
    places = centres.to_numpy()
    lengths = 2 + np.linalg.norm(places[:, None] - places, axis=2)
    lengths[pd.isna(notes)] += np.nanmax(lengths)  # It takes a border that was tested, if it can.
    pairs = _touching(_mainlands(owners))
    lengths[*pairs.T] = lengths[*pairs.T[::-1]] = 1
    bridges = minimum_spanning_tree(np.nan_to_num(lengths) * (verdicts != GAP)).toarray() > 1
    for pair in np.argwhere(bridges):
        ax.plot(*places[pair].T, **STYLES[verdicts[*pair]])
        _note(ax, places[pair].mean(axis=0), notes[*pair])


def add_legend(ax: Axes, verdicts: set[str]) -> None:
    """Explain these verdicts, below the map."""
    shown = [verdict for verdict in STYLES if verdict in verdicts]
    lines = [Line2D([], [], label=_MEANINGS[verdict], **STYLES[verdict]) for verdict in shown]
    ax.legend(
        handles=lines, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, fontsize="small"
    )


def _countries(points: Array, clusters: Array) -> tuple[Array, Array, Array]:
    """Return a grid, and at each node the commonest cluster nearby, or -1 away from all points."""
    tree, extent = KDTree(points), max(np.ptp(points, axis=0).max(), 1e-9)
    reach = max(np.quantile(tree.query(points, [4])[0], 0.9), 0.018 * extent)
    low, high = points.min(axis=0) - 3 * reach, points.max(axis=0) + 3 * reach
    x, y = (np.arange(a, b, (extent + 6 * reach) / _PIXELS) for a, b in zip(low, high, strict=True))
    nodes = np.stack(np.meshgrid(x, y), axis=-1)
    distances, near = tree.query(nodes, min(_VOTERS, len(points)))
    voters, weights = clusters[near], 1 / (distances + reach) ** 4
    votes = np.einsum("ijkl,ijl->ijk", voters[..., None] == voters[..., None, :], weights)
    owners = np.take_along_axis(voters, votes.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    # A stray point gets no country, and a pond between a few points is no gap.
    is_land = distances[..., 1] < reach
    ponds = label(binary_fill_holes(is_land) & ~is_land)[0]
    is_land |= np.bincount(ponds.ravel())[ponds] < (4 * reach / (x[1] - x[0])) ** 2
    return x, y, np.where(is_land, owners, -1)


def _mainlands(owners: Array) -> Array:
    """Keep only the largest part of each country."""
    kept = np.full_like(owners, -1)
    for own in np.unique(owners[owners >= 0]):
        parts = label(owners == own)[0]
        kept[parts == np.bincount(parts[parts > 0]).argmax()] = own
    return kept


def _touching(owners: Array) -> Array:
    steps = (owners[1:], owners[:-1]), (owners[:, 1:], owners[:, :-1])
    pairs = np.sort(np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in steps]))
    return np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])], axis=0)


def _line(ax: Axes, x: Array, y: Array, heights: Array, verdict: str) -> None:
    """Draw where the heights pass through 0."""
    if np.ma.count(heights) and heights.min() < 0 < heights.max():
        style: dict[str, Any] = {f"{name}s": [value] for name, value in STYLES[verdict].items()}
        ax.contour(x, y, heights, [0], **style).set_gid(verdict)


def _note(ax: Axes, place: Any, text: str) -> None:
    if text:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "#ffe880", "linewidth": 0}
        ax.text(place[0], place[1], text, fontsize="x-small", ha="center", va="center", bbox=box)
