"""For calls that read the counts once: check their values afterwards, and only if in doubt."""

import numpy as np

from ._core.arrays import CountSource
from ._core.genes.rows import RowFacts
from ._core.runtime.threads import Workers
from ._input.checks import Selection, checked_values
from ._input.sources import as_source

_LEVEL = 0.01  # Totals within this share of each other may be normalised values, rounded.


def unchecked_source(selection: Selection) -> CountSource:
    """Return the selected genes. Pass what is noted of their rows to `require_counts`."""
    whole = as_source(selection.matrix)
    return whole if selection.used.all() else whole.only(np.flatnonzero(selection.used))


def require_counts(
    selection: Selection, facts: RowFacts, check_values: bool, workers: Workers
) -> None:
    """Refuse, as every call does, values that cannot be counts. Plain ones are not read again."""
    if not facts.are_whole or np.ptp(facts.totals) <= _LEVEL * facts.totals.max():
        checked_values(selection, check_values, workers)
