"""The Poisson divergence from queries to keys, as a matrix product.

D[i, j] = sum_g a[i, g] log(a[i, g] / b[j, g]) - a[i, g] + b[j, g], for rates a and b.

Beyond a ceiling, a fitted rate is taken to grow with a power below 1 of itself. D is then the
Bregman divergence that continues the one above.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, with_ones
from ..model.exponentials import tempered_rates
from ..model.model import RateModel
from ..runtime.threads import Workers
from ..runtime.tiled import TiledMatrix

ABUNDANT = 5.0  # No gene weighs as much as this many average genes.
# A marker that rises a hundredfold would make the cells of its own type far from each other. So its
# rise is tempered beyond a ceiling: a multiple of its own mean, plus some counts.
CEILING_FOLD, CEILING_COUNTS, TEMPERING = 2.0, 8.0, 0.25


@dataclass(frozen=True)
class RateDivergence:
    """Between fitted rates at equal depth: D = queries @ keys.T, of low rank.

    Queries end in a 1 and a term of their own, and keys in a term of their own and a 1.
    """

    queries: Array
    keys: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.queries), len(self.keys)

    def block(self, rows: slice | Array, columns: slice) -> Array:
        return self.queries[rows] @ self.keys[columns].T

    def pairs(self, rows: slice, columns: Array) -> Array:
        """Return the divergence from each row to its own list of columns."""
        return np.einsum("ik,ijk->ij", self.queries[rows], self.keys[columns])

    def with_axes(self, places: Array | None) -> "RateDivergence":
        """Return the divergence with the squared distance between the samples' `places` added."""
        if places is None:
            return self
        queries, keys = np.hstack([-2 * places, self.queries]), np.hstack([places, self.keys])
        squares = np.einsum("ij,ij->i", places, places)
        queries[:, -1] += squares
        keys[:, -2] += squares
        return RateDivergence(queries, keys)


def gene_weights(model: RateModel) -> Array:
    """Scale abundant genes down, or a handful of them would decide every neighbour."""
    return 1 / (1 + model.mean_rates / (ABUNDANT * model.mean_rates.mean()))


def metric_root(model: RateModel) -> Array:
    """Return R such that, near the mean, the divergence is |(u - v) @ R|^2."""
    loadings = model.loadings.astype(np.float64)
    shares = gene_weights(model) * model.mean_rates
    metric = (loadings.T * (shares / (2 * shares.sum()))) @ loadings
    ridge = (1e-6 * np.trace(metric) + 1e-15) * np.eye(len(metric))
    return np.linalg.cholesky(metric + ridge).astype(np.float32)


def rate_divergence(model: RateModel, factors: Array, workers: Workers) -> RateDivergence:
    """Reduce each sample's rates to one query and one key."""
    n_samples, n_factors = factors.shape
    # In units of a typical sample's total, so that the terms are near 1 in float32.
    weights = gene_weights(model)
    weights /= weights @ model.mean_rates
    ceilings = weights * (CEILING_FOLD * model.mean_rates + CEILING_COUNTS)
    baseline = model.baseline + np.log(weights / ceilings)
    to_log_rates = TiledMatrix(np.column_stack([model.loadings, baseline]))
    to_moments = TiledMatrix(ceilings[:, None] * with_ones(model.loadings))
    padded_ceilings = np.pad(ceilings.astype(np.float32), (0, to_moments.length - len(ceilings)))
    tempering = np.float32(TEMPERING if model.is_tempered else 1)
    queries, keys = (np.ones((n_samples, n_factors + 2), np.float32) for _ in range(2))

    def fill(rows: slice) -> None:
        rates = to_log_rates.expand(with_ones(factors[rows]))  # Over the ceilings.
        beyond = np.empty(len(rates), np.float32)
        tempered_rates(rates, tempering, beyond, padded_ceilings)
        moments = to_moments.reduce(rates)
        means, totals = moments[:, :-1], moments[:, -1] + (1 / tempering - 1) * beyond
        queries[rows, :-2] = -means
        queries[rows, -1] = (means * factors[rows]).sum(axis=1) - totals
        keys[rows, :-2] = factors[rows]
        keys[rows, -2] = totals

    workers.over_blocks(fill, n_samples, to_moments.height)
    return RateDivergence(queries, keys)


class CountDivergence:
    """Between the counts themselves, summed over genes: the paper's divergence."""

    def __init__(
        self, queries: csr_matrix, keys: csr_matrix, epsilon: float, dtype: type = np.float32
    ) -> None:
        self.shape = queries.shape[0], keys.shape[0]
        self._queries = queries.astype(dtype, copy=False)
        self._logs = _log_ratio(keys, epsilon).astype(dtype)
        self._key_totals: Array = _row_sums(keys).astype(dtype)
        own_terms = _row_sums(_log_ratio(queries, epsilon).multiply(queries)) - _row_sums(queries)
        self._own_terms: Array = own_terms.astype(dtype)

    def block(self, rows: slice | Array, columns: slice) -> Array:
        logs = self._logs if columns == slice(0, self.shape[1]) else self._logs[columns]
        products = (logs @ self._queries[rows].T.toarray(order="C")).T
        return np.ascontiguousarray(
            self._own_terms[rows, None] + self._key_totals[columns] - products
        )


Divergence = RateDivergence | CountDivergence


def _log_ratio(counts: csr_matrix, epsilon: float) -> csr_matrix:
    """log((y + epsilon) / epsilon), which is as sparse as y."""
    logs = np.log1p(counts.data.astype(np.float64) / epsilon)
    return csr_matrix((logs, counts.indices, counts.indptr), shape=counts.shape)


def _row_sums(matrix: csr_matrix) -> Array:
    return matrix @ np.ones(matrix.shape[1])
