"""The map's large-scale shape: regions of similar samples, and how far apart they should lie."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from ..arrays import Array, sample_rows
from ..kmeans import assign, averaging, k_means
from ..runtime.threads import Workers
from .attraction import Edges
from .links import adjacent, shared_affinity, stiffness
from .stress import Stress

_MOST_REGIONS, _LEAST_SIZE = 200, 10
_SAMPLES_PER_REGION, _ROUNDS = 30, 4  # For k-means. The regions need only be small.
# Distances level off at a multiple of this quantile, or a few remote samples would crowd all others
# into a corner.
_FAR, _FARTHEST = 0.9, 1.5
_FEWEST_ON_A_SHEET = 15  # Fewer regions fit a plane by chance.
# Geodesics must leave this many times less stress. On a tree they zigzag, and along a chain of
# types they gain up to 2.5 by chance, so that seeds would disagree.
_FLATTER = 2.7


@dataclass(frozen=True)
class Regions:
    """A partition of the samples, with the stress between its parts."""

    labels: Array
    means: csr_matrix  # Regions x samples.
    sizes: Array
    stress: Stress
    stiffness: Array  # Of the edges between each two regions.

    @classmethod
    def of(cls, points: Array, edges: Edges, workers: Workers) -> "Regions":
        """The squared distances between the `points` stand for the divergence."""
        rng = np.random.default_rng(0)  # Seeds should not choose between arrangements that tie.
        n_regions = min(_MOST_REGIONS, -(-len(points) // _LEAST_SIZE))
        some = points[sample_rows(np.arange(len(points)), _MOST_REGIONS * _SAMPLES_PER_REGION, rng)]
        nearest = assign(points, k_means(some, n_regions, rng, workers, _ROUNDS), workers)
        sizes = np.bincount(nearest)
        labels, sizes = (np.cumsum(sizes > 0) - 1)[nearest], sizes[sizes > 0].astype(float)
        with workers.meanwhile(partial(shared_affinity, labels, edges)) as summed:
            means = averaging(labels)
            centres, shared = means @ points, summed()
        distances = target_distances(centres, sizes, adjacent(shared), workers)
        return cls(labels, means, sizes, Stress(distances, sizes), stiffness(shared))

    def pull(self, points: Array) -> Array:
        """Return the stress's gradient for a map as dimensions x samples. A region moves as one."""
        steps = self.stress.displacements(np.column_stack([self.means @ axis for axis in points]))
        return (-steps.T).astype(np.float32).take(self.labels, axis=1)


def target_distances(centres: Array, sizes: Array, is_adjacent: Array, workers: Workers) -> Array:
    """Return the divergences between the regions, or the geodesics where they form a sheet.

    A divergence is a squared distance, so wide gaps stand out from narrow ones.
    """
    lengths = cdist(centres, centres)
    distances = _capped(lengths**2, sizes)
    links = _evened(lengths * is_adjacent, sizes)
    components = connected_components(links, directed=False)[1]
    for component in np.flatnonzero(np.bincount(components) >= _FEWEST_ON_A_SHEET):
        rows = np.flatnonzero(components == component)
        block, geodesics = np.ix_(rows, rows), shortest_path(links[rows][:, rows], directed=False)
        tasks = [partial(_misfit, each, sizes[rows]) for each in (geodesics, distances[block])]
        of_geodesics, of_divergences = workers.run(tasks)
        if _FLATTER * of_geodesics < of_divergences:
            distances[block] = geodesics * distances[block].mean() / geodesics.mean()
    return distances


def _evened(links: Array, sizes: Array) -> csr_matrix:
    """Rescale the links so that each sample has the same area, as in conformal Isomap.

    Repulsion asks for that too. A stress that asked for other areas would tear the sheet.
    """
    mean_lengths = links.sum(axis=1) / np.maximum(np.count_nonzero(links, axis=1), 1)
    scales = np.sqrt(np.sqrt(sizes) / np.where(mean_lengths > 0, mean_lengths, 1))
    return csr_matrix(links * np.outer(scales, scales))


def _capped(distances: Array, sizes: Array) -> Array:
    if not (is_apart := distances > 0).any():
        return distances
    pairs = np.outer(sizes, sizes)[is_apart]
    cap = _FARTHEST * np.quantile(distances[is_apart], _FAR, weights=pairs, method="inverted_cdf")
    return cap * np.tanh(distances / cap)


def _misfit(distances: Array, sizes: Array) -> float:
    """The stress that is left in a plane."""
    stress = Stress(distances, sizes)
    return stress(stress.minimised(stress.classical(2), 2))
