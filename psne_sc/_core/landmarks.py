"""A stored map's landmarks, among which new samples are placed and judged."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, CountSource, evenly_spaced
from .fitted import FittedRates
from .graph.divergence import RateDivergence
from .graph.inverted_file import InvertedFile
from .graph.neighbors import Neighbors, Overlaps, exact_neighbors
from .graph.search import MOST_EXACT_SEARCH
from .joint.geometry import Joint
from .layout.landmarks import pieces
from .layout.placement import Placed, joined, n_neighbors, placed
from .runtime.interrupts import interruptible
from .runtime.threads import Workers
from .transfer.novelty import MOST_CALIBRATING, misfits

_RECALL = 0.95
_FEWEST_CALIBRATING = 40
_MOST_DISTINCT = 0.7  # With a larger share of distinct rows, few neighbours have the same donor.


@dataclass(frozen=True)
class Landmarks:
    """Samples on the map, ready to be searched in any of their modalities."""

    rates: Joint[FittedRates]
    divergence: RateDivergence
    modality_of_column: Array  # For the columns of the divergence's matrices.
    index: InvertedFile | None  # None: they are few, and all are searched.
    points: list[Array]  # By modality.
    coordinates: Array
    labels: list[Array]  # Codes to vote on.

    @classmethod
    def of(
        cls, rates: Joint[FittedRates], coordinates: Array, labels: list[Array], workers: Workers
    ) -> "Landmarks":
        (divergence, columns), index = _by_modality(rates, workers), None
        if len(coordinates) > MOST_EXACT_SEARCH:
            k, rng = n_neighbors(len(coordinates)), np.random.default_rng(0)
            index = InvertedFile(divergence, k, rng, workers, recall=_RECALL)
        return cls(rates, divergence, columns, index, _points(rates), coordinates, labels)

    def place(self, new: Joint[FittedRates], workers: Workers) -> Placed:
        """Each sample is compared in the modalities that it has."""
        has = new.is_measured
        found = self._neighbors(self._within(_by_modality(new, workers)[0].queries, has), workers)
        misfit = (self._misfits(_points(new), found, workers) * has).sum(axis=1)
        return placed(found, misfit, self.coordinates, self.labels, workers)

    @interruptible
    def place_all(self, new: Joint[FittedRates], source: CountSource, workers: Workers) -> Placed:
        """Place the samples piece by piece, where their counts live."""
        return joined(source.run(Landmarks.place, self, pieces(new), workers, "placing"))

    def own_misfits(self, has: Array, windows: Array | None, workers: Workers) -> Array:
        """Return some landmarks' misfits by modality, when searched in those that `has` marks.

        A new sample shares no counts with a landmark. So those that do, by being pooled in the same
        `windows` or by having the same donor, are not each other's neighbours here.
        """
        rows = np.flatnonzero(self.rates.is_measured[:, has].all(axis=1))
        rows = rows if len(rows) >= _FEWEST_CALIBRATING else np.arange(len(self.rates))
        rows = rows[evenly_spaced(len(rows), MOST_CALIBRATING)]
        queries = self._within(self.divergence.queries[rows], has[None])
        if windows is None and len(self.points) > 1:
            windows = _by_donor([own for own, held in zip(self.points, has, strict=True) if held])
        if windows is None:
            found = self._neighbors(queries, workers, rows)
        else:
            some, k = RateDivergence(queries, self.divergence.keys), n_neighbors(len(self.rates))
            found = exact_neighbors(some, k, workers, rows, Overlaps(windows, 1))
        return self._misfits([own[rows] for own in self.points], found, workers)

    def _within(self, queries: Array, has: Array) -> Array:
        queries[:, : len(self.modality_of_column)] *= has[:, self.modality_of_column]
        return queries

    def _neighbors(self, queries: Array, workers: Workers, own: Array | None = None) -> Neighbors:
        if self.index:
            return self.index.search(queries, workers, own)
        to_keys = RateDivergence(queries, self.divergence.keys)
        return exact_neighbors(to_keys, n_neighbors(len(self.rates)), workers, own)

    def _misfits(self, points: list[Array], found: Neighbors, workers: Workers) -> Array:
        pairs = zip(points, self.points, strict=True)
        return np.column_stack([misfits(new, found.indices, own, workers) for new, own in pairs])


def _by_modality(rates: Joint[FittedRates], workers: Workers) -> tuple[RateDivergence, Array]:
    """Return the divergence with whole terms side by side, so that a query can leave any out."""
    terms = [rates.only([name]).divergence(workers) for name in rates.parts]
    columns = np.repeat(np.arange(len(terms)), [term.keys.shape[1] for term in terms])
    if len(terms) == 1:
        return terms[0], columns
    ones, zeros = np.ones(len(rates), np.float32), np.zeros(len(rates), np.float32)
    queries = np.column_stack([*(term.queries for term in terms), ones, zeros])
    keys = np.column_stack([*(term.keys for term in terms), zeros, ones])
    return RateDivergence(queries, keys), columns


def _points(rates: Joint[FittedRates]) -> list[Array]:
    """Without the rare types' axes, on which a known type of a few samples would look new."""
    return [rates.only([name]).points(with_rare=False) for name in rates.parts]


def _by_donor(points: list[Array]) -> Array | None:
    """Return `windows` in which the samples of one donor coincide, if many have the same."""
    donors = min((np.unique(own.sum(axis=1), False, True)[1] for own in points), key=np.max)
    n_others = len(donors) - np.bincount(donors).max()
    is_needed = donors.max() < _MOST_DISTINCT * len(donors) and n_others > n_neighbors(len(donors))
    return 2.0 * donors[:, None] if is_needed else None
