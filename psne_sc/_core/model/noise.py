"""How counts scatter around their means: variance = mean + overdispersion * mean^2."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..runtime.compiled import inlined

_HALF, _ONE = np.float32(0.5), np.float32(1)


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


@inlined
def score_and_weight(
    count: np.float32, mean: np.float32, overdispersion: np.float32, is_amplified: bool
) -> tuple[np.float32, np.float32]:
    """Return the log likelihood's slope (the score) and curvature in the log mean."""
    level = _HALF * (count + mean) if is_amplified else mean
    precision = _ONE / (_ONE + overdispersion * level)  # Relative to Poisson's.
    weight = mean * precision
    if is_amplified:
        weight *= (_ONE + overdispersion * count) * precision
    return (count - mean) * precision, weight
