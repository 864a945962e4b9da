"""Counts in a Dask array. Work goes to the chunks, wherever Dask is set to run."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
from scipy import sparse
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, Result, run_once
from ..._core.runtime.threads import Workers, blocks
from .chunks import by_rows, canonical
from .local import LocalCounts, SomeColumns, rows_within
from .scheduling import active_client, compute, run_pieces

BAND_ROWS = 30_000
_TERMS_PER_SUM = 4


class DaskCounts(SomeColumns):
    """A `CountSource` over dense or sparse chunks of any shape."""

    def map(
        self, function: Callable[..., Result], *per_row: Array, workers: Workers, stage: str
    ) -> list[Result]:
        results = []
        for tasks in self._tasks(LocalCounts.map, function, per_row):
            results += [result for band in compute(tasks, workers, stage) for result in band]
        return results

    def map_and_sum(
        self,
        function: Callable[..., tuple[Result, Array]],
        *per_row: Array,
        workers: Workers,
        stage: str,
    ) -> tuple[list[Result], Array]:
        results, total = [], np.zeros(1)
        for tasks in self._tasks(LocalCounts.map_and_sum, function, per_row):
            terms = [task[1] for task in tasks]
            while len(terms) > 1:  # As a tree, so that Dask can drop the terms as it goes.
                terms = [_task(sum, terms[some]) for some in blocks(len(terms), _TERMS_PER_SUM)]
            *bands, term = compute([*(task[0] for task in tasks), *terms], workers, stage)
            results += [result for band in bands for result in band]
            total = total + term
        return results, total

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        batches = [
            [
                _task(_take_rows, pieces, self.columns, wanted)
                for held, pieces in batch
                if len(wanted := rows_within(rows, held))
            ]
            for batch in self._batches()
        ]
        if active_client() is not None and len(batches) == 1:
            task = _task(_apply_to_parts, batches[0], function)
            return compute([task], workers, "fitting rates")[0]
        parts = [part for batch in batches for part in compute(batch, workers, "reading counts")]
        task = partial(function, sparse.vstack(parts, format="csr"))
        return run_once(self, task, workers, "fitting rates")

    def run(
        self,
        function: Callable[[Any, Any, Workers], Result],
        shared: Any,
        pieces: Sequence[Callable[[], Any]],
        workers: Workers,
        stage: str,
    ) -> list[Result]:
        if active_client() is None:
            return super().run(function, shared, pieces, workers, stage)
        return run_pieces(function, shared, pieces, workers, stage)

    def _tasks(
        self, method: Callable[..., Any], function: Callable[..., Any], per_row: tuple[Array, ...]
    ) -> Iterator[list[Any]]:
        """Yield, by batch, the tasks that call a method of `LocalCounts` on each band."""
        for batch in self._batches():
            yield [
                _task(_on_band, pieces, method, self.columns, function, [v[held] for v in per_row])
                for held, pieces in batch
            ]

    def _batches(self) -> Iterator[list[tuple[slice, list[Any]]]]:
        """Yield what may be computed together: bands of rows, each as its pieces side by side."""
        chunks = self.matrix.to_delayed()
        ends = np.cumsum([0, *self.matrix.chunks[0]]).tolist()
        bands = [(slice(*ends[i : i + 2]), list(row)) for i, row in enumerate(chunks)]
        bands = [(held, pieces) for held, pieces in bands if held.stop > held.start]
        if chunks.shape[1] == 1 or max(self.matrix.chunks[0]) <= BAND_ROWS:
            yield bands
            return
        # Tall chunks, as from a CSC file: one band at a time, or Dask would hold all the counts.
        for held, pieces in bands:
            for rows in blocks(held.stop - held.start, BAND_ROWS):
                band = slice(held.start + rows.start, held.start + rows.stop)
                yield [(band, [_task(_cut, [piece], rows) for piece in pieces])]


def _task(function: Callable[..., Any], pieces: list[Any], *arguments: Any) -> Any:
    # Bound first, so that Dask does not search the arguments for collections.
    return dask.delayed(partial(function, *arguments))(pieces)


def _cut(rows: slice, pieces: list[Any]) -> csr_matrix:
    return canonical(pieces[0][rows], None)


def _join(pieces: list[Any]) -> Any:
    if len(pieces) > 1:
        return sparse.hstack([canonical(piece, None) for piece in pieces], format="csr")
    return by_rows(pieces[0])


def _on_band(
    method: Callable[..., Result],
    columns: Array | None,
    function: Callable[..., Any],
    per_row: list[Array],
    pieces: list[Any],
) -> Result:
    band = LocalCounts(_join(pieces), columns)
    with Workers() as alone:
        return method(band, function, *per_row, workers=alone, stage="")


def _take_rows(columns: Array | None, rows: Array, pieces: list[Any]) -> csr_matrix:
    return canonical(_join(pieces)[rows], columns)


def _apply_to_parts(function: Callable[[csr_matrix, Workers], Result], parts: list[Any]) -> Result:
    with Workers() as alone:
        return function(sparse.vstack(parts, format="csr"), alone)
