"""The Poisson divergence from queries to keys, as a matrix product.

D[i, j] = sum_g a[i, g] log(a[i, g] / b[j, g]) - a[i, g] + b[j, g], for rates a and b.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..runtime.threads import Workers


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

    def with_axes(self, axes: Array | None) -> "RateDivergence":
        """Return the divergence with the squared distance on further `axes` added."""
        if axes is None:
            return self
        queries, keys = np.hstack([-2 * axes, self.queries]), np.hstack([axes, self.keys])
        squares = np.einsum("ij,ij->i", axes, axes)
        queries[:, -1] += squares
        keys[:, -2] += squares
        return RateDivergence(queries, keys)


class Geometry(Protocol):
    """Samples as the graph and the layout know them, whatever model they come from."""

    @property
    def is_uncertain(self) -> Array:
        """By sample, whether its draws differ."""
        ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice | Array) -> Self: ...

    def points(self, *, with_rare: bool = True) -> Array:
        """Return points whose squared distances are about the divergences.

        The axes of rare types exaggerate their distances, and can be left out.
        """
        ...

    def divergence(self, workers: Workers) -> RateDivergence:
        """Return the divergence between the samples' best estimates."""
        ...

    def drawn(self, share: float, rng: np.random.Generator, workers: Workers) -> RateDivergence:
        """Return the divergence between draws around them, at a share of their variance."""
        ...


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
