"""A random walk on a sample of each point's edges, which averages over the graph."""

import numpy as np

from ..arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

_BLOCK = 8192


class Walk:
    """From each point to one of its `targets`, as samples x edges, with equal chances."""

    def __init__(self, targets: Array, workers: Workers) -> None:
        self.targets, self._workers = np.ascontiguousarray(targets, np.int32), workers

    def mean(self, values: Array, n_steps: int) -> Array:
        """Return, for each point, the expected values where a walk from it ends."""
        columns = values.reshape(len(values), -1)
        # Two columns travel as one complex number, which halves the passes over the edges.
        now, then = np.zeros((2, len(values), -(-columns.shape[1] // 2)), np.complex64)
        now.view(np.float32)[:, : columns.shape[1]] = columns
        for _ in range(n_steps):
            self._step(now, then)
            now, then = then, now
        sums = now.view(np.float32)[:, : columns.shape[1]].reshape(values.shape)
        return sums / np.float32(self.targets.shape[1] ** n_steps)

    def _step(self, values: Array, sums: Array) -> None:
        self._workers.over_blocks(
            lambda rows: _sum_targets(self.targets[rows], values, sums[rows]), len(values), _BLOCK
        )


@kernel
def _sum_targets(targets: Array, values: Array, sums: Array) -> None:
    for row in range(len(targets)):
        for column in range(values.shape[1]):
            total = np.complex64(0)
            for edge in range(targets.shape[1]):
                total += values[np.uint32(targets[row, edge]), column]
            sums[row, column] = total
