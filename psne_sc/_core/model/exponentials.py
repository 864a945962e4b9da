"""An exponential and a log that vectorise, and the kernel that tempers rates."""

import numpy as np

from ..arrays import Array
from ..runtime.compiled import inlined, kernel

LARGEST_LOG_MEAN = np.float32(40)  # The square of a mean stays finite in float32.
_ZERO, _ONE = np.float32(0), np.float32(1)
_LOG2_E = np.float32(np.log2(np.e))
_LARGEST_POWER = _LOG2_E * LARGEST_LOG_MEAN
# The polynomial that is closest to 2^x between -1/2 and 1/2, from the highest power down.
_POWER_OF_TWO = tuple(
    map(np.float32, (0.001326698, 0.00967547, 0.05550743, 0.24022122, 0.69314695, 1.0000001))
)
_TWICE_ARTANH = tuple(np.float32(2 / power) for power in (7, 5, 3, 1))
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


@inlined
def exp(x: np.float32) -> np.float32:
    """Of x within +-`LARGEST_LOG_MEAN`, or else of that bound."""
    x = min(max(_LOG2_E * x, -_LARGEST_POWER), _LARGEST_POWER)
    whole = np.rint(x)
    rest, (a, b, c, d, e, f) = x - whole, _POWER_OF_TWO
    exponent_bits = np.int32((np.int32(whole) + 127) << 23)
    square = rest * rest
    power = ((a * rest + b) * square + (c * rest + d)) * square + (e * rest + f)  # By Estrin.
    return power * exponent_bits.view(np.float32)


@inlined
def log(x: np.float32) -> np.float32:
    """Of a positive x, split into a power of two and a factor near 1, whose series is short."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> 23)
    factor = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio, (a, b, c, d) = (factor - _ONE) / (factor + _ONE), _TWICE_ARTANH
    square = ratio * ratio
    return ratio * (((a * square + b) * square + c) * square + d) + np.float32(exponent) / _LOG2_E


@kernel
def tempered_rates(log_rates: Array, tempering: float, beyond: Array, weights: Array) -> None:
    """Turn log rates into rates, of which those above 1 are raised to the power `tempering`.

    `beyond` gets each row's weighted sum of what then exceeds 1.
    """
    for row in range(log_rates.shape[0]):
        total = _ZERO
        for column in range(log_rates.shape[1]):
            log_rate = log_rates[row, column]
            rate = exp(tempering * log_rate if log_rate > 0 else log_rate)
            total += weights[column] * (rate - _ONE if rate > 1 else _ZERO)
            log_rates[row, column] = rate
        beyond[row] = total
