"""A very large map: only landmarks are laid out, and the other samples are placed among them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, CountSource, run_once, sample_rows
from ..graph.affinities import conditional_affinities
from ..graph.divergence import Geometry
from ..graph.inverted_file import InvertedFile
from ..kmeans import k_means, squared_distances
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers, blocks
from .placement import place

MOST_LANDMARKS = 250_000
_LEAST_OF_THE_MOST = 0.6  # Where not all are landmarks, a tenth is, within these bounds.
PIECE = 50_000  # The samples that one task places.
_CENTRES, _SAMPLES_PER_CENTRE = 128, 100
# Only the remotest samples are favoured, or the rim of every cluster would thin out.
_USUAL, _MOST_FAVOURED = 0.99, 10.0
_NEIGHBORS, _PERPLEXITY, _RECALL = 10, 7, 0.85  # Fewer than for new cells: nothing is voted on.
_DRAW = 0.5  # Of the variance: between the draws that the landmarks' own neighbours come from.
_SPACING_RANK = 6  # About so many others surround a landmark.
_BLOCK = 4096


class Points(Protocol):
    """Samples of which any part can be had as points."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice | Array) -> Self: ...

    def points(self, *, with_rare: bool = True) -> Array: ...


Samples = TypeVar("Samples", bound=Points)


def pieces(samples: Samples) -> list[Callable[[], Samples]]:
    return [partial(samples.__getitem__, rows) for rows in blocks(len(samples), PIECE)]


@interruptible
def landmark_rows(
    samples: Points, rng: np.random.Generator, source: CountSource, workers: Workers
) -> Array:
    """Choose the landmarks. Unusual samples are favoured, so that rare types have enough."""
    rows = np.arange(len(samples))
    if len(rows) <= MOST_LANDMARKS:
        return rows
    some = samples[sample_rows(rows, _CENTRES * _SAMPLES_PER_CENTRE, rng)].points()
    centres = k_means(some, min(_CENTRES, len(some)), rng, workers)
    usual = np.quantile(squared_distances(some, centres).min(axis=1), _USUAL) + 1e-20
    weights = np.concatenate(
        source.run(_favour, (centres, usual), pieces(samples), workers, "choosing landmarks")
    )
    waits = rng.standard_exponential(len(rows), np.float32) / weights
    n_chosen = int(np.clip(len(rows) / 10, _LEAST_OF_THE_MOST * MOST_LANDMARKS, MOST_LANDMARKS))
    return np.sort(np.argpartition(waits, n_chosen)[:n_chosen])


def _favour(centres_and_usual: tuple[Array, float], samples: Points, workers: Workers) -> Array:
    centres, usual = centres_and_usual

    def favour(rows: slice) -> Array:
        # A rare type may have caught a centre, so its own axes count as a distance too.
        points = samples[rows].points()
        squares = (points**2).sum(axis=1) - (samples[rows].points(with_rare=False) ** 2).sum(axis=1)
        squares += squared_distances(points, centres).min(axis=1)
        return np.clip((squares / usual) ** 2, 1, _MOST_FAVOURED)

    return np.concatenate(workers.over_blocks(favour, len(samples), _BLOCK))


@dataclass(frozen=True)
class _LandmarkMap:
    index: InvertedFile
    coordinates: Array
    spacings: Array  # From each landmark to those around it.


def place_the_rest(
    samples: Geometry,
    landmarks: Array,
    known: Array,
    seed: int,
    source: CountSource,
    workers: Workers,
) -> Array:
    """Return all coordinates, given those of the `landmarks`. The work is done by the counts."""

    def piece(rows: Array, number: int) -> tuple[Geometry, np.random.Generator]:
        return samples[rows], np.random.default_rng([seed, 10, number])

    indexed = run_once(source, partial(_indexed, *piece(landmarks, 0), known), workers, "placing")
    rest = np.delete(np.arange(len(samples)), landmarks)
    parts = [partial(piece, rest[rows], rows.stop) for rows in blocks(len(rest), PIECE)]
    coordinates = np.empty((len(samples), known.shape[1]), np.float32)
    coordinates[landmarks] = known
    coordinates[rest] = np.concatenate(source.run(_scatter, indexed, parts, workers, "placing"))
    return coordinates


def _indexed(
    samples: Geometry, rng: np.random.Generator, known: Array, workers: Workers
) -> _LandmarkMap:
    tree = KDTree(known)
    spacings = workers.over_blocks(
        lambda rows: tree.query(known[rows], [_SPACING_RANK + 1])[0], len(known), _BLOCK
    )
    divergence = samples.drawn(_DRAW, rng, workers)
    index = InvertedFile(divergence, _NEIGHBORS, rng, workers, recall=_RECALL)
    return _LandmarkMap(index, known, np.concatenate(spacings).astype(np.float32))


def _scatter(
    landmarks: _LandmarkMap, piece: tuple[Geometry, np.random.Generator], workers: Workers
) -> Array:
    """Place samples at random around their landmarks. So many would crowd at the modes."""
    (samples, rng), known = piece, landmarks.coordinates
    found = landmarks.index.search(samples.drawn(_DRAW, rng, workers).queries, workers)
    affinities = conditional_affinities(found.divergences, _PERPLEXITY, workers)
    points = place(found.indices, affinities, known, workers, rng.random(len(samples), np.float32))
    # A dimension that the group lasso switched off stays off.
    noise = rng.standard_normal(points.shape, np.float32) * known.any(axis=0)
    return points + noise * np.median(landmarks.spacings[found.indices], axis=1) / 2
