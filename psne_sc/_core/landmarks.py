"""A finished map of bounded size, on which any number of other samples are placed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .arrays import Array, CountSource, sample_rows
from .fitted import FittedRates
from .graph.divergence import RateDivergence
from .graph.inverted_file import InvertedFile
from .graph.neighbors import Neighbors, Overlaps, exact_neighbors
from .graph.search import MOST_EXACT_SEARCH
from .kmeans import k_means, squared_distances
from .layout.placement import Placed, joined, n_neighbors, placed
from .runtime.interrupts import interruptible
from .runtime.threads import Workers, blocks
from .transfer.novelty import calibrating_rows, misfits

MOST_LANDMARKS = 250_000
_LEAST_OF_THE_MOST = 0.6  # Where not all are landmarks, a tenth is, within these bounds.
PIECE = 50_000  # The samples that one task places.
_RECALL = 0.95
_CENTRES, _SAMPLES_PER_CENTRE = 128, 100
_MOST_FAVOURED = 10.0
_BLOCK = 4096


@interruptible
def landmark_rows(
    rates: FittedRates, rng: np.random.Generator, source: CountSource, workers: Workers
) -> Array:
    """Choose the landmarks. Unusual samples are favoured, so that rare types have enough."""
    rows = np.arange(len(rates))
    if len(rows) <= MOST_LANDMARKS:
        return rows
    some = rates[sample_rows(rows, _CENTRES * _SAMPLES_PER_CENTRE, rng)].points()
    centres = k_means(some, min(_CENTRES, len(some)), rng, workers)
    usual = np.quantile(squared_distances(some, centres).min(axis=1), 0.9) + 1e-20
    weights = np.concatenate(
        source.run(_favour, (centres, usual), _pieces(rates), workers, "choosing landmarks")
    )
    waits = rng.standard_exponential(len(rows), np.float32) / weights
    n_chosen = int(np.clip(len(rows) / 10, _LEAST_OF_THE_MOST * MOST_LANDMARKS, MOST_LANDMARKS))
    return np.sort(np.argpartition(waits, n_chosen)[:n_chosen])


def _favour(centres_and_usual: tuple[Array, float], rates: FittedRates, workers: Workers) -> Array:
    centres, usual = centres_and_usual

    def favour(rows: slice) -> Array:
        squares = squared_distances(rates[rows].points(), centres).min(axis=1)
        return np.clip((squares / usual) ** 2, 1, _MOST_FAVOURED)

    return np.concatenate(workers.over_blocks(favour, len(rates), _BLOCK))


def _pieces(rates: FittedRates) -> list[Callable[[], FittedRates]]:
    return [partial(rates.__getitem__, rows) for rows in blocks(len(rates), PIECE)]


def _factor_points(rates: FittedRates) -> Array:
    """Without the rare types' axes, on which a known type of a few samples would look new."""
    return replace(rates, rare=None).points()


@dataclass(frozen=True)
class Landmarks:
    """Samples with places on the map, ready to be searched."""

    divergence: RateDivergence
    partition: InvertedFile | None  # None: they are few, and all are searched.
    points: Array
    coordinates: Array
    labels: list[Array]  # Codes to vote on.

    @classmethod
    def of(
        cls, rates: FittedRates, coordinates: Array, labels: list[Array], workers: Workers
    ) -> "Landmarks":
        divergence, partition = rates.divergence(workers), None
        if len(coordinates) > MOST_EXACT_SEARCH:
            k, rng = n_neighbors(len(coordinates)), np.random.default_rng(0)
            partition = InvertedFile(divergence, k, rng, workers, recall=_RECALL)
        return cls(divergence, partition, _factor_points(rates), coordinates, labels)

    def neighbors(self, queries: Array, workers: Workers, own: Array | None = None) -> Neighbors:
        if self.partition:
            return self.partition.search(queries, workers, own)
        to_keys = RateDivergence(queries, self.divergence.keys)
        return exact_neighbors(to_keys, n_neighbors(len(self.points)), workers, own)

    def place(self, new: FittedRates, workers: Workers) -> Placed:
        found = self.neighbors(new.divergence(workers).queries, workers)
        misfit = misfits(_factor_points(new), found.indices, self.points, workers)
        return placed(found, misfit, self.coordinates, self.labels, workers)

    @interruptible
    def place_all(self, new: FittedRates, source: CountSource, workers: Workers) -> Placed:
        """Place the samples piece by piece, where their counts live."""
        return joined(source.run(Landmarks.place, self, _pieces(new), workers, "placing"))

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
