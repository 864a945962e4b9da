"""Counts in memory or in a backed file."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, Result, unchecked_csr
from ..._core.runtime.threads import Workers, blocks
from .chunks import canonical, row_view

_CHUNK_ENTRIES, _ENTRIES_IN_ALL_THREADS = 2_000_000, 32_000_000
_FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 64, 1024
# The chunks of a sum cannot follow the threads, so they suit many. But each one's term has a place
# for every gene, and must not cost more than its counts do.
_SUMMED_ENTRIES, _SUMMED_PER_GENE = 400_000, 4
_COPIED_ENTRIES = 200_000  # What fits in the cache.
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
            self._rows_for(workers),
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

        n_entries = max(_SUMMED_ENTRIES, _SUMMED_PER_GENE * self.shape[1])
        most_rows = _rows_holding(self.matrix, n_entries)
        return self._over_chunks(task, workers, stage, most_rows), running.total

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        if sparse.issparse(self.matrix) and self.columns is None:
            return function(_copied_rows(self.matrix, rows, workers), workers)
        if isinstance(self.matrix, np.ndarray) or sparse.issparse(self.matrix):
            parts = workers.over_blocks(
                lambda some: canonical(self.matrix[rows[some]], self.columns),
                len(rows),
                _rows_holding(self.matrix, _COPIED_ENTRIES),
            )
        else:
            parts = self._over_chunks(
                lambda chunk, held: canonical(chunk[rows_within(rows, held)], self.columns),
                workers,
                "reading counts",
                self._rows_for(workers),
            )
        lengths = np.concatenate([np.diff(part.indptr) for part in parts])
        whole, firsts = _room(lengths, self.shape[1]), np.cumsum([0, *(p.shape[0] for p in parts)])
        workers.run([partial(_put, whole, *placed) for placed in zip(firsts, parts, strict=False)])
        del parts
        return function(whole, workers)

    def _rows_for(self, workers: Workers) -> int:
        """Many threads take smaller chunks, so that all have work and together hold little."""
        most = _rows_holding(self.matrix, _ENTRIES_IN_ALL_THREADS // workers.n_jobs)
        return workers.block_size(self.shape[0], _FEWEST_CHUNK_ROWS, min(most, _MOST_CHUNK_ROWS))

    def _over_chunks(
        self, function: Callable[[Any, slice], Result], workers: Workers, stage: str, most_rows: int
    ) -> list[Result]:
        def over_band(band: Any, first: int) -> list[Result]:
            return workers.over_blocks(
                lambda rows: function(
                    row_view(band, rows), slice(first + rows.start, first + rows.stop)
                ),
                band.shape[0],
                min(chunk_rows(band), most_rows),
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


def _copied_rows(matrix: Any, rows: Array, workers: Workers) -> csr_matrix:
    """Copy whole rows of a CSR matrix straight to their places."""
    whole = _room(matrix.indptr[rows + 1] - matrix.indptr[rows], matrix.shape[1])

    def copy(some: slice) -> Array:
        part = canonical(matrix[rows[some]], None)
        _put(whole, some.start, part)
        return np.diff(part.indptr)

    lengths = workers.over_blocks(copy, len(rows), _rows_holding(matrix, _COPIED_ENTRIES))
    if sum(map(np.sum, lengths)) < whole.nnz:  # Stored zeros or repeats have left gaps.
        starts = whole.indptr.copy()
        np.cumsum(np.concatenate(lengths), out=whole.indptr[1:])
        for some in blocks(len(rows), len(lengths[0])):
            first, last = whole.indptr[[some.start, some.stop]]
            for values in (whole.data, whole.indices):
                values[first:last] = values[starts[some.start] :][: last - first]
        whole.data, whole.indices = whole.data[: whole.nnz], whole.indices[: whole.nnz]
    return whole


def _room(lengths: Array, n_columns: int) -> csr_matrix:
    """Return a matrix with rows of these lengths, whose entries are still to be filled in."""
    size = int(lengths.sum())
    index = np.int32 if size < 2**31 else np.int64
    entries = np.empty(size, np.float32), np.empty(size, index)
    indptr = np.append(0, lengths.cumsum()).astype(index)
    return unchecked_csr(*entries, indptr, (len(lengths), n_columns))


def _put(whole: csr_matrix, first_row: int, part: csr_matrix) -> None:
    entries = slice(whole.indptr[first_row], whole.indptr[first_row] + part.nnz)
    whole.data[entries], whole.indices[entries] = part.data, part.indices


def _rows_holding(matrix: Any, n_entries: int) -> int:
    return n_entries * matrix.shape[0] // (_n_stored(matrix) + matrix.shape[0]) + 1


def rows_within(rows: Array, held: slice) -> Array:
    """Return the positions in a chunk of those ascending `rows` that it holds."""
    first, last = np.searchsorted(rows, [held.start, held.stop])
    return rows[first:last] - held.start


def chunk_rows(matrix: Any) -> int:
    """How many rows to read at once."""
    per_row = _n_stored(matrix) // max(matrix.shape[0], 1) + 1
    whole_blocks = _CHUNK_ENTRIES // per_row // _FEWEST_CHUNK_ROWS * _FEWEST_CHUNK_ROWS
    return int(np.clip(whole_blocks, _FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS))


def _n_stored(matrix: Any) -> int:
    if isinstance(matrix, CSRDataset | CSCDataset):
        return int(matrix.group["data"].shape[0])  # type: ignore[union-attr]
    return int(matrix.nnz if sparse.issparse(matrix) else matrix.shape[0] * matrix.shape[1])
