"""The kernels that turn a block of log means into means, and the exponential that they share."""

import numpy as np

from ..arrays import Array
from ..runtime.compiled import inlined, kernel

LARGEST_LOG_MEAN = np.float32(40)  # The square of a mean stays finite in float32.
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_LOG2_E = np.float32(np.log2(np.e))
# The polynomial that is closest to 2^x between -1/2 and 1/2, from the highest power down.
_POWER_OF_TWO = tuple(
    map(np.float32, (0.001326698, 0.00967547, 0.05550743, 0.24022122, 0.69314695, 1.0000001))
)


@inlined
def _exp(x: np.float32) -> np.float32:
    """Of x within +-`LARGEST_LOG_MEAN`, or else of that bound. Unlike numba's, it vectorises."""
    x = x if x > -LARGEST_LOG_MEAN else -LARGEST_LOG_MEAN
    x = _LOG2_E * (x if x < LARGEST_LOG_MEAN else LARGEST_LOG_MEAN)
    whole = np.rint(x)
    rest, (a, b, c, d, e, f) = x - whole, _POWER_OF_TWO
    exponent_bits = np.int32((np.int32(whole) + 127) << 23)
    power = ((((a * rest + b) * rest + c) * rest + d) * rest + e) * rest + f
    return power * exponent_bits.view(np.float32)


@kernel
def scores_and_weights(
    observed: Array,
    log_means: Array,
    overdispersion: float,
    is_amplified: bool,
    scores: Array,
    weights: Array,
) -> None:
    """Find the log likelihood's slope (the score) and curvature in each log mean."""
    for row in range(observed.shape[0]):
        for column in range(observed.shape[1]):
            count, mean = observed[row, column], _exp(log_means[row, column])
            level = _HALF * (count + mean) if is_amplified else mean
            precision = _ONE / (_ONE + overdispersion * level)  # Relative to Poisson's.
            weight = mean * precision
            if is_amplified:
                weight *= (_ONE + overdispersion * count) * precision
            scores[row, column], weights[row, column] = (count - mean) * precision, weight


@kernel
def tempered_rates(log_rates: Array, tempering: float, beyond: Array, weights: Array) -> None:
    """Turn log rates into rates, of which those above 1 are raised to the power `tempering`.

    `beyond` gets each row's weighted sum of what then exceeds 1.
    """
    for row in range(log_rates.shape[0]):
        total = _ZERO
        for column in range(log_rates.shape[1]):
            log_rate = log_rates[row, column]
            rate = _exp(tempering * log_rate if log_rate > 0 else log_rate)
            total += weights[column] * (rate - _ONE if rate > 1 else _ZERO)
            log_rates[row, column] = rate
        beyond[row] = total
