"""The one form in which the stages see counts, whatever held them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_matrix

from ..._core.arrays import Array
from ..._core.compiled import kernel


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


def row_view(matrix: Any, rows: slice) -> Any:
    """Return some rows, to be read only. Those of a CSR matrix are not copied, as scipy's are."""
    if not sparse.issparse(matrix) or matrix.format != "csr":
        return matrix[rows]
    starts = matrix.indptr[rows.start : rows.stop + 1]
    view = csr_matrix((len(starts) - 1, matrix.shape[1]))
    entries = slice(starts[0], starts[-1])
    view.indptr, view.indices = starts - starts[0], matrix.indices[entries]
    view.data = matrix.data[entries]
    return view


def canonical(chunk: Any, columns: Array | None) -> csr_matrix:
    """Return a copy as float32 CSR with 32-bit indices, no repeats and no stored zeros.

    The indices are sorted if `columns`, which must be distinct, are.
    """
    with np.errstate(over="ignore"):  # What overflows is infinite, and the survey reports it.
        if sparse.issparse(chunk):
            return _from_sparse(by_rows(chunk), columns)
        return _from_dense(
            np.ascontiguousarray(chunk if columns is None else chunk[:, columns], np.float32)
        )


def _from_sparse(chunk: Any, columns: Array | None) -> csr_matrix:
    places = np.arange(chunk.shape[1], dtype=np.int32)
    if columns is not None:
        places[:] = -1
        places[columns] = np.arange(len(columns))
    size = int(chunk.indptr[-1])
    data, indices = np.empty(size + 1, np.float32), np.empty(size + 1, np.int32)
    indptr = np.zeros(chunk.shape[0] + 1, np.int32)
    given = zip((chunk.indptr, chunk.indices, chunk.data), (np.int64, np.int32, "f4"), strict=True)
    if not _select(*(_read_only(*part) for part in given), places, indptr, indices, data):
        parts = chunk.data.astype(np.float64), chunk.indices.copy(), chunk.indptr.copy()
        summed = csr_matrix(parts, shape=chunk.shape)
        summed.sum_duplicates()
        return _from_sparse(summed, columns)
    shape = chunk.shape[0], chunk.shape[1] if columns is None else len(columns)
    return csr_matrix((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=shape)


def _read_only(values: Array, dtype: Any) -> Array:
    """One type for the kernels, whoever owns the memory."""
    values = np.ascontiguousarray(values, dtype).view()
    values.flags.writeable = False
    return values


@kernel
def _select(
    starts: Array,
    columns: Array,
    values: Array,
    places: Array,
    indptr: Array,
    indices: Array,
    data: Array,
) -> bool:
    """Copy the nonzero entries that have a place. Return whether each row's columns ascend."""
    size, n_disordered = np.uint64(0), 0
    for row in range(len(starts) - 1):
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for entry in range(first + np.uint64(1), last):
            n_disordered += columns[entry] <= columns[entry - np.uint64(1)]
        for entry in range(first, last):
            place, value = places[np.uint32(columns[entry])], values[entry]
            indices[size], data[size] = place, value
            size += np.uint64((place >= 0) & (value != 0))
        indptr[row + 1] = size
    return n_disordered == 0


def _from_dense(chunk: Array) -> csr_matrix:
    size = np.count_nonzero(chunk != 0)
    data, indices = np.empty(size + 1, np.float32), np.empty(size + 1, np.int32)
    indptr = np.zeros(len(chunk) + 1, np.int32)
    _compress(_read_only(chunk, np.float32), data, indices, indptr)
    return csr_matrix((data[:size], indices[:size], indptr), shape=chunk.shape)


@kernel
def _compress(dense: Array, data: Array, indices: Array, indptr: Array) -> None:
    size = np.uint64(0)
    for row in range(dense.shape[0]):
        for column in range(dense.shape[1]):
            data[size], indices[size] = dense[row, column], column
            size += np.uint64(dense[row, column] != 0)
        indptr[row + 1] = size
