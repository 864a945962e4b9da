"""Metric multidimensional scaling of a few hundred weighted points, by SMACOF (de Leeuw, 1977).

The stress is sum_ab w_ab (|x_a - x_b| - s D_ab)^2, with Sammon's weights w_ab = n_a n_b / D_ab for
sizes n. The scale s is fitted, so only the shape of an arrangement counts.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array, with_ones
from ..runtime.compiled import kernel

_STEPS = 50
_DAMPING = 0.8  # All points move at once, so a whole step can overshoot for ever.


class Stress:
    """How far an arrangement, as points x dimensions, is from some distances."""

    def __init__(self, distances: Array, sizes: Array) -> None:
        self.distances, self._sizes = distances, sizes
        self._pairs = np.outer(sizes, sizes).astype(float) * (distances > 0)
        self._weights = self._pairs / np.where(distances > 0, distances, 1)
        self._sums = self._weights.sum(axis=1, keepdims=True)
        self._norm = np.vdot(self._pairs, distances) + 1e-300

    def __call__(self, points: Array) -> float:
        """Return the stress as a share of the most that it can be."""
        lengths = cdist(points, points)
        total = np.vdot(self._weights, lengths**2) + 1e-300
        return float(1 - np.vdot(self._pairs, lengths) ** 2 / self._norm / total)

    def displacements(self, points: Array) -> Array:
        """Return the step of each point that lowers the stress most surely, if the others stay."""
        ratios = np.empty_like(self._weights)
        scale = (
            _over_lengths(np.array(points.T, float, order="C"), self._pairs, ratios) / self._norm
        )
        sums = scale * (ratios @ with_ones(points))
        return ((sums[:, -1:] - self._sums) * points - sums[:, :-1] + self._weights @ points) / (
            self._sums + 1e-300
        )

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


@kernel
def _over_lengths(axes: Array, pairs: Array, ratios: Array) -> float:
    """Fill in each pair's weight over its length, or 0. Return the weighted sum of the lengths."""
    total = 0.0
    for a in range(len(pairs)):
        for axis in range(len(axes)):
            own = axes[axis, a]
            for b in range(len(pairs)):
                ratios[a, b] = (own - axes[axis, b]) ** 2 + (ratios[a, b] if axis else 0.0)
        for b in range(len(pairs)):
            square = ratios[a, b]
            ratios[a, b] = ratio = pairs[a, b] / np.sqrt(square) if square > 0 else 0.0
            total += ratio * square
    return total
