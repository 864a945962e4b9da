"""A random walk on a sample of each point's edges, which averages over the graph."""

from functools import partial

import numpy as np

from ..arrays import Array, row_range, unchecked_csr
from ..runtime.threads import Workers

_BLOCK = 16_384


class Walk:
    """From each point to one of its `targets`, as samples x edges, with equal chances."""

    def __init__(self, targets: Array, workers: Workers) -> None:
        n_points, n_edges = targets.shape
        self.targets, self._workers = targets, workers
        chances = np.full(targets.size, 1 / n_edges, np.float32)
        starts = n_edges * np.arange(n_points + 1, dtype=targets.dtype)
        self._step = unchecked_csr(chances, targets.ravel(), starts, (n_points, n_points))

    def mean(self, values: Array, n_steps: int) -> Array:
        """Return, for each point, the expected values where a walk from it ends."""
        values = np.ascontiguousarray(values, np.float32)
        for _ in range(n_steps):
            step = partial(self._from, values)
            values = np.concatenate(self._workers.over_blocks(step, len(values), _BLOCK))
        return values

    def _from(self, values: Array, rows: slice) -> Array:
        return row_range(self._step, rows) @ values
