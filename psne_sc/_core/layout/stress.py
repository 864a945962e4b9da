"""Metric multidimensional scaling of a few hundred weighted points, by SMACOF (de Leeuw, 1977).

The stress is sum_ab w_ab (|x_a - x_b| - s D_ab)^2, with Sammon's weights w_ab = n_a n_b / D_ab for
sizes n. The scale s is fitted, so only the shape of an arrangement counts.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array

_STEPS = 50
_DAMPING = 0.8  # All points move at once, so a whole step can overshoot for ever.


class Stress:
    """How far an arrangement, as points x dimensions, is from some distances."""

    def __init__(self, distances: Array, sizes: Array) -> None:
        self.distances, self._sizes = distances, sizes
        self._pairs = np.outer(sizes, sizes) * (distances > 0)
        self._weights = self._pairs / np.where(distances > 0, distances, 1)
        self._totals = self._weights.sum(axis=1, keepdims=True) + 1e-300
        self._norm = np.vdot(self._pairs, distances) + 1e-300

    def __call__(self, points: Array) -> float:
        """Return the stress as a share of the most that it can be."""
        lengths = cdist(points, points)
        total = np.vdot(self._weights, lengths**2) + 1e-300
        return float(1 - np.vdot(self._pairs, lengths) ** 2 / self._norm / total)

    def displacements(self, points: Array) -> Array:
        """Return the step of each point that lowers the stress most surely, if the others stay."""
        lengths = cdist(points, points)
        scale = np.vdot(self._pairs, lengths) / self._norm
        springs = scale * self._pairs / np.where(lengths > 0, lengths, np.inf) - self._weights
        return (springs.sum(axis=1, keepdims=True) * points - springs @ points) / self._totals

    def classical(self, n_dimensions: int) -> Array:
        """Return Torgerson's arrangement. Axes that the distances cannot supply are zero."""
        shares = self._sizes / self._sizes.sum()
        products = -(self.distances**2) / 2
        products -= shares @ products
        products -= (products @ shares)[:, None]
        roots = np.sqrt(shares)[:, None]
        values, vectors = np.linalg.eigh(roots * products * roots.T)
        points = (vectors * np.sqrt(np.maximum(values, 0)) / roots)[:, ::-1][:, :n_dimensions]
        # An eigenvector's sign is arbitrary. This one makes the maps of two seeds face alike.
        points *= np.where(shares @ points**3 < 0, -1, 1)
        return np.pad(points, ((0, 0), (0, n_dimensions - points.shape[1])))

    def minimised(self, start: Array, n_dimensions: int) -> Array:
        """Return the arrangement that SMACOF reaches from a start.

        Further axes of the start fade away, and meanwhile let points pass each other.
        """
        points = start
        for step in range(_STEPS):
            points = points + _DAMPING * self.displacements(points)
            points[:, n_dimensions:] *= 1 - (step / (_STEPS - 1)) ** 2
        return points[:, :n_dimensions]
