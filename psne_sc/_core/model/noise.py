"""How counts scatter around their means: variance = mean + overdispersion * mean^2."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .exponentials import scores_and_weights


@dataclass(frozen=True)
class Noise:
    """A modality's noise, as the likelihood takes it.

    A count's score, the slope of its log likelihood in its log mean, is
    `(y - mean) / (1 + overdispersion * mean)`. For amplified counts, the second `mean` is replaced
    by `(y + mean) / 2`, which bounds the score of an amplification outlier.
    """

    overdispersion: float = 0.0
    is_amplified: bool = False  # Whether a molecule gives many counts, as reads do.
    count_scale: float = 1.0  # What the values are multiplied by, to be counts.

    def information(self, means: Array) -> Array:
        """Fisher information about each log mean."""
        return means / (1 + self.overdispersion * means)

    def derivatives(self, counts: Array, log_means: Array, scores: Array, weights: Array) -> None:
        """Fill in each count's score, and the curvature of its log likelihood."""
        overdispersion = np.float32(self.overdispersion)
        is_amplified = bool(self.is_amplified)
        scores_and_weights(counts, log_means, overdispersion, is_amplified, scores, weights)
