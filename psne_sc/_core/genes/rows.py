"""What a pass over the counts notes of each row on its way."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, vstack

from ..arrays import Array, CountSource
from ..model.survey import is_invalid
from ..runtime.threads import Workers


@dataclass(frozen=True)
class RowFacts:
    """Enough to size the samples, and to tell whether their values need a closer look."""

    totals: Array
    are_whole: bool  # Every value is a whole number that can be a count.


def row_facts(chunk: csr_matrix) -> RowFacts:
    """Note the facts of one chunk."""
    are_whole = not is_invalid(chunk.data).any() and np.all(chunk.data == np.floor(chunk.data))
    return RowFacts(chunk @ np.ones(chunk.shape[1]), bool(are_whole))


def joined(parts: list[RowFacts]) -> RowFacts:
    """Return the facts of all chunks."""
    totals = np.concatenate([part.totals for part in parts])
    return RowFacts(totals, all(part.are_whole for part in parts))


def read_columns(
    counts: CountSource, columns: Array, is_counted: Array, workers: Workers
) -> tuple[csr_matrix, Array, RowFacts]:
    """Return some columns, each row's total over the counted ones, and the facts of all."""

    def read(chunk: csr_matrix) -> tuple[csr_matrix, Array, RowFacts]:
        return chunk[:, columns], chunk @ is_counted.astype(np.float64), row_facts(chunk)

    parts = counts.map(read, workers=workers, stage="reading counts")
    values, totals, facts = zip(*parts, strict=True)
    return vstack(values, format="csr"), np.concatenate(totals), joined(list(facts))
