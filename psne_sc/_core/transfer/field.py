"""A batch's effect as a smooth function of state: a Gaussian process over the clusters.

mean[batch, cluster] = centre[cluster] + shift[batch, cluster] + error
"""

import numpy as np

from ..arrays import Array
from ..kmeans import squared_distances
from ..runtime.threads import Workers

# Prior variances, in units of the variance within a cluster. An effect has a part that all clusters
# share, one that grows across the data, as a change of contrast does, and one for each lineage.
SHARED, LINEAR, LOCAL = 3.0, 1.0, 0.1
_BLOCK = 16


def prior_covariance(centres: Array, sizes: Array) -> Array:
    """Return the prior covariance of a batch's shifts at clusters with these centres and sizes."""
    centres = centres - np.average(centres, axis=0, weights=sizes)
    spread = np.average((centres**2).sum(axis=1), weights=sizes) + 1e-20
    centres = centres.astype(np.float64) / np.sqrt(spread)
    local = np.exp(-squared_distances(centres, centres))
    return SHARED + LINEAR * centres @ centres.T + LOCAL * local


def centres_and_shifts(
    means: Array, sizes: Array, covariance: Array, is_anchored: bool, workers: Workers
) -> tuple[Array, Array]:
    """Return the most probable centres and shifts, given each batch's means and sizes by cluster.

    A cluster that holds one batch alone tells nothing of its shift, which then follows from the
    clusters nearby. If `is_anchored`, the first batch is known to have no shift.
    """
    errors = 1 / sizes.astype(np.float64)
    can_move = np.arange(len(means))[:, None, None] >= is_anchored

    def invert(batches: slice) -> tuple[Array, Array]:
        noise = errors[batches, :, None] * np.eye(len(covariance))
        precisions = np.linalg.inv(can_move[batches] * covariance + noise)
        return precisions, (precisions @ means[batches]).sum(axis=0)

    parts, weighted = zip(*workers.over_blocks(invert, len(means), _BLOCK), strict=True)
    precisions = np.concatenate(parts)
    centres = np.linalg.solve(precisions.sum(axis=0), np.sum(weighted, axis=0))

    def predict(batches: slice) -> Array:
        shifts = covariance @ (precisions[batches] @ (means[batches] - centres))
        return (can_move[batches] * shifts).astype(np.float32)

    shifts = np.concatenate(workers.over_blocks(predict, len(means), _BLOCK))
    return centres.astype(np.float32), shifts
