"""A sample that lacks a modality takes it from a donor: a neighbour in the modalities that it has.

This is hot-deck imputation. A mean of several donors would have less noise than a measured sample,
and such samples would be drawn apart from the measured ones.
"""

from functools import cache

import numpy as np

from ..arrays import Array, combined_codes
from ..fitted import FittedRates
from ..graph.divergence import RateDivergence
from ..graph.inverted_file import InvertedFile
from ..graph.neighbors import exact_neighbors
from ..graph.search import MOST_EXACT_IF_SURE
from ..runtime.threads import Workers
from ..transfer.clusters import batch_members
from .geometry import Joint, weighted_sum

_CANDIDATES, _CENTRAL = 10, 3  # The donor is one of the 3 most central of 10 neighbours.
_MOST_LINKS = 3  # Each combination of the modalities in which donors are sought costs a search.
_BLOCK = 2048


def with_donors(
    rates: Joint[FittedRates], own_rows: dict[str, Array], seed: int, workers: Workers
) -> dict[str, Array]:
    """Fill in the rows that are -1. The modalities come in the order of their weights."""
    rng, names = np.random.default_rng([seed, 12]), np.array(list(own_rows), object)
    has = np.column_stack([rows >= 0 for rows in own_rows.values()])
    filled, is_served = {name: rows.copy() for name, rows in own_rows.items()}, has.any(axis=1)
    term = cache(lambda name: rates.parts[name].divergence(workers))

    def divergence(links: list[str], samples: Array) -> RateDivergence:
        rows = {name: own_rows[name][samples] for name in links}
        terms = {n: RateDivergence(term(n).queries[r], term(n).keys[r]) for n, r in rows.items()}
        return weighted_sum(terms, rates.scales)

    for name, own in own_rows.items():
        lacking = np.flatnonzero((own < 0) & is_served)
        if not len(lacking):
            continue
        heaviest = has[lacking] & (has[lacking].cumsum(axis=1) <= _MOST_LINKS)
        points = rates.parts[name].points()
        for some in batch_members(combined_codes(heaviest)):
            links, donors = _links(own_rows, name, names[heaviest[some[0]]].tolist())
            near = _nearest(
                divergence(links, lacking[some]), divergence(links, donors), rng, workers
            )
            filled[name][lacking[some]] = _typical(own[donors[near]], points, rng, workers)
    # Nothing is known of the other samples, so they are scattered among these.
    hosts = rng.choice(np.flatnonzero(is_served), np.sum(~is_served))
    for rows in filled.values():
        rows[~is_served] = rows[hosts]
    return filled


def _typical(candidates: Array, points: Array, rng: np.random.Generator, workers: Workers) -> Array:
    """Draw from each row's most central candidates, so as not to take one of another type."""
    ranks = rng.integers(-(-candidates.shape[1] // _CENTRAL), size=len(candidates))

    def choose(rows: slice) -> Array:
        own = points[candidates[rows]]
        remoteness = np.linalg.norm(own - np.median(own, axis=1, keepdims=True), axis=2)
        ranked = np.take_along_axis(candidates[rows], remoteness.argsort(axis=1, kind="stable"), 1)
        return ranked[np.arange(len(ranked)), ranks[rows]]

    return np.concatenate(workers.over_blocks(choose, len(candidates), _BLOCK))


def _links(own_rows: dict[str, Array], wanted: str, held: list[str]) -> tuple[list[str], Array]:
    """Return as many of the `held` modalities as some donors have too, and those donors."""
    links: list[str] = []
    is_donor = own_rows[wanted] >= 0
    for name in held:
        if (is_left := is_donor & (own_rows[name] >= 0)).any():
            links, is_donor = [*links, name], is_left
    if not links:
        raise ValueError(
            f"No cell has both {wanted!r} and {' or '.join(map(repr, held))}, so nothing tells how "
            "they go together. Cells are matched by name: give them the same `obs_names` in "
            "every modality. Modalities of different cells need maps of their own."
        )
    return links, np.flatnonzero(is_donor)


def _nearest(
    takers: RateDivergence, donors: RateDivergence, rng: np.random.Generator, workers: Workers
) -> Array:
    k = int(np.clip(len(donors.keys) // (2 * _CANDIDATES), 1, _CANDIDATES))
    if len(donors.keys) > MOST_EXACT_IF_SURE:
        return InvertedFile(donors, k, rng, workers).search(takers.queries, workers).indices
    return exact_neighbors(RateDivergence(takers.queries, donors.keys), k, workers).indices
