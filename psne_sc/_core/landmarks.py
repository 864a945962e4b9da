"""A stored map's landmarks, among which new samples are placed and judged."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, CountSource
from .graph.divergence import RateDivergence
from .graph.inverted_file import InvertedFile
from .graph.neighbors import Neighbors, Overlaps, exact_neighbors
from .graph.search import MOST_EXACT_SEARCH
from .joint.geometry import Rates
from .layout.landmarks import pieces
from .layout.placement import Placed, joined, n_neighbors, placed
from .runtime.interrupts import interruptible
from .runtime.threads import Workers
from .transfer.novelty import calibrating_rows, misfits

_RECALL = 0.95


def _factor_points(rates: Rates) -> Array:
    """Without the rare types' axes, on which a known type of a few samples would look new."""
    return rates.points(with_rare=False)


@dataclass(frozen=True)
class Landmarks:
    """Samples with places on the map, ready to be searched."""

    divergence: RateDivergence
    index: InvertedFile | None  # None: they are few, and all are searched.
    points: Array
    coordinates: Array
    labels: list[Array]  # Codes to vote on.

    @classmethod
    def of(
        cls, rates: Rates, coordinates: Array, labels: list[Array], workers: Workers
    ) -> "Landmarks":
        divergence, index = rates.divergence(workers), None
        if len(coordinates) > MOST_EXACT_SEARCH:
            k, rng = n_neighbors(len(coordinates)), np.random.default_rng(0)
            index = InvertedFile(divergence, k, rng, workers, recall=_RECALL)
        return cls(divergence, index, _factor_points(rates), coordinates, labels)

    def neighbors(self, queries: Array, workers: Workers, own: Array | None = None) -> Neighbors:
        if self.index:
            return self.index.search(queries, workers, own)
        to_keys = RateDivergence(queries, self.divergence.keys)
        return exact_neighbors(to_keys, n_neighbors(len(self.points)), workers, own)

    def place(self, new: Rates, workers: Workers) -> Placed:
        found = self.neighbors(new.divergence(workers).queries, workers)
        misfit = misfits(_factor_points(new), found.indices, self.points, workers)
        return placed(found, misfit, self.coordinates, self.labels, workers)

    @interruptible
    def place_all(self, new: Rates, source: CountSource, workers: Workers) -> Placed:
        """Place the samples piece by piece, where their counts live."""
        return joined(source.run(Landmarks.place, self, pieces(new), workers, "placing"))

    def own_misfits(self, places: Array | None, workers: Workers) -> Array:
        """Return the misfits of some landmarks among the others.

        Pooled ones come with `places`, as in `Overlaps`: a new sample shares no landmark's counts.
        """
        rows = calibrating_rows(len(self.points))
        some = RateDivergence(self.divergence.queries[rows], self.divergence.keys)
        if places is None:
            found = self.neighbors(some.queries, workers, rows)
        else:
            k = n_neighbors(len(self.points))
            found = exact_neighbors(some, k, workers, rows, Overlaps(places, 1))
        return misfits(self.points[rows], found.indices, self.points, workers)
