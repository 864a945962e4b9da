"""One shift for each whole batch, from mutual nearest neighbours (Haghverdi et al., 2018).

Matching the batches' means alone would mistake a difference in their cell types for an effect.
"""

import numpy as np

from ..arrays import Array, sample_rows
from ..kmeans import squared_distances
from ..runtime.threads import Workers

# The samples that are matched, of all batches together and of each. They set the time.
_ALL_MATCHED, _FEWEST_MATCHED, _MOST_MATCHED = 4000, 300, 1000
_NEIGHBORS = 20
_STEPS = 3  # Mutual neighbours lie on the facing sides, so one step falls short.
# Sliding along a continuum always fits a little better, and would take biology for an effect.
_CLEARLY_BETTER = 1.25
# Where some types match after a far shorter shift, the means differ by the shares of the types.
_MOST_LONGER = 2.0


def whole_shifts(
    points: Array,
    members: list[Array],
    is_anchored: bool,
    rng: np.random.Generator,
    workers: Workers,
) -> Array:
    """Return how far each batch lies from the larger ones, or if `is_anchored`, from the first."""
    order = np.arange(len(members))
    if not is_anchored:
        order = np.argsort([-len(rows) for rows in members], kind="stable")
    n_matched = int(np.clip(_ALL_MATCHED // len(members), _FEWEST_MATCHED, _MOST_MATCHED))
    shifts = np.zeros((len(members), points.shape[1]), np.float32)
    anchors = points[sample_rows(members[order[0]], 2 * n_matched, rng)]
    for done, batch in enumerate(order[1:], 1):
        moving = points[sample_rows(members[batch], n_matched, rng)]
        shifts[batch] = _best_shift(moving, anchors)
        if not is_anchored:  # A later batch may share types with this one alone.
            anchors = np.vstack([anchors, moving - shifts[batch]])
            anchors = anchors[sample_rows(np.arange(len(anchors)), 2 * n_matched, rng)]
        workers.progress("aligning batches", done, len(order) - 1)
    return shifts


def _best_shift(moving: Array, anchors: Array) -> Array:
    """Match from where the batch lies and, as a strong effect mispairs types, from the mean."""
    shifts = np.stack([np.zeros_like(moving[0]), moving.mean(axis=0) - anchors.mean(axis=0)])
    for shift in shifts:
        for _ in range(_STEPS):
            shift += _mean_step(moving - shift, anchors)
    in_place, from_mean = (_mismatch(moving - shift, anchors) for shift in shifts)
    short, long = np.linalg.norm(shifts, axis=1)
    return shifts[int(from_mean * _CLEARLY_BETTER < in_place and long < _MOST_LONGER * short)]


def _mismatch(moving: Array, anchors: Array) -> float:
    """The geometric mean of the squared distances to the nearest of the other side, both ways."""
    squares = squared_distances(moving, anchors)
    return float(np.exp(np.mean([np.log(squares.min(axis) + 1e-20).mean() for axis in (0, 1)])))


def _mean_step(moving: Array, anchors: Array) -> Array:
    """The mean step from `anchors` to `moving`, over the closer half of their mutual neighbours."""
    squares = squared_distances(moving, anchors)
    k = min(_NEIGHBORS, *squares.shape) - 1
    is_mutual = squares <= np.partition(squares, k, axis=1)[:, k, None]
    is_mutual &= squares <= np.partition(squares, k, axis=0)[k]
    sources, targets = np.nonzero(is_mutual)
    lengths = squares[sources, targets]
    is_close = lengths <= np.median(lengths)  # Types that one side lacks pair up too, but far.
    return (moving[sources[is_close]] - anchors[targets[is_close]]).mean(axis=0)
