"""Each sample's neighbours by its fitted rates, averaged over what its counts leave open."""

import numpy as np

from ..arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import Workers
from .divergence import Geometry, RateDivergence
from .inverted_file import TARGET_RECALL, InvertedFile
from .neighbors import NO_OVERLAPS, Neighbors, Overlaps, exact_neighbors

# Each draw's share of the variance. The first hardly does more than break ties, and keeps the
# detail that the counts do hold; the others tie that detail together.
DRAWS = (0.03, 1.0, 1.0)
MOST_EXACT_SEARCH = 20_000
# A search by groups is faster from here on, and as good unless most samples are uncertain.
MOST_EXACT_IF_SURE = 8_000
_RECALL_OF_A_DRAW = 0.8  # Its neighbours are partly chance, so a near miss is as good.
_BLOCK = 2048


def nearest(
    divergence: RateDivergence,
    k: int,
    rng: np.random.Generator,
    workers: Workers,
    rows: Array | None = None,
    overlaps: Overlaps = NO_OVERLAPS,
    recall: float = TARGET_RECALL,
    is_sure: bool = False,
) -> tuple[Neighbors, Array]:
    """Return the neighbours of `rows` or of all, and an order that keeps near samples together."""
    everyone = np.arange(divergence.shape[0])
    queries = divergence.queries if rows is None else divergence.queries[rows]
    rows = everyone if rows is None else rows
    if len(rows) * len(everyone) <= (MOST_EXACT_IF_SURE if is_sure else MOST_EXACT_SEARCH) ** 2:
        some = RateDivergence(queries, divergence.keys)
        return exact_neighbors(some, k, workers, rows, overlaps), everyone
    index = InvertedFile(divergence, k, rng, workers, overlaps, recall)
    return index.search(queries, workers, rows), index.order


def nearest_over_draws(
    samples: Geometry,
    k: int,
    overlaps: Overlaps,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Neighbors, Array]:
    """As `nearest`, but an uncertain sample takes equally many neighbours from each draw."""
    uncertain = np.flatnonzero(samples.is_uncertain)
    is_sure = 2 * len(uncertain) < len(samples.is_uncertain)

    def search(scale: float, k: int, rows: Array | None, recall: float) -> tuple[Neighbors, Array]:
        divergence = samples.drawn(scale, rng, workers)
        return nearest(divergence, k, rng, workers, rows, overlaps, recall, is_sure)

    first_recall = _RECALL_OF_A_DRAW if samples.is_uncertain.all() else TARGET_RECALL
    neighbors, order = search(DRAWS[0], k, None, first_recall)
    if len(uncertain):
        others = [search(s, -(-k // 2), uncertain, _RECALL_OF_A_DRAW)[0] for s in DRAWS[1:]]
        workers.over_blocks(
            lambda some: _merge(neighbors, uncertain[some], [o.indices[some] for o in others]),
            len(uncertain),
            _BLOCK,
        )
    return neighbors, order


def _merge(neighbors: Neighbors, rows: Array, others: list[Array]) -> None:
    """Refill the rows with each draw's nearest in turn, passing over repeats.

    The divergences stay the first draw's, rank by rank. Equal draws change nothing.
    """
    first, shared = neighbors.indices[rows], others[0].shape[1]
    in_turn = np.stack([first[:, :shared], *others], axis=2).reshape(len(rows), -1)
    _keep_first_distinct(np.hstack([in_turn, first[:, shared:]]), first)
    neighbors.indices[rows] = first


@kernel
def _keep_first_distinct(candidates: Array, kept: Array) -> None:
    for row in range(len(kept)):
        n_kept = 0
        for candidate in candidates[row]:
            repeats = 0
            for slot in range(n_kept):
                repeats += kept[row, slot] == candidate
            if repeats == 0 and n_kept < kept.shape[1]:
                kept[row, n_kept] = candidate
                n_kept += 1
