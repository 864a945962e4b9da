"""How far a map's neighbours are also neighbours in the divergence."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, sample_rows
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .divergence import RateDivergence

NEAR_SHARE = 0.02
_MOST_SAMPLED = 10_000


@interruptible
def agreement(
    divergence: RateDivergence, points: Array, k: int, rng: np.random.Generator, workers: Workers
) -> Array:
    """Return the share of each sample's k map neighbours that lie in its Poisson neighbourhood.

    That is its nearest 2% of the samples, and at least 4k of them, but no more than a third.
    Its radius is read off a random sample, which keeps the work linear.
    """
    n_samples = len(points)
    n_near = max(min(max(NEAR_SHARE * n_samples, 4 * k), (n_samples - 1) / 3), k)
    sampled = sample_rows(np.arange(n_samples), _MOST_SAMPLED, rng)
    rank = min(int(n_near * len(sampled) / n_samples), len(sampled) - 1)
    to_sampled = RateDivergence(divergence.queries, divergence.keys[sampled])
    tree = KDTree(points)

    def score(rows: slice) -> Array:
        radii = np.partition(to_sampled.block(rows, slice(None)), rank, axis=1)[:, rank, None]
        found = tree.query(points[rows], k + 1)[1]
        # Among coinciding points, a sample need not be its own first hit.
        is_own = found == np.arange(rows.start, rows.stop)[:, None]
        others = np.take_along_axis(found, np.argsort(is_own, axis=1, kind="stable")[:, :k], axis=1)
        rounding = 1e-6 * divergence.keys[rows, -2, None]
        return (divergence.pairs(rows, others) <= radii + rounding).mean(axis=1)

    return np.concatenate(workers.over_blocks(score, n_samples, 256, "scoring"))
