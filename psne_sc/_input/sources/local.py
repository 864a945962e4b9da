"""Counts in memory or in a backed file."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, Result
from ..._core.runtime.threads import Workers, blocks
from ..._core.runtime.tiled import LEAST_HEIGHT
from .chunks import canonical, row_view

_CHUNK_ENTRIES = 2_000_000
_MOST_CHUNK_ROWS = 1024
BAND_ENTRIES = 50_000_000  # What is held at once from a matrix that is stored by column.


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

    def run(
        self,
        function: Callable[[Any, Any, Workers], Result],
        shared: Any,
        pieces: Sequence[Callable[[], Any]],
        workers: Workers,
        stage: str,
    ) -> list[Result]:
        if len(pieces) == 1:
            return [function(shared, pieces[0](), workers)]
        results = []
        for done, piece in enumerate(pieces):
            workers.progress(stage, done, len(pieces))
            results.append(function(shared, piece(), workers.quiet()))
        return results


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

    def map_and_sum(
        self,
        function: Callable[..., tuple[Result, Array]],
        *per_row: Array,
        workers: Workers,
        stage: str,
    ) -> tuple[list[Result], Array]:
        running = _RunningSum()

        def task(chunk: Any, rows: slice) -> Result:
            shares = (values[rows] for values in per_row)
            result, term = function(canonical(chunk, self.columns), *shares)
            running.add(rows, term)
            return result

        return self._over_chunks(task, workers, stage), running.total

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        is_few = _n_stored(self.matrix) * len(rows) <= BAND_ENTRIES * self.shape[0]
        if sparse.issparse(self.matrix) and self.columns is None and is_few:
            copied = canonical(self.matrix[rows], None)  # One copy, where parts take two.
            copied.data.flags.writeable = copied.indices.flags.writeable = True
            return function(copied, workers)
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
                lambda rows: function(
                    row_view(band, rows), slice(first + rows.start, first + rows.stop)
                ),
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


class _RunningSum:
    """Adds terms in the order of their rows, which gives the same bytes for any threads."""

    def __init__(self) -> None:
        self.total: Any = 0
        self._next_row, self._lock = 0, threading.Lock()
        self._waiting: dict[int, tuple[int, Array]] = {}

    def add(self, rows: slice, term: Array) -> None:
        with self._lock:
            self._waiting[rows.start] = rows.stop, term
            while self._next_row in self._waiting:
                self._next_row, term = self._waiting.pop(self._next_row)
                self.total += term


def rows_within(rows: Array, held: slice) -> Array:
    """Return the positions in a chunk of those ascending `rows` that it holds."""
    first, last = np.searchsorted(rows, [held.start, held.stop])
    return rows[first:last] - held.start


def chunk_rows(matrix: Any) -> int:
    """How many rows to read at once."""
    per_row = _n_stored(matrix) // max(matrix.shape[0], 1) + 1
    whole_blocks = _CHUNK_ENTRIES // per_row // LEAST_HEIGHT * LEAST_HEIGHT
    return int(np.clip(whole_blocks, LEAST_HEIGHT, _MOST_CHUNK_ROWS))


def _n_stored(matrix: Any) -> int:
    if isinstance(matrix, CSRDataset | CSCDataset):
        return int(matrix.group["data"].shape[0])  # type: ignore[union-attr]
    return int(matrix.nnz if sparse.issparse(matrix) else matrix.shape[0] * matrix.shape[1])
