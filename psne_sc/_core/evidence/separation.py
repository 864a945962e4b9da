"""How far apart groups lie in one half of the features, once the other half has sorted the samples.

A sample's own group has its centre taken without that sample. Else it would draw the centre to
itself, in both halves.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..kmeans import averaging, squared_distances
from ..runtime.threads import Workers

_BLOCK = 4096


class Centres:
    """The groups' centres among some points. Every code from 0 must occur."""

    def __init__(self, points: Array, groups: Array) -> None:
        self.points, self.groups, self.sizes = points, groups, np.bincount(groups)
        self.centres = averaging(groups) @ points
        # Leaving a sample out moves the centre straight away from it. A lone one leaves no centre.
        self._stretch = (self.sizes / np.maximum(self.sizes - 1, 1e-6)) ** 2
        self._beyond = np.where(self.sizes > 1, 0, np.inf)

    def squares(self, rows: slice | Array, among: slice | list[int] = slice(None)) -> Array:
        """Return the squared distances from these samples to these centres."""
        groups, codes = self.groups[rows], np.arange(len(self.sizes))[among]
        squares = squared_distances(self.points[rows], self.centres[among])
        samples, own = np.nonzero(groups[:, None] == codes)
        squares[samples, own] *= self._stretch[groups[samples]]
        squares[samples, own] += self._beyond[groups[samples]]
        return squares

    def nearest(self, workers: Workers) -> Array:
        """Return the group that each sample is sorted into."""
        parts = workers.over_blocks(
            lambda rows: self.squares(rows).argmin(axis=1), len(self.points), _BLOCK
        )
        return np.concatenate(parts)

    def contrasts(self, sorted_into: Array, workers: Workers) -> Array:
        """Return Cohen's d and a z-score, each groups x groups, along the line between centres."""
        n_groups = len(self.sizes)

        def sums(rows: slice) -> Array:
            squares, own = self.squares(rows).astype(np.float64), sorted_into[rows]
            samples = np.arange(len(own))
            margins = squares - squares[samples, own, None]
            adding = csr_matrix((np.ones(len(own)), (own, samples)), (n_groups, len(own)))
            return np.array([adding @ margins, adding @ margins**2])

        total, of_squares = reduce(np.add, workers.over_blocks(sums, len(self.points), _BLOCK))
        n = np.bincount(sorted_into, minlength=n_groups)[:, None].clip(min=1)
        means, degrees = total / n, np.minimum(n, n.T) - 1
        scatter = np.maximum(of_squares - n * means**2, 1e-30)
        pooled = (scatter + scatter.T) / np.maximum(n + n.T - 2, 1)
        of_mean = scatter / (n * np.maximum(n - 1, 1))
        # The greater of Student's and Welch's variances, since either can be too small by chance.
        variance = np.maximum(pooled * (1 / n + 1 / n.T), of_mean + of_mean.T)
        difference = (means + means.T) * (degrees > 0)
        # Wallace's normal approximation to Student's t, which holds far into the tails.
        z_scores = np.sqrt(degrees * np.log1p(difference**2 / variance / degrees.clip(min=1)))
        return np.array([difference / np.sqrt(pooled), np.sign(difference) * z_scores])


@dataclass(frozen=True)
class Separation:
    """Groups x groups."""

    deviations: Array  # The distance between two means, in standard deviations within the groups.
    z_scores: Array


def separation(halves: list[Centres], workers: Workers) -> Separation:
    """Let each half sort the samples and the other measure them, and take the mean.

    No more is granted than the given groups show. Random labels on real types have centres that
    differ by chance, and sorting by those would part the types, not the labels.
    """
    first, second = halves
    held_out = sum(
        measuring.contrasts(sorting.nearest(workers), workers)
        for sorting, measuring in ((first, second), (second, first))
    )
    as_given = sum(half.contrasts(half.groups, workers) for half in halves)
    return Separation(*np.minimum(held_out, as_given) / 2)
