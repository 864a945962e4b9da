"""The one form in which the stages see counts, whatever held them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, row_range, unchecked_csr
from ..._core.runtime.compiled import kernel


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
    return row_range(matrix, rows)


def canonical(chunk: Any, columns: Array | None) -> csr_matrix:
    """Return float32 CSR with 32-bit indices, no repeats and no stored zeros.

    The indices are sorted if `columns`, which must be distinct, are. Some columns are a copy. All
    of them may be the user's own memory, and cannot be written to.
    """
    with np.errstate(over="ignore"):  # What overflows is infinite, and the survey reports it.
        if sparse.issparse(chunk):
            data, indices, indptr = _from_sparse(by_rows(chunk), columns)
        else:
            data, indices, indptr = _from_dense(chunk if columns is None else chunk[:, columns])
    if columns is None:
        data, indices = _read_only(data, np.float32), _read_only(indices, np.int32)
    shape = chunk.shape[0], chunk.shape[1] if columns is None else len(columns)
    return unchecked_csr(data, indices, indptr, shape)


def _from_sparse(chunk: Any, columns: Array | None) -> tuple[Array, Array, Array]:
    size = int(chunk.indptr[-1])
    starts, held = _read_only(chunk.indptr, np.int64), _read_only(chunk.indices[:size], np.int32)
    values, targets = _read_only(chunk.data[:size], "f4"), np.arange(chunk.shape[1], dtype=np.int32)
    if columns is not None:
        targets[:] = -1
        targets[columns] = np.arange(len(columns))
    elif (values != 0).all() and _ascends(starts, held):
        return values, held, starts.astype(np.int32)
    data, indices, indptr = _room(size, chunk.shape[0])
    _select(starts, held, values, targets, indptr, indices, data)
    data, indices = data[: indptr[-1]].copy(), indices[: indptr[-1]].copy()
    # The entries that were kept are the quicker to check.
    if _ascends(_read_only(indptr, np.int64), _read_only(indices, np.int32)) or _ascends(
        starts, held
    ):
        return data, indices, indptr
    parts = chunk.data.astype(np.float64), chunk.indices.copy(), chunk.indptr.copy()
    summed = csr_matrix(parts, shape=chunk.shape)
    summed.sum_duplicates()
    return _from_sparse(summed, columns)


def _room(n_entries: int, n_rows: int) -> tuple[Array, Array, Array]:
    """With one entry to spare, since the kernels write first and then decide to keep."""
    entries = np.empty(n_entries + 1, np.float32), np.empty(n_entries + 1, np.int32)
    return *entries, np.zeros(n_rows + 1, np.int32)


def _read_only(values: Array, dtype: Any) -> Array:
    """One type for the kernels, whoever owns the memory."""
    values = np.ascontiguousarray(values, dtype).view()
    values.flags.writeable = False
    return values


@kernel
def _ascends(starts: Array, columns: Array) -> bool:
    is_disordered = np.int32(0)
    for row in range(len(starts) - 1):
        own = columns[starts[row] : starts[row + 1]]
        for entry in range(len(own) - 1):
            is_disordered |= np.int32(own[entry + 1] <= own[entry])
    return not is_disordered


@kernel
def _select(
    starts: Array,
    columns: Array,
    values: Array,
    targets: Array,
    indptr: Array,
    indices: Array,
    data: Array,
) -> None:
    """Copy the nonzero entries that have a target."""
    size = np.uint64(0)
    for row in range(len(starts) - 1):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            target, value = targets[np.uint32(columns[entry])], values[entry]
            indices[size], data[size] = target, value
            size += np.uint64((target >= 0) & (value != 0))
        indptr[row + 1] = size


def _from_dense(chunk: Any) -> tuple[Array, Array, Array]:
    dense = _read_only(chunk, np.float32)
    data, indices, indptr = _room(int(np.count_nonzero(dense != 0)), len(dense))
    _compress(dense, data, indices, indptr)
    return data[:-1], indices[:-1], indptr


@kernel
def _compress(dense: Array, data: Array, indices: Array, indptr: Array) -> None:
    size = np.uint64(0)
    for row in range(dense.shape[0]):
        for column in range(dense.shape[1]):
            data[size], indices[size] = dense[row, column], column
            size += np.uint64(dense[row, column] != 0)
        indptr[row + 1] = size
