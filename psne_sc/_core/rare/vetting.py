"""Keep the candidates that are small and whole, have a gap, and are missed by the factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import softmax

from ..arrays import Array, evenly_spaced
from ..kmeans import squared_distances
from ..runtime.threads import Workers
from .outliers import FEWEST_MEMBERS
from .profiles import RareTypes, member_log_odds

LARGEST_SHARE = 0.05  # A larger group is the rate model's business.
# The end of a continuum is no type. So at most this many samples may be partly of the type, at
# the middle one of these shares of its log fold changes, for each one that is fully so.
# The lowest level takes up the samples that only share a few markers with it.
MOST_PARTLY, _LEVELS = 0.12, (0.35, 0.65, 1.0)
# If this share of the members' nearest samples are members, the factors show the type already.
_SHOWN, _NEAREST, _MEMBERS_TRIED = 0.9, 10, 16
# An axis for only some cells of a type would split it. At least this share must be members.
_WHOLE = 0.85
_MOST_JUDGED, _MOST_GAP_STEPS, _COUNTING_STEPS = 2000, 150, 20


@dataclass(frozen=True)
class Surroundings:
    """The samples among which types are judged."""

    points: Array
    sizes: Array
    clusters: Array
    batches: Array | None


def member_spans(
    scores: csr_matrix, types: RareTypes, around: Surroundings, workers: Workers
) -> Array:
    """Return the usual divergence between each type's members, or 0 if it is to be dropped."""
    by_type, odds = scores.tocsc(), member_log_odds(scores, around.sizes, types).tocsc()
    spans, is_taken = np.zeros(len(types)), np.zeros(len(around.sizes), bool)
    n_clusters = around.clusters.max() + 1
    for type_ in range(len(types)):
        workers.progress("vetting rare types", type_, len(types))
        entries = slice(*by_type.indptr[type_ : type_ + 2])
        rows = by_type.indices[entries]
        members = rows[odds.data[entries] > 0]
        if not FEWEST_MEMBERS <= len(members) <= LARGEST_SHARE * len(is_taken):
            continue
        ratios = level_ratios(by_type.data[entries], around.sizes[rows], types[np.array([type_])])
        is_near = (np.bincount(around.clusters[members], minlength=n_clusters) > 0)[around.clusters]
        if is_taken[members].mean() > 0.5 or not has_gap(ratios, int(is_near.sum())):
            continue
        tried = around.points[members[evenly_spaced(len(members), _MEMBERS_TRIED)]]
        near = np.flatnonzero(is_near)
        squares = squared_distances(tried, around.points[near])
        # A neighbour whose counts favour the type is of it, though it lacked the odds to join.
        is_alike = np.isin(near, rows[ratios[:, -1] > 0])
        if _is_shown(squares, is_alike) or _is_batch_effect(members, near, around.batches):
            continue
        if not _is_whole(len(members), ratios, len(near)):
            continue
        spans[type_] = np.median(squared_distances(tried, tried)[np.triu_indices(len(tried), 1)])
        is_taken[members] = True
    return spans


def level_ratios(scores: Array, sizes: Array, one: RareTypes) -> Array:
    """Return samples x levels of one type: the log likelihood ratios against none of it."""
    return np.column_stack([level * scores - sizes * one.excess(level) for level in _LEVELS])


def has_gap(log_ratios: Array, n_samples: int, n_excused: float = 0.0) -> bool:
    """Whether few samples are partly of the type. Samples without a row are not at all."""
    excess = np.inf  # Of samples that are partly of the type. It falls, and ever more slowly.
    steps = _numbers_by_level(log_ratios, n_samples)
    for steps_left, numbers in zip(range(_MOST_GAP_STEPS, 0, -1), steps, strict=False):
        last, excess = excess, numbers[-2] - MOST_PARTLY * numbers[-1] - n_excused
        if not 0 < excess < steps_left * abs(last - excess):
            break
    return bool(excess <= 0)


def _numbers_by_level(log_ratios: Array, n_samples: int) -> Iterator[Array]:
    """Yield ever better estimates (by EM) of how many samples are at level 0, and at each other."""
    judged = log_ratios[evenly_spaced(len(log_ratios), _MOST_JUDGED)]
    likelihoods = softmax(np.pad(judged, ((0, 0), (1, 0))), axis=1)
    others = np.array([max(n_samples / len(log_ratios) - 1, 0) * len(judged) + 1, 0, 0, 0])
    numbers = others + likelihoods.sum(axis=0)
    while True:
        numbers = others + numbers * ((1 / (likelihoods @ numbers + 1e-300)) @ likelihoods)
        yield numbers * (len(log_ratios) / len(judged))


def _is_whole(n_members: int, log_ratios: Array, n_samples: int) -> bool:
    """Faint markers can tell how many samples a type has, and yet not which they are."""
    numbers = next(islice(_numbers_by_level(log_ratios, n_samples), _COUNTING_STEPS, None))
    return bool(n_members >= _WHOLE * numbers[-1])


def _is_shown(squares: Array, is_member: Array) -> bool:
    k = min(_NEAREST, int(is_member.sum()) - 1)
    nearest = np.argpartition(squares, k, axis=1)[:, : k + 1]  # With the member itself.
    return bool(is_member[nearest].sum(axis=1).mean() - 1 > _SHOWN * k)


def _is_batch_effect(members: Array, near: Array, batches: Array | None) -> bool:
    """Whether, in the members' own batches, most samples of their clusters are members."""
    if batches is None:
        return False
    own, every = (np.bincount(batches[rows]) for rows in (members, near))
    return bool((own[batches[members]] / every[batches[members]]).mean() > 0.5)
