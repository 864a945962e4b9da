"""The map's scale before the last phase, and its texture after it."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from ..arrays import Array, evenly_spaced

FINAL_ATTRACTION = 0.42  # Any stronger, and the rim of pure noise breaks into clumps.
_LESS_IF_VAGUE = (
    0.2  # Neighbours that are mostly chance crowd the middle, and leave the rim sparse.
)
# The last phase spreads points by a few units. At this scale that closes the holes of a continuum,
# and not the gaps between types.
NEIGHBORHOOD = 5.2
_NEIGHBORS = 15
_LEAST_REACH = 3.0  # Any denser, and a map without structure would curdle.
# Below this many samples that spread would change the map's outline, so the scale and the
# attraction grow.
_FEW, _FEWEST, _GROWTH = 3000, 100, 0.15
_RADIUS_PER_ROOT_SAMPLE, _RADIUS_FOR_FEW = 10.0, 400.0
_MOST_MEASURED = 20_000

MOST_RELAXED = 2_000  # In a larger map, single points are hardly seen.
_RELAXATION, _RELAXED_NEIGHBORS = 0.5, 7


def final_attraction(n_points: int, vagueness: float) -> float:
    """The last phase's attraction."""
    return FINAL_ATTRACTION * _smallness(n_points) * (1 - _LESS_IF_VAGUE * vagueness)


def dilation(points: Array, typical_edge: float) -> float:
    """The scale at which the last phase has time to even out neighbourhoods, but not the gaps."""
    n_dimensions, n_points = points.shape
    # A neighbourhood's size by the map, and by the graph. They differ where the map is too flat.
    reach = _reach(points.T, _NEIGHBORS) if n_dimensions <= 3 else typical_edge
    wanted = NEIGHBORHOOD * _smallness(n_points)
    shrinkage = min(np.sqrt(reach * typical_edge) / wanted, reach / _LEAST_REACH)
    radius = np.sqrt((points**2).sum(axis=0).mean())
    # Any wider, and collapsed clusters would end up as dots.
    widest = max(_RADIUS_PER_ROOT_SAMPLE * np.sqrt(n_points), _RADIUS_FOR_FEW)
    return float(1 / max(shrinkage, radius / widest))


def relaxed(points: Array, root_affinities: csr_matrix) -> Array:
    """Move each point halfway to the likest samples beside it.

    Repulsion sets points at equal distances, like a lattice, whatever their likeness.
    """
    n_dimensions, n_points = points.shape
    if n_dimensions > 3 or not 4 * _RELAXED_NEIGHBORS < n_points <= MOST_RELAXED:
        return points
    edges, reach = root_affinities.tocoo(), _reach(points.T, _RELAXED_NEIGHBORS) + 1e-9
    squares = ((points[:, edges.row] - points[:, edges.col]) ** 2).sum(axis=0)
    likeness = (n_points * edges.data.astype(float) ** 2) ** 2
    weights = csr_matrix((likeness * np.exp(-squares / (2 * reach**2)), edges.coords), edges.shape)
    totals = weights @ np.ones(n_points)
    # A point with no such sample beside it stays.
    steps = ((weights @ points.T).T - totals * points) / (totals + 1e-6)
    return (points + _RELAXATION * steps).astype(np.float32)


def _smallness(n_points: int) -> float:
    return float(_FEW / np.clip(n_points, _FEWEST, _FEW)) ** _GROWTH


def _reach(rows: Array, k: int) -> float:
    """The median distance from a point to its k-th nearest."""
    some = rows[evenly_spaced(len(rows), _MOST_MEASURED)]
    distances = KDTree(some).query(some[evenly_spaced(len(some), 1000)], [min(k + 1, len(some))])[0]
    return float(np.median(distances)) * (len(some) / len(rows)) ** (1 / rows.shape[1])
