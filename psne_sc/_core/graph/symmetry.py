"""Neighbour lists as a sparse matrix, and that plus its transpose."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

_MOST_SCANNED = 150  # Scanning lists beats scipy, but grows with the square of their length.
_MOST_BLOCKS, _FEWEST_ROWS = 32, 512  # Each block keeps a count for every sample.


def as_graph(indices: Array, values: Array) -> csr_matrix:
    """Return the square sparse matrix that holds each row's values at its indices."""
    n_samples, k = indices.shape
    indptr = np.arange(n_samples + 1) * k
    return csr_matrix((values.ravel(), indices.ravel(), indptr), shape=(n_samples, n_samples))


def symmetric(indices: Array, weights: Array, workers: Workers) -> csr_matrix:
    """Return A + A.T, where row i of A has the positive `weights[i]` at distinct `indices[i]`."""
    n_samples, k = indices.shape
    if k > _MOST_SCANNED:
        directed = as_graph(indices, weights)
        return directed + directed.T.tocsr()
    size = max(-(-n_samples // _MOST_BLOCKS), _FEWEST_ROWS)
    # By block and sample: the edges to it that it does not return, and later where they are to go.
    returned, ends = np.empty_like(weights), np.zeros((-(-n_samples // size), n_samples), np.int32)

    def over_blocks(function: Callable[..., None], *arguments: Array) -> None:
        def run(rows: slice) -> None:
            function(
                indices,
                weights,
                returned,
                ends[rows.start // size],
                rows.start,
                rows.stop,
                *arguments,
            )

        workers.over_blocks(run, n_samples, size)

    over_blocks(_look_back)
    lengths = np.full(n_samples, k, np.int32)
    for counts in ends:
        lengths, counts[:] = lengths + counts, lengths
    indptr = np.append(0, lengths.cumsum())
    columns, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], weights.dtype)
    over_blocks(_join, indptr, columns, values)
    return csr_matrix((values, columns, indptr), shape=(n_samples, n_samples))


@kernel
def _look_back(
    indices: Array, weights: Array, returned: Array, counts: Array, start: int, stop: int
) -> None:
    """Find the weight that each neighbour gives in return, which may be none."""
    for row in range(start, stop):
        for place in range(indices.shape[1]):
            other, weight = np.uint32(indices[row, place]), np.float32(0)
            for theirs in range(indices.shape[1]):
                weight += weights[other, theirs] * (indices[other, theirs] == np.int32(row))
            returned[row, place] = weight
            counts[other] += weight == 0


@kernel
def _join(
    indices: Array,
    weights: Array,
    returned: Array,
    ends: Array,
    start: int,
    stop: int,
    starts: Array,
    columns: Array,
    values: Array,
) -> None:
    """Give a row its own neighbours first, and then the samples that only have it as theirs."""
    for row in range(start, stop):
        for place in range(indices.shape[1]):
            other, weight = indices[row, place], weights[row, place]
            own = np.uint64(starts[row] + place)
            columns[own], values[own] = other, weight + returned[row, place]
            if returned[row, place] == 0:
                theirs = np.uint64(starts[other] + ends[other])
                columns[theirs], values[theirs] = row, weight
                ends[other] += 1
