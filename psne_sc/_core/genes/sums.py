"""One pass over the counts, for each gene's sums in each stratum (a group within a batch).

A sample with counts y and size s weighs 1 / sqrt(s). That is nearly as exact as adding up counts,
and no few deep samples decide a rate.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, CountSource
from ..runtime.compiled import kernel
from ..runtime.threads import Workers

# The last axis of the sums: of y / sqrt(s), of y^2 / s, of y, and of whether y > 0.
WEIGHTED, SQUARES, COUNTS, DETECTED = range(4)


@dataclass(frozen=True)
class _Part:
    """A chunk's sums, for the pairs of stratum and gene that it has counts in."""

    rows: range
    positions: Array  # Stratum x number of genes + gene.
    sums: Array


def sum_by_stratum(counts: CountSource, strata: Array, sizes: Array, workers: Workers) -> Array:
    """Return strata x genes x 4 sums. A size of 0 gives no weight."""
    n_samples, n_genes = counts.shape
    running = _RunningSums((strata.max() + 1) * n_genes)
    parts = counts.map(
        running, np.arange(n_samples), strata, sizes, workers=workers, stage="summing genes"
    )
    for part in filter(None, parts):
        running.add(part)
    return running.sums.reshape(-1, n_genes, 4)


class _RunningSums:
    """Adds each chunk's part as it is made, since all the parts are as large as the counts.

    Parts are added in the order of their rows, which gives the same bytes for any threads.
    """

    def __init__(self, n_positions: int) -> None:
        self.sums = np.zeros((n_positions, 4))
        self._next_row = 0
        self._waiting: dict[int, _Part] = {}
        self._lock = threading.Lock()

    def __call__(self, chunk: csr_matrix, *per_row: Array) -> _Part | None:
        self.add(_sum_chunk(chunk, *per_row))
        return None

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        # Another process cannot add to these sums, so there it returns its parts instead.
        return partial, (_sum_chunk,)

    def add(self, part: _Part) -> None:
        with self._lock:
            self._waiting[part.rows.start] = part
            while (due := self._waiting.pop(self._next_row, None)) is not None:
                _add_at(due.positions, due.sums, self.sums)
                self._next_row = due.rows.stop


def _sum_chunk(chunk: csr_matrix, rows: Array, strata: Array, sizes: Array) -> _Part:
    most = min(chunk.nnz, len(np.unique(strata)) * chunk.shape[1])
    positions, sums = np.empty(most, np.int64), np.empty((most, 4))
    order, scratch = np.argsort(strata, kind="stable"), np.zeros((chunk.shape[1], 4))
    n = _sum_strata(
        chunk.indptr, chunk.indices, chunk.data, order, strata, sizes, scratch, positions, sums
    )
    return _Part(range(rows[0], rows[-1] + 1), positions[:n].copy(), sums[:n].copy())


@kernel
def _sum_strata(
    indptr: Array,
    indices: Array,
    data: Array,
    order: Array,
    strata: Array,
    sizes: Array,
    scratch: Array,
    positions: Array,
    sums: Array,
) -> int:
    """Sum the rows of one stratum after another in `scratch`; return how many sums there are."""
    n = 0
    for turn, row in enumerate(order):
        has_weight = 1.0 if sizes[row] > 0 else 0.0
        weight = 1 / np.sqrt(sizes[row]) if has_weight else 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            gene, weighted = np.uint32(indices[entry]), data[entry] * weight
            scratch[gene, WEIGHTED] += weighted
            scratch[gene, SQUARES] += weighted * weighted
            scratch[gene, COUNTS] += data[entry] * has_weight
            scratch[gene, DETECTED] += 1
        if turn + 1 < len(order) and strata[order[turn + 1]] == strata[row]:
            continue
        for column in range(len(scratch)):
            if scratch[column, DETECTED]:
                positions[n] = strata[row] * len(scratch) + column
                for kind in range(4):
                    sums[n, kind], scratch[column, kind] = scratch[column, kind], 0.0
                n += 1
    return n


@kernel
def _add_at(positions: Array, values: Array, sums: Array) -> None:
    for entry in range(len(positions)):
        for kind in range(4):
            sums[positions[entry], kind] += values[entry, kind]
