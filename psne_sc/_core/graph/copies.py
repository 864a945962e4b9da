"""Sets of samples that are copies of each other. The graph and the map take one of each set."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Copies:
    """The first row of each set, and the set of each row."""

    originals: Array
    sets: Array

    @classmethod
    def of(cls, original_by_row: Array) -> "Copies":
        return cls(*np.unique(original_by_row, return_inverse=True))

    def any_of(self, sets: Array, rng: np.random.Generator) -> Array:
        """Return a random row of each of these sets, so that no original becomes a hub."""
        sizes, members = np.bincount(self.sets), np.argsort(self.sets, kind="stable")
        return members[(sizes.cumsum() - sizes)[sets] + rng.integers(sizes[sets])].astype(np.int32)
