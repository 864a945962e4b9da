"""A random walk on a sample of each point's edges, which averages over the graph."""

import numpy as np

from ..arrays import Array, unchecked_csr


class Walk:
    """From each point to one of its `targets`, as samples x edges, with equal chances."""

    def __init__(self, targets: Array) -> None:
        n_points, n_edges = targets.shape
        self.targets = targets
        chances = np.full(targets.size, 1 / n_edges, np.float32)
        starts = n_edges * np.arange(n_points + 1, dtype=targets.dtype)
        self._step = unchecked_csr(chances, targets.ravel(), starts, (n_points, n_points))

    def mean(self, values: Array, n_steps: int) -> Array:
        """Return, for each point, the expected values where a walk from it ends."""
        values = values.astype(np.float32)
        for _ in range(n_steps):
            values = self._step @ values
        return values
