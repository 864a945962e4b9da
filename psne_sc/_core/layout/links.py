"""Which regions are adjacent in the graph, and where the graph is so thin that it could tear.

Attraction fades with distance. So a trajectory that is stretched snaps at its sparsest stage, where
few edges hold it, and the pieces look like types. There the edges become springs, whose pull lasts.
"""

import numpy as np

from ..arrays import Array
from .attraction import Edges

_LINK = 0.035  # Two regions are adjacent if they share this much of the smaller one's affinity.
# A region on a thread has up to three others around it, and its edges are plain springs. One in a
# sheet has twice as many, and is an eighth as stiff.
_THREAD, _FADING = 3.0, 3


def shared_affinity(labels: Array, edges: Edges) -> Array:
    """Return the sum of S between each two regions."""
    n_regions = labels.max() + 1
    pairs = np.repeat(n_regions * labels, np.diff(edges.indptr)) + labels[edges.indices]
    sums = np.bincount(pairs, edges.weights * edges.roots, n_regions**2).reshape(n_regions, -1)
    return (sums + sums.T) / 2


def adjacent(shared: Array) -> Array:
    totals = shared.sum(axis=1)
    return shared > _LINK * np.minimum.outer(totals, totals)


def stiffness(shared: Array) -> Array:
    """Return, from 0 to 1, how far the edges between each two regions act as springs.

    Stray edges between regions that are not adjacent stay slack, so that true gaps open.
    """
    outward = shared - np.diag(np.diag(shared))
    # The inverse Simpson index is the number of regions among which a region's edges are spread.
    n_around = outward.sum(axis=1) ** 2 / ((outward**2).sum(axis=1) + 1e-300)
    thinness = (_THREAD / np.maximum(n_around, _THREAD)) ** _FADING
    return adjacent(shared) * np.maximum.outer(thinness, thinness)
