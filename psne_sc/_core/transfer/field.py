"""A batch's effect as a smooth function of place: a Gaussian process over the regions.

mean[batch, region] = centre[region] + shift[batch, region] + error
"""

import numpy as np

from ..arrays import Array
from ..kmeans import squared_distances
from ..runtime.threads import Workers

# Prior variances, in units of the variance within a region. An effect has a part that all regions
# share, one that grows across the data, as a change of contrast does, and one for each lineage.
SHARED, LINEAR, LOCAL = 3.0, 1.0, 0.1
# A batch's mean in a region is never known better than from this many samples, since batches
# also differ in which states of the region they hold.
MOST_EVIDENCE = 20.0
# New samples are bent less: they need the right neighbours, and need not fill the reference evenly.
ANCHORED = 0.5
_BLOCK = 16


def prior_covariance(places: Array, sizes: Array, is_anchored: bool) -> Array:
    """Return the prior covariance of a batch's shifts at regions with these places and sizes."""
    places = places - np.average(places, axis=0, weights=sizes)
    spread = np.average((places**2).sum(axis=1), weights=sizes) + 1e-20
    places = places.astype(np.float64) / np.sqrt(spread)
    varying = LINEAR * places @ places.T + LOCAL * np.exp(-squared_distances(places, places))
    return SHARED + (ANCHORED if is_anchored else 1) * varying


def centres_and_shifts(
    means: Array, sizes: Array, covariance: Array, is_anchored: bool, workers: Workers
) -> tuple[Array, Array]:
    """Return the likeliest centres and shifts, given each batch's means and sizes by region.

    A region that holds one batch alone says nothing about its shift, which then follows from the
    regions nearby. If `is_anchored`, the first batch is known to have no shift.
    """
    errors = 1 / sizes.astype(np.float64) + 1 / MOST_EVIDENCE
    can_move = np.arange(len(means))[:, None, None] >= is_anchored

    def invert(batches: slice) -> tuple[Array, Array]:
        noise = errors[batches, :, None] * np.eye(len(covariance))
        precisions = np.linalg.inv(can_move[batches] * covariance + noise)
        return precisions, (precisions @ means[batches]).sum(axis=0)

    parts, pulls = zip(*workers.over_blocks(invert, len(means), _BLOCK), strict=True)
    precisions = np.concatenate(parts)
    centres = np.linalg.solve(precisions.sum(axis=0), np.sum(pulls, axis=0))

    def predict(batches: slice) -> Array:
        shifts = covariance @ (precisions[batches] @ (means[batches] - centres))
        return (can_move[batches] * shifts).astype(np.float32)

    shifts = np.concatenate(workers.over_blocks(predict, len(means), _BLOCK))
    return centres.astype(np.float32), shifts
