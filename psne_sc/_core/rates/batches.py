"""Take batch effects out of the factors."""

import numpy as np

from ..arrays import Array
from ..threads import Workers
from ..transfer.batches import correct_batches


def remove_batch_effects(
    factors: Array, metric_root: Array, batches: Array, rng: np.random.Generator, workers: Workers
) -> Array:
    """Return corrected factors. The work is done in the divergence's metric."""
    if not batches.any():
        return factors
    correction = correct_batches(factors @ metric_root, batches, rng, workers)
    return correction.points @ np.linalg.inv(metric_root)
