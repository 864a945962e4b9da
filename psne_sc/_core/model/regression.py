"""Many small count regressions at once: one for each row, all on the same design.

Row i has log mean `row_offsets[i] + design.offsets + design.values @ coefficients[i]`, and a
Gaussian prior. Rows are samples when factors are fitted, and genes when loadings are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..runtime.compiled import inlined, kernel
from ..runtime.tiled import TiledMatrix, aligned, multiply
from .exponentials import LARGEST_LOG_MEAN, exp
from .noise import Noise, score_and_weight

_LARGE_CHANGE = 2.0  # Of a log mean. Well beyond it, a step grows only with the log of Newton's.
_BLOCK = 24  # Rows whose work stays in the cache.
_ZERO, _ONE = np.float32(0), np.float32(1)


@dataclass(frozen=True)
class Design:
    """What the rows' regressions share."""

    values: Array  # Columns of the counts x coefficients.
    variances: Array  # Each value's posterior variance, which shrinks the coefficients further.
    offsets: Array
    prior_precision: Array
    noise: Noise

    def solve(
        self, counts: csr_matrix, row_offsets: Array, start: Array, n_steps: int, least: float = 0.0
    ) -> tuple[Array, Array]:
        """Return better coefficients, and their posterior variances at the start.

        Each row takes steps by itself, until its preconditioned gradient promises less than `least`
        in log likelihood, but two if it may. Newer variances would not save a step.
        """
        if counts.shape != (len(start), len(self.values)) or start.shape[1] != self.values.shape[1]:
            raise ValueError(f"Cannot regress {counts.shape} on {self.values.shape}.")
        solved, variances = np.array(start, np.float32, order="C"), np.empty(start.shape, "f4")
        entries = counts.indptr, counts.indices, counts.data, row_offsets.astype(np.float32)
        noise = np.float32(self.noise.overdispersion), bool(self.noise.is_amplified)
        matrices, stop = self._for_kernel, (bool(solved.any()), n_steps, float(least))
        wide = aligned(6, _BLOCK, len(matrices[0][0]))
        narrow = np.empty((4, _BLOCK, start.shape[1]), np.float32)
        sums = np.empty((_BLOCK, matrices[2][:, 0].size), np.float32)
        room = wide, narrow, sums, np.empty(_BLOCK, np.int64)
        _solve(*entries, *matrices, *noise, *stop, *room, solved, variances)
        return solved, variances

    @cached_property
    def _for_kernel(self) -> tuple[Array, ...]:
        """The variances are one column beside the squares. Each coefficient has a share of it."""
        tiled = TiledMatrix(self.values)
        squares = TiledMatrix(np.column_stack([self.values**2, self.variances.sum(axis=1)]))
        shares = self.variances.sum(axis=0) / (self.variances.sum() + 1e-30)
        offsets = np.pad(self.offsets, (0, tiled.length - len(self.offsets)))
        vectors = (vector.astype(np.float32) for vector in (offsets, self.prior_precision, shares))
        return tiled.strips, tiled.transposed_strips, squares.strips, *vectors


