"""Products of a short block with a tall, thin matrix, taken in panels of that matrix's rows.

BLAS multiplies small matrices without first repacking them, which saves a third of the time.
"""

from functools import cached_property

import numpy as np

from .arrays import Array

_MOST_ROWS, _VECTOR = 256, 16
# A block fits the cache, yet is enough work that threads seldom wait for Python's lock.
_BLOCK_ENTRIES, LEAST_HEIGHT, _MOST_HEIGHT = 131_072, 64, 512


class Panels:
    """A matrix with rows of zeros added, up to `length`. Blocks are `height` x `length`."""

    def __init__(self, matrix: Array) -> None:
        n_panels = max(-(-len(matrix) // _MOST_ROWS), 1)
        n_rows = _VECTOR * -(-len(matrix) // (_VECTOR * n_panels))
        self.length = n_panels * n_rows
        height = 2 ** int(np.log2(_BLOCK_ENTRIES / max(self.length, 1)))
        self.height = min(max(height, LEAST_HEIGHT), _MOST_HEIGHT)
        padded = np.zeros((self.length, matrix.shape[1]), np.float32)
        padded[: len(matrix)] = matrix
        self._panels = padded.reshape(n_panels, n_rows, matrix.shape[1])

    def expand(self, coefficients: Array, out: Array | None = None) -> Array:
        """Return `coefficients @ matrix.T`."""
        block = np.empty((len(coefficients), self.length), np.float32) if out is None else out
        np.matmul(coefficients, self._transposed, out=self._cut(block))
        return block

    def reduce(self, block: Array) -> Array:
        """Return `block @ matrix`."""
        return (self._cut(block) @ self._panels).sum(axis=0)

    @cached_property
    def _transposed(self) -> Array:
        return self._panels.transpose(0, 2, 1).copy()

    def _cut(self, block: Array) -> Array:
        return block.reshape(len(block), *self._panels.shape[:2]).transpose(1, 0, 2)
