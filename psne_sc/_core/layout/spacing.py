"""How the last phase spaces the points: the map's scale, and weights that vary over the map."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, stacked
from ..runtime.threads import Workers
from .forces import Balance, Forces
from .walk import Walk

# The last phase moves points by a few units. Where four neighbours lie within this radius, that
# closes the holes of a continuum, and not the gaps between types.
_NEIGHBORS, _NEIGHBORHOOD = 4, 3.4
_MOST_RADIUS_PER_ROOT_SAMPLE = 12.0  # Any wider, and collapsed clusters would end up as dots.
# The length of a point's edges in neighbourhood radii (0.85 on a sheet), and a factor on its step.
_STRETCH, _MOBILITY = (0.95, 1.25), (4.0, 0.4)
_WALK_STEPS = 8
_BLOCK = 1024


@dataclass(frozen=True)
class LocalWeights:
    """Factors on each point's forces."""

    attraction: Array | float = 1.0
    repulsion: Array | float = 1.0

    def gradient(self, balance: Balance, strength: float) -> Array:
        gradient = strength * self.attraction * balance.attraction
        gradient -= self.repulsion * balance.repulsion
        return gradient


def spread_out(
    points: Array, tightness: float, forces: Forces, walk: Walk, workers: Workers
) -> LocalWeights:
    """Dilate the map in place, and return the weights for the last phase.

    Repulsion would give every sample the same area, and so swell a branch until it touched the
    next. A branch is thinner than its edges are long, which a sheet is not, so points with
    stretched edges move less. And each part of the map is balanced by its own B and Z, or tight
    clusters would set the scale of a sheet beside them.
    """
    n_dimensions, n_points = points.shape
    radii, lengths = _radii_and_edge_lengths(points, walk.targets, workers)
    n_neighbors, degree = min(_NEIGHBORS, n_points - 1), forces.roots.size / n_points
    stretch = lengths / radii / (degree / n_neighbors) ** (1 / n_dimensions)
    radii, stretch = _smoothed(np.column_stack([radii, stretch]), walk).T
    radius = np.sqrt((points**2).sum(axis=0).mean())
    most = _MOST_RADIUS_PER_ROOT_SAMPLE * np.sqrt(n_points)
    points *= tightness * min(_NEIGHBORHOOD / np.median(radii), most / radius)

    totals = _smoothed(forces.totals(points), walk)
    mobility = np.exp(np.interp(stretch, _STRETCH, np.log(_MOBILITY))).astype(np.float32)
    return LocalWeights(*(mobility * np.ascontiguousarray((totals.mean(axis=0) / totals).T)))


def undo_swelling(points: Array, before: Array, walk: Walk) -> None:
    """Shrink each cluster and branch of the map, in place, to the width that it had `before`.

    The last phase is to even out the points. In a small map it would also fill the gaps. A width is
    the spread about where walks end: a cluster's centre, a branch's axis, or a sheet's own place.
    """
    both = np.vstack([before, points]).T
    offsets = (both - walk.mean(both, _WALK_STEPS)).reshape(len(both), 2, -1)
    squares = walk.mean((offsets**2).sum(axis=2), _WALK_STEPS) + _NEIGHBORHOOD**2
    points -= offsets[:, 1].T * np.maximum(1 - np.sqrt(squares[:, 0] / squares[:, 1]), 0)


def _radii_and_edge_lengths(points: Array, targets: Array, workers: Workers) -> Array:
    """Return the radius of each point's neighbourhood on the map, and its mean edge."""
    n_points, k = points.shape[1], min(_NEIGHBORS + 1, points.shape[1])

    def mean_edges(rows: slice) -> Array:
        edges = points[:, rows, None] - points.take(targets[rows], axis=1)
        return np.sqrt((edges**2).sum(axis=0)).mean(axis=1)

    with workers.meanwhile(partial(KDTree, points.T, balanced_tree=False)) as built:
        lengths, tree = stacked(mean_edges, n_points, workers), built()
    radii = stacked(
        lambda rows: tree.query(tree.data[rows], [k])[0][:, 0], n_points, workers, _BLOCK
    )
    return np.stack([radii, lengths]) + 1e-9


def _smoothed(values: Array, walk: Walk) -> Array:
    """The geometric mean over the graph nearby."""
    return np.exp(walk.mean(np.log(np.maximum(values, 1e-12)), _WALK_STEPS))
