"""A sample that lacks a modality takes it from a donor: a neighbour in the modalities that it has.

This is hot-deck imputation. A mean of several donors would have less noise than a measured sample,
and such samples would be drawn apart from the measured ones.
"""

import numpy as np

from ..arrays import Array
from ..fitted import FittedRates
from ..graph.divergence import RateDivergence
from ..graph.inverted_file import InvertedFile
from ..graph.neighbors import exact_neighbors
from ..graph.search import MOST_EXACT_IF_SURE
from ..runtime.threads import Workers
from .geometry import Joint

_CANDIDATES, _CENTRAL = 10, 3  # The donor is one of the most central third.
_BLOCK = 2048


def patterns(own_rows: dict[str, Array]) -> dict[tuple[str, ...], Array]:
    """Return the samples that have each combination of modalities."""
    codes = sum((rows >= 0) << bit for bit, rows in enumerate(own_rows.values()))
    return {
        tuple(name for bit, name in enumerate(own_rows) if code >> bit & 1): np.flatnonzero(
            codes == code
        )
        for code in np.unique(codes)
    }


def with_donors(
    rates: Joint[FittedRates], own_rows: dict[str, Array], seed: int, workers: Workers
) -> dict[str, Array]:
    """Fill in the rows that are -1. The modalities come in the order of their weights."""
    rng = np.random.default_rng([seed, 12])
    filled, found = {name: rows.copy() for name, rows in own_rows.items()}, patterns(own_rows)

    def divergence(names: list[str], samples: Array) -> RateDivergence:
        parts = {name: rates.parts[name][own_rows[name][samples]] for name in names}
        return Joint(parts, rates.scales).divergence(workers)

    for held, takers in found.items():
        for name in [name for name in own_rows if held and name not in held]:
            links, donors = _links(own_rows, name, held)
            near = _nearest(divergence(links, takers), divergence(links, donors), rng, workers)
            candidates = own_rows[name][donors[near]]
            filled[name][takers] = _typical(candidates, rates.parts[name].points(), rng, workers)
    if () in found:  # Nothing is known of these, so they are scattered among the others.
        others = np.delete(np.arange(sum(map(len, found.values()))), found[()])
        hosts = rng.choice(others, len(found[()]))
        for rows in filled.values():
            rows[found[()]] = rows[hosts]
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


def _links(
    own_rows: dict[str, Array], wanted: str, held: tuple[str, ...]
) -> tuple[list[str], Array]:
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
