"""Dense sums of some rows of the counts, without the copies that scipy's indexing makes."""

import numpy as np
from scipy.sparse import csr_matrix

from .arrays import Array
from .runtime.compiled import kernel
from .runtime.threads import Workers

_MOST_TERMS = 16  # Each holds a number for every gene.


def gene_totals(counts: csr_matrix, rows: Array) -> Array:
    """Return the sum of these rows."""
    to_columns, totals = np.arange(counts.shape[1], dtype=np.int32), np.zeros((1, counts.shape[1]))
    _add(*_entries(counts, rows), np.zeros(len(rows), np.int64), to_columns, totals)
    return totals[0]


def all_gene_totals(counts: csr_matrix, workers: Workers) -> Array:
    """Return the sum of all rows."""
    rows = np.arange(counts.shape[0])
    size = -(-len(rows) // _MOST_TERMS)
    return np.sum(workers.over_blocks(lambda r: gene_totals(counts, rows[r]), len(rows), size), 0)


def submatrix(counts: csr_matrix, rows: Array, genes: Array) -> Array:
    """Return rows x genes. The genes are distinct, or -1 for a column of zeros."""
    to_columns, dense = (
        np.full(counts.shape[1] + 1, -1, np.int32),
        np.zeros((len(rows), len(genes))),
    )
    to_columns[genes] = np.arange(len(genes))
    _add(*_entries(counts, rows), np.arange(len(rows)), to_columns, dense)
    return dense


def _entries(counts: csr_matrix, rows: Array) -> tuple[Array, ...]:
    """With rows of one type, since each type would be compiled for."""
    return counts.indptr, counts.indices, counts.data, np.ascontiguousarray(rows, np.int64)


@kernel
def _add(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    to_rows: Array,
    to_columns: Array,
    sums: Array,
) -> None:
    for number in range(len(rows)):
        row, target = rows[number], sums[to_rows[number]]
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = to_columns[np.uint32(indices[entry])]
            if column >= 0:
                target[np.uint32(column)] += data[entry]
