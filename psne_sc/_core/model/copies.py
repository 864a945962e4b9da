"""Samples that are copies of others, as in a file that was resampled or joined with itself.

Their shared noise would pass for a type, so each is counted once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import gammaln

from ..arrays import Array, CountSource, Result
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .survey import Survey

_ERROR_RATE = 1e-6  # For each set of equal samples, of which there can be very many.
# Smaller sets of equal samples cannot fill each other's neighbour lists. They change no result
# unless they are common, and are not worth another reading of the counts.
MANY_EQUAL, _COMMON = 10, 0.01


@interruptible
def find_originals(survey: Survey, *, however_few: bool = False) -> Array | None:
    """Return, by sample, the first row of which it is a copy, or its own. None: there is no need.

    A few counts are often equal by chance, and are not copies.
    """
    n_samples, ranked = len(survey.hashes), np.sort(survey.hashes)
    if np.all(ranked[1:] != ranked[:-1]) or ranked[0] == ranked[-1]:
        return None
    _, first, sets, n_equal = np.unique(survey.hashes, True, True, True)
    # A bound on the chance that so many of the samples are equal, whatever their rates are.
    log_ways = gammaln(n_samples + 1) - gammaln(n_equal + 1) - gammaln(n_samples - n_equal + 1)
    is_copied = log_ways + (n_equal - 1) * survey.log_p_bounds[first] < np.log(_ERROR_RATE)
    n_copied = n_equal[is_copied]
    are_few = n_copied.max(initial=0) < MANY_EQUAL and np.sum(n_copied - 1) <= _COMMON * n_samples
    if are_few and not however_few:
        return None
    return np.where(is_copied[sets], first[sets], np.arange(n_samples))


@dataclass(frozen=True)
class SomeRows:
    """A `CountSource` of some ascending rows of another."""

    whole: CountSource
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.whole.shape[1]

    def only(self, genes: Array) -> "SomeRows":
        return replace(self, whole=self.whole.only(genes))

    def map(
        self, function: Callable[..., Result], *per_row: Array, workers: Workers, stage: str
    ) -> list[Result]:
        task, spread = partial(_on_kept, function), self._spread(per_row)
        results = self.whole.map(task, *spread, workers=workers, stage=stage)
        return [result for result in results if result is not None]

    def map_and_sum(
        self,
        function: Callable[..., tuple[Result, Array]],
        *per_row: Array,
        workers: Workers,
        stage: str,
    ) -> tuple[list[Result], Array]:
        task, spread = partial(_on_kept, function, if_none=(None, 0)), self._spread(per_row)
        results, total = self.whole.map_and_sum(task, *spread, workers=workers, stage=stage)
        return [result for result in results if result is not None], total

    def apply(
        self, function: Callable[[csr_matrix, Workers], Result], rows: Array, workers: Workers
    ) -> Result:
        return self.whole.apply(function, self.rows[rows], workers)

    def run(self, *arguments: Any, **options: Any) -> list[Any]:
        return self.whole.run(*arguments, **options)

    def _spread(self, per_row: tuple[Array, ...]) -> list[Array]:
        """Whether each row of the whole is kept, and the values with a row for each of them."""
        is_kept = np.zeros(self.whole.shape[0], bool)
        is_kept[self.rows] = True
        return [is_kept, *(values[is_kept.cumsum() - 1] for values in per_row)]


def _on_kept(
    function: Callable[..., Any],
    chunk: csr_matrix,
    is_kept: Array,
    *per_row: Array,
    if_none: Any = None,
) -> Any:
    if not is_kept.any():
        return if_none
    return function(chunk[is_kept], *(values[is_kept] for values in per_row))
