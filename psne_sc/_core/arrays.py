"""The types that pass between stages."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from .runtime.interrupts import interruptible
from .runtime.threads import Workers

Array = NDArray[Any]
Result = TypeVar("Result")

_BLOCK = 2048


class CountSource(Protocol):
    """Samples x genes, read in chunks of rows: float32 CSR, sorted, with no stored zeros."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def only(self, genes: Array) -> "CountSource":
        """Return these columns, in this order."""
        ...

    def map(
        self, function: Callable[..., Result], *per_row: Array, workers: Workers, stage: str
    ) -> list[Result]:
        """Call `function(chunk, *its share of per_row)` on each chunk, where the chunk lives."""
        ...

    def map_and_sum(
        self,
        function: Callable[..., tuple[Result, Array]],
        *per_row: Array,
        workers: Workers,
        stage: str,
    ) -> tuple[list[Result], Array]:
        """As `map`, but each call also returns a term, and only the sum of those is kept.

        The order of adding depends on the chunks alone.
        """
        ...

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        """Call `function` once on the given ascending rows, where the chunks live."""
        ...

    def run(
        self,
        function: Callable[[Any, Any, Workers], Result],
        shared: Any,
        pieces: Sequence[Callable[[], Any]],
        workers: Workers,
        stage: str,
    ) -> list[Result]:
        """Call `function(shared, piece())` for each piece, where the chunks live. None is read."""
        ...


@dataclass(frozen=True)
class Samples:
    """Counts as the model sees them, plain or pooled."""

    source: CountSource
    totals: Array
    sizes: Array


def load_rows(counts: CountSource, workers: Workers, rows: Array | None = None) -> csr_matrix:
    """Bring some rows, or all, into this process."""
    return counts.apply(_unchanged, np.arange(counts.shape[0]) if rows is None else rows, workers)


def _unchanged(matrix: csr_matrix, _: Workers) -> csr_matrix:
    return matrix


def run_once(
    counts: CountSource, task: Callable[[Workers], Result], workers: Workers, stage: str
) -> Result:
    """Run one task where the counts live."""
    return counts.run(_call, None, [lambda: task], workers, stage)[0]


def _call(_: None, task: Callable[[Workers], Result], workers: Workers) -> Result:
    return task(workers)


def unchecked_csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> csr_matrix:
    """Return a matrix on these very arrays. Scipy would copy a small view of a large one."""
    matrix = copy(_empty_csr(shape))  # Making one anew is slow, and holds Python's lock.
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


@lru_cache(maxsize=16)
def _empty_csr(shape: tuple[int, int]) -> csr_matrix:
    matrix = csr_matrix(shape)
    matrix.indptr = matrix.indptr[:0].copy()
    return matrix


def row_range(matrix: csr_matrix, rows: slice) -> csr_matrix:
    """Return some rows without a copy, to be read only."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries, shape = slice(starts[0], starts[-1]), (len(starts) - 1, matrix.shape[1])
    return unchecked_csr(matrix.data[entries], matrix.indices[entries], starts - starts[0], shape)


def stacked(
    function: Callable[[slice], Array], length: int, workers: Workers, size: int = _BLOCK
) -> Array:
    """Return the rows that `function` gives for each block, which the threads put in place."""
    if length <= size:
        return function(slice(0, length))
    whole: list[Array] = []
    lock = Lock()

    def fill(rows: slice) -> None:
        part = function(rows)
        with lock:
            if not whole:
                whole.append(np.empty((length, *part.shape[1:]), part.dtype))
        whole[0][rows] = part

    workers.over_blocks(fill, length, size)
    return whole[0]


@interruptible
def combined_codes(columns: Array) -> Array:
    """Return a code from 0 for each combination of the codes in samples x columns."""
    combined = np.zeros(len(columns), np.int64)
    for codes in columns.reshape(len(columns), -1).T.astype(np.int64):
        combined = np.unique(combined * (np.ptp(codes) + 1) + codes, return_inverse=True)[1]
    return combined


def ranks_in(order: Array) -> Array:
    """Return where each row stands in this order of all rows."""
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return ranks


def with_ones(matrix: Array) -> Array:
    """Append a column of ones, which turns an added term into part of a product."""
    return np.column_stack([matrix, np.ones(len(matrix), matrix.dtype)])


def evenly_spaced(length: int, most: int) -> slice:
    """Pick at most `most` of `length` rows, at equal steps."""
    return slice(None, None, -(-length // most))


def sample_rows(candidates: Array, size: int, rng: np.random.Generator) -> Array:
    """At most `size` of the candidates, in ascending order."""
    if len(candidates) <= size:
        return candidates
    return np.sort(rng.choice(candidates, size, replace=False))
