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
