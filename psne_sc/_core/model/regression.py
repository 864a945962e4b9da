"""Many small count regressions at once: one for each row, all on the same design.

Row i has log mean `row_offsets[i] + design.offsets + design.values @ coefficients[i]`, and a
Gaussian prior. Rows are samples when factors are fitted, and genes when loadings are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, with_ones
from ..runtime.compiled import kernel
from ..runtime.tiled import TiledMatrix
from .exponentials import LARGEST_LOG_MEAN
from .noise import Noise

_STEPS_PER_CURVATURE = 3  # It changes slowly, and costs as much as a step.
_ONE = np.float32(1)


@dataclass(frozen=True)
class Design:
    """What the rows' regressions share."""

    values: Array  # Columns of the counts x coefficients.
    variances: Array  # Each value's posterior variance, which shrinks the coefficients further.
    offsets: Array
    prior_precision: Array
    noise: Noise

    @cached_property
    def tiled(self) -> TiledMatrix:
        return TiledMatrix(self.values)

    def log_means(self, coefficients: Array, row_offsets: Array) -> Array:
        """Return rows x columns. A start from zero gives the same bytes with less work."""
        terms = np.column_stack([with_ones(coefficients), row_offsets])
        if coefficients.any():
            return self._with_offsets.expand(terms)
        return self._offsets_alone.expand(terms[:, -2:])

    def curvatures(self, weights: Array) -> tuple[Array, Array]:
        """Return each coefficient's ridge penalty and its posterior variance, by row of weights."""
        moments = self._second_moments.reduce(weights)
        ridge = self.prior_precision + moments[:, -1:] * self._variance_shares
        return ridge, 1 / (moments[:, :-1] + ridge)

    @cached_property
    def _with_offsets(self) -> TiledMatrix:
        return TiledMatrix(with_ones(np.column_stack([self.values, self.offsets])))

    @cached_property
    def _offsets_alone(self) -> TiledMatrix:
        return TiledMatrix(with_ones(self.offsets[:, None]))

    @cached_property
    def _second_moments(self) -> TiledMatrix:
        """The squares, and the variances as one column, of which each coefficient has a share."""
        return TiledMatrix(np.column_stack([self.values**2, self.variances.sum(axis=1)]))

    @cached_property
    def _variance_shares(self) -> Array:
        return self.variances.sum(axis=0) / (self.variances.sum() + np.float32(1e-30))


@dataclass(frozen=True)
class Solution:
    """A row for each regression."""

    coefficients: Array
    variances: Array
    gains: Array  # In log likelihood, by the last step.


def solve_block(
    counts: csr_matrix, rows: Array, row_offsets: Array, start: Array, design: Design, n_steps: int
) -> Solution:
    """Improve the coefficients of some rows, best `design.tiled.height` at a time.

    Takes preconditioned conjugate-gradient steps, each row by itself.
    """
    n_rows, noise = len(rows), design.noise
    observed = np.zeros((n_rows, design.tiled.length), np.float32)
    _make_dense(rows, counts.indptr, counts.indices, counts.data, observed)
    coefficients, gains = start[rows].astype(np.float32), np.zeros(n_rows, np.float32)
    log_means = design.log_means(coefficients, row_offsets[rows])
    scores, weights, change = (np.empty_like(observed) for _ in range(3))
    direction, last_gradient = np.zeros_like(coefficients), np.zeros_like(coefficients)
    last_slope = np.full(n_rows, np.inf, np.float32)
    # The weights of amplified counts are the observed curvature already.
    beyond_expected = np.float32(0 if noise.is_amplified else noise.overdispersion)

    for step in range(n_steps):
        noise.derivatives(observed, log_means, scores, weights)
        if step % _STEPS_PER_CURVATURE == 0:
            ridge, variances = design.curvatures(weights)
        gradient = design.tiled.reduce(scores) - ridge * coefficients
        _conjugate_direction(gradient, variances, last_gradient, last_slope, direction)
        design.tiled.expand(direction, change)
        _newton_step(
            gradient, direction, ridge, change, scores, weights, beyond_expected,
            coefficients, log_means, gains,
        )  # fmt: skip
        last_gradient = gradient
    return Solution(coefficients, variances, gains)


@kernel
def _make_dense(rows: Array, indptr: Array, indices: Array, data: Array, dense: Array) -> None:
    for row in range(len(rows)):
        for entry in range(np.uint64(indptr[rows[row]]), np.uint64(indptr[rows[row] + 1])):
            dense[row, np.uint32(indices[entry])] = data[entry]


@kernel
def _conjugate_direction(
    gradient: Array, variances: Array, last_gradient: Array, last_slope: Array, direction: Array
) -> None:
    """Choose the next direction by Polak and Ribiere's rule, with beta bounded for stability."""
    for row in range(len(gradient)):
        slope, overlap = 1e-30, 0.0
        for k in range(gradient.shape[1]):
            scaled = np.float64(gradient[row, k]) * variances[row, k]
            slope += scaled * gradient[row, k]
            overlap += scaled * last_gradient[row, k]
        beta = min(max((slope - overlap) / last_slope[row], 0.0), 2.0)
        last_slope[row] = slope
        for k in range(gradient.shape[1]):
            direction[row, k] = gradient[row, k] * variances[row, k] + beta * direction[row, k]


@kernel
def _newton_step(
    gradient: Array,
    direction: Array,
    ridge: Array,
    change: Array,
    scores: Array,
    weights: Array,
    overdispersion: float,
    coefficients: Array,
    log_means: Array,
    gains: Array,
) -> None:
    """Take a Newton step along each row's direction, shortened where exp would overshoot."""
    for row in range(len(gradient)):
        curvature, eighth_powers = np.float32(1e-30), 0.0
        for column in range(change.shape[1]):
            # The larger of the expected and the observed curvature.
            excess = overdispersion * scores[row, column]
            weight = weights[row, column] * (_ONE + (excess if excess > 0 else np.float32(0)))
            square = change[row, column] * change[row, column]
            curvature += weight * square
            eighth_powers += np.float64(square) ** 4
        slope, prior_curvature = 0.0, 0.0
        for k in range(gradient.shape[1]):
            slope += np.float64(gradient[row, k]) * direction[row, k]
            prior_curvature += np.float64(ridge[row, k]) * direction[row, k] ** 2
        length = slope / (curvature + prior_curvature)
        # A change of a log mean well beyond 3 grows only with its log. The 8-norm stands in for
        # the largest change, and it vectorises.
        largest_change = abs(length) * eighth_powers**0.125 / 3 + 1e-9
        length *= np.log1p(largest_change) / largest_change
        if not abs(length) < np.inf:
            continue
        gains[row] = length * slope / 2
        for k in range(gradient.shape[1]):
            coefficients[row, k] += length * direction[row, k]
        for column in range(change.shape[1]):
            moved = log_means[row, column] + np.float32(length) * change[row, column]
            log_means[row, column] = moved if moved < LARGEST_LOG_MEAN else LARGEST_LOG_MEAN
