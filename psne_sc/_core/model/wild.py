"""Samples with so many counts that they would bend any estimate to themselves."""

import numpy as np

from ..arrays import Array

WILD = 30  # Times what is usual. Doublets and large cells stay well below it.
_POPULATION = 50  # So many deep samples are usual, however outnumbered.


def is_wild(totals: Array, sizes: Array) -> Array:
    """Mark the samples whose total, size or the ratio of the two is far beyond the others'."""
    found = np.zeros(len(totals), bool)
    for values in (totals, sizes, totals / np.maximum(sizes, 1e-300)):
        if len(tame := values[~found & (values > 0)]):
            rank = max(int(0.9 * (len(tame) - 1)), len(tame) - _POPULATION)
            found |= values > WILD * np.partition(tame, rank)[rank]
    return found
