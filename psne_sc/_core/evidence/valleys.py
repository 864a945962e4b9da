"""How few samples lie between two groups, as a share of the lesser peak on either side.

The graph shows a wide gap whatever the groups' shapes. The halves show a narrow one that noise
has filled in.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_matrix
from scipy.stats import chi2

from ..arrays import Array, evenly_spaced
from ..runtime.compiled import kernel
from .separation import Centres

_STEP = 0.05
_GRID = np.arange(-20, 41) * _STEP  # The groups' medians are at 0 and 1.
_MEDIANS = 20, 40
# More rounds or less smoothing would break an even density into spikes.
_ROUNDS, _SMOOTHING = 30, 0.12
_ENOUGH_FOR_A_DENSITY = 4000
_MOST_MISPLACED = 0.1  # Where the groups overlap more, too little is left to deconvolve.


def in_graph(affinities: csr_matrix, points: Array, rows: Array, is_second: Array) -> float:
    """Order these samples from one group to the other, and sum the affinity across each cut.

    Unlike a density, that stays level along a thin path whose samples grow sparse.
    """
    points = points[rows]
    along = points @ (points[is_second].mean(axis=0) - points[~is_second].mean(axis=0))
    order = np.argsort(along)
    rows, is_second = rows[order], is_second[order]
    ranks, changes = np.full(affinities.shape[0], -1, np.int32), np.zeros(len(rows))
    ranks[rows] = np.arange(len(rows))
    edges = affinities.indptr, affinities.indices, affinities.data
    between = _sum_edges(*edges, rows, ranks, is_second, changes)
    start, stop = sorted(int(np.median(np.flatnonzero(side))) for side in (~is_second, is_second))
    # Long groups can overlap in that order and yet hardly touch.
    return _depth(changes.cumsum(), start, stop, between)


@kernel
def _sum_edges(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    ranks: Array,
    is_second: Array,
    changes: Array,
) -> float:
    """Open each edge at its lower rank, close it at its higher, and sum those between groups."""
    between = 0.0
    for rank, row in enumerate(rows):
        for edge in range(indptr[row], indptr[row + 1]):
            other = ranks[indices[edge]]
            if other > rank:
                changes[rank] += data[edge]
                changes[other] -= data[edge]
                between += data[edge] * (is_second[rank] != is_second[other])
    return between


def in_density(halves: list[Centres], pair: list[int], rows: Array, is_second: Array) -> float:
    """Take the noise, which is where the halves disagree, out of the density between the groups."""
    places = []
    for half in halves:
        along = half.squares(rows, pair) @ np.array([1.0, -1.0])
        start, stop = np.median(along[~is_second]), np.median(along[is_second])
        if stop <= start:
            return 1.0
        places.append((along - start) / (stop - start))
    # The halves are averaged at the weights that leave the least variance within the groups.
    apart = places[0] - places[1]
    share = np.mean((is_second - places[1]) * apart) / (np.mean(apart**2) + 1e-30)
    share = np.clip(share, 0.01, 0.99)
    middles, squared_errors = places[1] + share * apart, share * (1 - share) * apart**2
    if np.mean((middles > 0.5) != is_second) > _MOST_MISPLACED:
        return 1.0
    likelihoods, weights = [], []
    for side in (~is_second, is_second):
        variance = np.median(squared_errors[side]) / chi2.median(1) + (_STEP / 2) ** 2
        some = middles[side][evenly_spaced(side.sum(), _ENOUGH_FOR_A_DENSITY)]
        offsets = some.clip(_GRID[0], _GRID[-1])[:, None] - _GRID
        likelihoods.append(np.exp(-np.minimum(offsets**2 / (2 * variance), 30)))
        weights.append(np.full(len(some), side.mean() / len(some)))
    likelihood, weight, density = np.vstack(likelihoods), np.hstack(weights), np.ones(len(_GRID))
    for _ in range(_ROUNDS):  # Richardson and Lucy's deconvolution.
        density *= (weight / (likelihood @ density)) @ likelihood
    # One more sample is taken to lie everywhere, so that a few samples make no gap by chance.
    floor = _STEP / (_SMOOTHING * np.sqrt(2 * np.pi) * len(rows))
    return _depth(gaussian_filter1d(density, _SMOOTHING / _STEP) + floor, *_MEDIANS)


def _depth(heights: Array, start: int, stop: int, at_most: float = np.inf) -> float:
    """Return the least height from `start` to `stop`, over the lesser peak on either side of it."""
    before, after = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    lowest = start + int(heights[start : stop + 1].argmin())
    peak = min(before[lowest], after[lowest])
    return float(np.clip(min(heights[lowest], at_most) / peak, 0, 1)) if peak > 0 else 0.0
