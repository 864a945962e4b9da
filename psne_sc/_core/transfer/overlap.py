"""Whether sets of samples hold the same types, judged by their spread, which no shift changes."""

import numpy as np

from ..arrays import Array, sample_rows
from ..kmeans import squared_distances
from .clusters import Clusters

# Below this overlap, what set the batches apart was as likely their cell types as an effect.
LEAST_OVERLAP = 0.65
# Types that share nothing still touch at their edges. This share of the samples is more than that.
_ENOUGH_MIXED = 0.4
_FEWEST_JUDGED = 20  # Outside the largest batch. Fewer show nothing, and can do little harm.
_MOST_BATCHES, _MOST_COMPARED = 100, 1000  # The largest batches, and the samples of each.


def overlap(
    before: Array, after: Array, members: list[Array], clusters: Clusters, rng: np.random.Generator
) -> float:
    """From 0 to 1: the evidence of common types, given the points with and without their shifts.

    Any two clouds can be laid on each other. But if they hold the same types, then many of their
    samples mix, and those vary along the same axes, and by more than lay between the batches.
    """
    if len(before) - max(map(len, members)) < _FEWEST_JUDGED:
        return 1.0
    is_mixed, mixed, weights = clusters.is_mixed(), [], []
    for batch in np.argsort([-len(rows) for rows in members], kind="stable")[:_MOST_BATCHES]:
        rows = sample_rows(members[batch], _MOST_COMPARED, rng)
        is_kept = is_mixed[batch, clusters.memberships(before[rows], batch)[0].argmax(axis=1)]
        if is_kept.any():
            mixed.append(rows[is_kept])
            weights.append(np.full(is_kept.sum(), len(members[batch]) / len(rows)))
    if len(mixed) < 2:
        return 0.0
    centred = [(before[rows] - before[rows].mean(axis=0)).astype(np.float64) for rows in mixed]
    total = np.sum([block.T @ block for block in centred], axis=0)
    cosines = [_cosine_with_others(block, total) for block in centred]
    cosine = np.average(cosines, weights=[part.sum() for part in weights])
    rows, by_row = np.concatenate(mixed), np.concatenate(weights)
    kept, removed = _variance(after[rows], by_row), _variance(before[rows] - after[rows], by_row)
    return float(cosine * min(kept / removed, 1) * min(clusters.share_mixed() / _ENOUGH_MIXED, 1))


def _variance(points: Array, weights: Array) -> float:
    squares = (points - np.average(points, axis=0, weights=weights)) ** 2
    return float(np.average(squares.sum(axis=1), weights=weights)) + 1e-20


def _cosine_with_others(block: Array, total: Array) -> float:
    """The cosine between a batch's covariance and that of the others. With no evidence, 1."""
    own = block.T @ block
    others = total - own
    # Without each sample's product with itself, which would make every small batch look odd.
    own_square = (own**2).sum() - ((block**2).sum(axis=1) ** 2).sum()
    norms = np.sqrt(max(own_square, 0) * (others**2).sum())
    return min(float((own * others).sum() / norms), 1) if norms > 0 else 1.0


class Spread:
    """A reference's principal axes, and how far its clusters lie apart along each."""

    def __init__(self, reference: Array, centres: Array) -> None:
        centred = reference - reference.mean(axis=0)
        variances, self._axes = np.linalg.eigh(centred.T @ centred / len(centred))
        nearest = squared_distances(reference, centres).argmin(axis=1)
        self._within = ((reference - centres[nearest]) @ self._axes).var(axis=0)
        self._between = np.maximum(variances - self._within, 1e-12).astype(np.float64)

    def covered_by(self, points: Array) -> float:
        """From 0, for points of one of the reference's many types, to 1, for those of all."""
        shares = ((points @ self._axes).var(axis=0) - self._within) / self._between
        # By the square, so that the many weak axes do not outvote the few that part the types.
        return float(np.average(np.clip(shares, 0, 1), weights=self._between**2))
