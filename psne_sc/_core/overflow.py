"""Beyond the landmarks: the other samples of a very large map are placed among them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from .arrays import Array, CountSource, run_once
from .graph.affinities import conditional_affinities
from .graph.divergence import Geometry
from .graph.inverted_file import InvertedFile
from .graph.neighbors import Neighbors
from .landmarks import PIECE
from .runtime.threads import Workers, blocks

_NEIGHBORS, _PERPLEXITY, _RECALL = 10, 7, 0.85
_DRAW = 0.5  # Of the doubt: between the draws that the landmarks' neighbours come from.
_ROOM = 6  # A landmark's room on the map reaches about to this nearest other.
_EVENING_STEPS, _LEAST_LOAD = 3, 0.2  # The latter bounds the appeal of one that nobody chose.
_BLOCK = 4096


@dataclass(frozen=True)
class _Hosts:
    """The landmarks, and the room that each has on the map."""

    partition: InvertedFile
    coordinates: Array
    rooms: Array
    appeals: Array  # A factor on the chance of being chosen.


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

    hosts = run_once(source, partial(_hosts, *piece(landmarks, 0), known), workers, "placing")
    rest = np.delete(np.arange(len(samples)), landmarks)
    pieces = [partial(piece, rest[rows], rows.stop) for rows in blocks(len(rest), PIECE)]
    coordinates = np.empty((len(samples), known.shape[1]), np.float32)
    coordinates[landmarks] = known
    coordinates[rest] = np.concatenate(source.run(_place, hosts, pieces, workers, "placing"))
    return coordinates


def _hosts(samples: Geometry, rng: np.random.Generator, known: Array, workers: Workers) -> _Hosts:
    divergence, tree = samples.drawn(_DRAW, rng, workers), KDTree(known)
    rooms = workers.over_blocks(
        lambda rows: tree.query(known[rows], [_ROOM + 1])[0], len(known), _BLOCK
    )
    # A dimension that the group lasso switched off stays off.
    rooms_by_axis = (np.concatenate(rooms) * known.any(axis=0)).astype(np.float32)
    partition = InvertedFile(divergence, _NEIGHBORS, rng, workers, recall=_RECALL)
    found = partition.search(divergence.queries, workers, np.arange(len(known)))
    appeals = _appeals(found.indices, _chances(found, known, workers))
    return _Hosts(partition, known, rooms_by_axis, appeals)


def _appeals(indices: Array, chances: Array) -> Array:
    """Return factors that even out how often the landmarks choose each other (Sinkhorn).

    Noise makes a few of them the neighbours of very many samples, which would be drawn as specks.
    """
    appeals = np.ones(len(indices), np.float32)
    for _ in range(_EVENING_STEPS):
        shares = chances * appeals[indices]
        shares /= shares.sum(axis=1, keepdims=True)
        loads = np.bincount(indices.ravel(), shares.ravel(), len(appeals))
        appeals *= (1 + _LEAST_LOAD) / (loads + _LEAST_LOAD)
    return appeals


def _chances(found: Neighbors, coordinates: Array, workers: Workers) -> Array:
    """Weigh each neighbour by its affinity, and by how near it lies to the others on the map.

    So a lone one in another cluster is not taken.
    """
    affinities = conditional_affinities(found.divergences, _PERPLEXITY, workers)
    axes = coordinates.T.copy()

    def weigh(rows: slice) -> Array:
        near, weights = axes[:, found.indices[rows].T], affinities[rows].T
        between = np.sqrt(((near[:, :, None] - near[:, None]) ** 2).sum(axis=0))
        remoteness = (between * weights).sum(axis=1) + 1e-9
        return (weights * (remoteness.min(axis=0) / remoteness) ** 4 + 1e-30).T

    return np.concatenate(workers.over_blocks(weigh, len(affinities), _BLOCK))


def _place(hosts: _Hosts, piece: tuple[Geometry, np.random.Generator], workers: Workers) -> Array:
    """Put each sample in the room of one of its nearest landmarks.

    A mean of their places would leave the rims of clusters bare.
    """
    samples, rng = piece
    queries = samples.drawn(_DRAW, rng, workers).queries
    found = hosts.partition.search(queries, workers)
    chances = _chances(found, hosts.coordinates, workers) * hosts.appeals[found.indices]
    waits = rng.standard_exponential(chances.shape, np.float32) / chances
    chosen = found.indices[np.arange(len(waits)), waits.argmin(axis=1)]
    noise = rng.standard_normal((len(chosen), hosts.coordinates.shape[1]), np.float32)
    return hosts.coordinates[chosen] + hosts.rooms[chosen] * noise / 2
