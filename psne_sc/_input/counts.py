"""Read any matrix as chunks of rows in one form, so that how counts are held cannot matter."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse
from scipy.sparse import csr_matrix

from .._core.arrays import Array, CountSource, Result
from .._core.compiled import kernel
from .._core.regression import BLOCK
from .._core.threads import Workers, blocks

_CHUNK_ENTRIES = 2_000_000
_MOST_CHUNK_ROWS = 1024
BAND_ENTRIES = 50_000_000  # What is held at once from a matrix that is stored by column.


def as_matrix(matrix: Any) -> Any:
    """Return something that has rows, columns and real numbers."""
    if isinstance(matrix, pd.DataFrame):
        matrix = _from_frame(matrix)
    elif isinstance(matrix, np.ma.MaskedArray) and matrix.dtype.kind in "biuf":
        matrix = np.ma.filled(matrix.astype(np.float64), np.nan)
    elif not hasattr(matrix, "dtype") or not hasattr(matrix, "shape"):
        matrix = np.asarray(matrix)
    if isinstance(matrix, np.ndarray) and matrix.dtype == object:
        with suppress(TypeError, ValueError):
            matrix = matrix.astype(np.float64)
    if len(matrix.shape) != 2:
        raise ValueError(f"Counts must be a matrix of samples x features, not {matrix.shape}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise ValueError(
            f"Counts must be real numbers, but their type is {matrix.dtype}. If they came from a "
            "table, check that its names were read as names, not as values."
        )
    return matrix


def as_source(matrix: Any) -> CountSource:
    """Wrap a matrix. Files are not read yet."""
    matrix = as_matrix(matrix)
    if "dask.array" in sys.modules and isinstance(matrix, sys.modules["dask.array"].Array):
        from .dask_counts import DaskCounts

        if np.isnan(matrix.shape).any():
            raise ValueError("The Dask array's shape is unknown. Call `.compute_chunk_sizes()`.")
        return DaskCounts(matrix)
    return LocalCounts(by_rows(matrix))


@dataclass(frozen=True)
class SomeColumns:
    """Some columns of a matrix, or all of them."""

    matrix: Any
    columns: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        n_rows, n_columns = self.matrix.shape
        return n_rows, n_columns if self.columns is None else len(self.columns)

    def only(self, genes: Array) -> Self:
        return replace(self, columns=genes if self.columns is None else self.columns[genes])


class LocalCounts(SomeColumns):
    """A `CountSource` over a matrix in memory or in a file."""

    def map(
        self, function: Callable[..., Result], *per_row: Array, workers: Workers, stage: str
    ) -> list[Result]:
        return self._over_chunks(
            lambda chunk, rows: function(
                canonical(chunk, self.columns), *(values[rows] for values in per_row)
            ),
            workers,
            stage,
        )

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        if isinstance(self.matrix, np.ndarray) or sparse.issparse(self.matrix):
            parts = workers.over_blocks(
                lambda some: canonical(self.matrix[rows[some]], self.columns),
                len(rows),
                chunk_rows(self.matrix),
            )
        else:
            parts = self._over_chunks(
                lambda chunk, held: canonical(chunk[rows_within(rows, held)], self.columns),
                workers,
                "reading counts",
            )
        return function(sparse.vstack(parts, format="csr"), workers)

    def _over_chunks(
        self, function: Callable[[Any, slice], Result], workers: Workers, stage: str
    ) -> list[Result]:
        def over_band(band: Any, first: int) -> list[Result]:
            return workers.over_blocks(
                lambda rows: function(band[rows], slice(first + rows.start, first + rows.stop)),
                band.shape[0],
                chunk_rows(band),
                stage,
            )

        if not isinstance(self.matrix, CSCDataset):
            return over_band(self.matrix, 0)
        # A row is spread over the whole file, so each band of rows costs one reading of it.
        n_rows, n_columns = self.matrix.shape
        n_stored = max(_n_stored(self.matrix), 1)
        column_blocks = blocks(n_columns, 4 * _CHUNK_ENTRIES * n_columns // n_stored + 1)
        results = []
        for rows in blocks(n_rows, BAND_ENTRIES * n_rows // n_stored + 1):
            pieces = [self.matrix[:, some][rows] for some in column_blocks]
            results += over_band(sparse.hstack(pieces, format="csr"), rows.start)
        return results


def by_rows(matrix: Any) -> Any:
    """Return a sparse matrix as CSR that scipy can slice, and anything else as it is."""
    if not sparse.issparse(matrix):
        return matrix
    if matrix.format not in ("csr", "csc"):
        entries = matrix.tocoo()  # Repeated entries are summed next, and must not overflow.
        return csr_matrix((entries.data.astype(np.float64), entries.coords), matrix.shape)
    if not matrix.dtype.isnative or matrix.dtype == np.float16:
        parts = matrix.data.astype(np.float64), matrix.indices, matrix.indptr
        matrix = type(matrix)(parts, shape=matrix.shape)
    return matrix.tocsr()


def rows_within(rows: Array, held: slice) -> Array:
    """Return the places in a chunk of those ascending `rows` that it holds."""
    first, last = np.searchsorted(rows, [held.start, held.stop])
    return rows[first:last] - held.start


def chunk_rows(matrix: Any) -> int:
    """How many rows to read at once."""
    per_row = _n_stored(matrix) // max(matrix.shape[0], 1) + 1
    return int(np.clip(_CHUNK_ENTRIES // per_row // BLOCK * BLOCK, BLOCK, _MOST_CHUNK_ROWS))


def canonical(chunk: Any, columns: Array | None) -> csr_matrix:
    """Return a copy as float32 CSR with sorted 32-bit indices, no repeats and no stored zeros."""
    with np.errstate(over="ignore"):  # What overflows is infinite, and the survey reports it.
        if sparse.issparse(chunk):
            result = _from_sparse(by_rows(chunk))
        else:
            result = _from_dense(np.ascontiguousarray(chunk, np.float32))
    return result if columns is None else result[:, columns]


def _from_sparse(chunk: Any) -> csr_matrix:
    def copied(dtype: type) -> csr_matrix:
        structure = chunk.indices.astype(np.int32), chunk.indptr.astype(np.int32)
        return csr_matrix((chunk.data.astype(dtype), *structure), shape=chunk.shape)

    result = copied(np.float32)
    if not result.has_canonical_format:
        result = copied(np.float64)
        result.sum_duplicates()
        result = result.astype(np.float32)
    if not result.data.all():
        result.eliminate_zeros()
    return result


def _from_dense(chunk: Array) -> csr_matrix:
    size = np.count_nonzero(chunk != 0)
    data, indices = np.empty(size + 1, np.float32), np.empty(size + 1, np.int32)
    indptr = np.zeros(len(chunk) + 1, np.int32)
    chunk = chunk.view()
    chunk.flags.writeable = False  # One type for the kernel, whoever owns the memory.
    _compress(chunk, data, indices, indptr)
    return csr_matrix((data[:size], indices[:size], indptr), shape=chunk.shape)


@kernel
def _compress(dense: Array, data: Array, indices: Array, indptr: Array) -> None:
    size = np.uint64(0)
    for row in range(dense.shape[0]):
        for column in range(dense.shape[1]):
            data[size], indices[size] = dense[row, column], column
            size += np.uint64(dense[row, column] != 0)
        indptr[row + 1] = size


def _n_stored(matrix: Any) -> int:
    if isinstance(matrix, CSRDataset | CSCDataset):
        return int(matrix.group["data"].shape[0])  # type: ignore[union-attr]
    return int(matrix.nnz if sparse.issparse(matrix) else matrix.shape[0] * matrix.shape[1])


def _from_frame(frame: pd.DataFrame) -> Any:
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise ValueError(
            f"Counts must be numbers, but the column {text[0]!r} is not. "
            "Drop it, or make it the index."
        )
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in frame.dtypes):
        return frame.sparse.to_coo() if frame.size else np.zeros(frame.shape)
    if all(isinstance(kind, np.dtype) and kind.kind != "b" for kind in frame.dtypes):
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)