@kernel
def _solve(
    indptr: Array,
    indices: Array,
    data: Array,
    row_offsets: Array,
    values: Array,
    transposed: Array,
    squares: Array,
    offsets: Array,
    prior_precision: Array,
    variance_shares: Array,
    overdispersion: float,
    is_amplified: bool,
    is_started: bool,
    n_steps: int,
    least: float,
    wide: Array,
    narrow: Array,
    sums: Array,
    moving: Array,
    solved: Array,
    variances: Array,
) -> None:
    """A block's rows that still move fill the first slots of the arrays that are multiplied."""
    length, width = len(offsets), solved.shape[1]
    observed, log_means, last_change = wide[0], wide[1], wide[2]  # By row, as are the next two.
    ridge, last = narrow[0], narrow[1]
    scores, weights, change, gradient, direction = wide[3], wide[4], wide[5], narrow[2], narrow[3]
    # The weights of amplified counts are the observed curvature already.
    beyond_expected = _ZERO if is_amplified else overdispersion

    for first in range(0, len(solved), _BLOCK):
        own, own_variances = solved[first : first + _BLOCK], variances[first : first + _BLOCK]
        n_moving = len(own)
        if is_started:
            multiply(own, n_moving, transposed, change)
        for row in range(n_moving):
            moving[row], row_offset = row, row_offsets[first + row]
            for k in range(width):
                last[row, k] = 0
            for column in range(length):
                moved = change[row, column] if is_started else _ZERO
                log_means[row, column] = offsets[column] + row_offset + moved
                observed[row, column] = last_change[row, column] = 0
            for entry in range(np.uint64(indptr[first + row]), np.uint64(indptr[first + row + 1])):
                observed[row, np.uint32(indices[entry])] = data[entry]

        for step in range(max(n_steps, 1)):
            for slot in range(n_moving):
                row = moving[slot]
                for column in range(length):  # Two short loops overlap better than one long one.
                    weights[slot, column] = exp(log_means[row, column])
                for column in range(length):
                    scores[slot, column], weights[slot, column] = score_and_weight(
                        observed[row, column], weights[slot, column], overdispersion, is_amplified
                    )
            if step == 0:
                multiply(weights, n_moving, squares, sums)
                for row in range(n_moving):
                    for k in range(width):
                        ridge[row, k] = prior_precision[k] + sums[row, width] * variance_shares[k]
                        own_variances[row, k] = _ONE / (sums[row, k] + ridge[row, k])
            if step == n_steps:
                break
            multiply(scores, n_moving, values, sums)
            for slot in range(n_moving):
                row = moving[slot]
                for k in range(width):
                    gradient[slot, k] = sums[slot, k] - ridge[row, k] * own[row, k]
                    direction[slot, k] = gradient[slot, k] * own_variances[row, k]
            multiply(direction, n_moving, transposed, change)
            n_left = 0
            for slot in range(n_moving):
                row = moving[slot]
                promised, shortening = _newton_step(
                    gradient[slot], ridge[row], scores[slot], weights[slot], beyond_expected,
                    direction[slot], change[slot], last[row], last_change[row],
                )  # fmt: skip
                for k in range(width):
                    own[row, k] += last[row, k]
                if step + 1 == n_steps or not (step == 0 or promised >= least):
                    continue
                moving[n_left], n_left = row, n_left + 1
                for column in range(length):
                    last_change[row, column] *= shortening
                    moved = log_means[row, column] + last_change[row, column]
                    log_means[row, column] = moved if moved < LARGEST_LOG_MEAN else LARGEST_LOG_MEAN
            n_moving = n_left
            if n_moving == 0:
                break


@inlined
def _newton_step(
    gradient: Array,
    ridge: Array,
    scores: Array,
    weights: Array,
    overdispersion: float,
    direction: Array,
    change: Array,
    last: Array,
    last_change: Array,
) -> tuple[float, np.float32]:
    """Replace the last step by Newton's, in the plane of that step and the new direction.

    This is conjugate gradients, but does not stall after a shortened step. A change is what a step
    does to the log means. Returns the gain that the direction promised, and the factor by which the
    step was shortened, which is still to be applied to its change.
    """
    new_new = new_old = old_old = _ZERO
    for column in range(len(change)):
        # The larger of the expected and the observed curvature.
        excess = overdispersion * scores[column]
        weight = weights[column] * (_ONE + (excess if excess > 0 else _ZERO))
        new, old = change[column], last_change[column]
        new_new += weight * new * new
        new_old += weight * new * old
        old_old += weight * old * old
    a, b, c, new_slope, old_slope = new_new + 1e-30, new_old + 0.0, old_old + 1e-30, 0.0, 0.0
    for k in range(len(gradient)):
        u, v = np.float64(direction[k]), np.float64(last[k])
        a, b, c = a + ridge[k] * u * u, b + ridge[k] * u * v, c + ridge[k] * v * v
        new_slope, old_slope = new_slope + gradient[k] * u, old_slope + gradient[k] * v
    c *= 1.001  # The two may be parallel.
    of_new = np.float32((c * new_slope - b * old_slope) / (a * c - b * b))
    of_old = np.float32((a * old_slope - b * new_slope) / (a * c - b * b))
    if not abs(of_new) + abs(of_old) < np.inf:
        of_new = of_old = _ZERO

    largest_bits = np.int32(0)  # Those of positive floats are in order, and their `max` vectorises.
    for column in range(len(change)):
        both = np.float32(of_new * change[column] + of_old * last_change[column])
        last_change[column] = both
        largest_bits = max(largest_bits, np.int32(both.view(np.int32) & 0x7FFFFFFF))
    largest = np.int32(largest_bits).view(np.float32) / _LARGE_CHANGE + 1e-9
    length = np.float32(np.log1p(largest) / largest)
    for k in range(len(gradient)):
        last[k] = length * (of_new * direction[k] + of_old * last[k])
    return new_slope / 2, length
