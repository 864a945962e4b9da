"""One step of the fast optimiser."""

import numpy as np

from ..arrays import Array
from ..runtime.compiled import kernel

_ZERO, _ONE, _LONGEST_STEP = np.float32(0), np.float32(1), np.float32(5)
_GAIN_RISE, _GAIN_FALL, _LEAST_GAIN = np.float32(0.2), np.float32(0.8), np.float32(0.01)


class Stepper:
    """Moves points in place, with momentum, a gain for each coordinate and a cap on each step."""

    def __init__(self, points: Array, rate: float, momentum: float) -> None:
        self._points, self._rate, self._momentum = points, np.float32(rate), np.float32(momentum)
        self._velocity, self._gains = np.zeros_like(points), np.ones_like(points)
        self._scales = np.empty(points.shape[1], np.float32)

    def step(self, gradient: Array, penalty: float) -> None:
        gains, velocity = self._gains, self._velocity
        steps = _accelerate(gradient, self._rate, self._momentum, gains, velocity, self._scales)
        # The cap is for a few points. It would hide a run in which they all leap about.
        refuse_divergence(steps / len(self._scales) / _LONGEST_STEP, 1000)
        if penalty:
            # One gain for a dimension, as for its penalty. Else slow points are drawn to the axes.
            gains[:] = gains.mean(axis=1, keepdims=True)
            thresholds = penalty * self._rate * gains[:, 0]
            moved = shrink_dimensions(self._points + velocity, thresholds)
            velocity[:] = (moved - self._points) * moved.any(axis=1, keepdims=True)
            self._points[:] = moved
        else:
            self._points += velocity


@kernel
def _accelerate(
    gradient: Array, rate: float, momentum: float, gains: Array, velocity: Array, scales: Array
) -> float:
    """Update the gains and the velocity. Return the sum of the steps' lengths before the cap."""
    for axis in range(len(gradient)):
        for i in range(len(scales)):
            slope, speed, gain = gradient[axis, i], velocity[axis, i], gains[axis, i]
            gain = gain + _GAIN_RISE if slope * speed < 0 else gain * _GAIN_FALL
            gain = gain if gain > _LEAST_GAIN else _LEAST_GAIN
            speed = momentum * speed - rate * gain * slope
            gains[axis, i], velocity[axis, i] = gain, speed
            scales[i] = speed * speed + (scales[i] if axis else _ZERO)
    total = _ZERO
    for i in range(len(scales)):
        length = np.sqrt(scales[i])
        total += length
        scales[i] = _LONGEST_STEP / length if length > _LONGEST_STEP else _ONE
    for axis in range(len(gradient)):
        for i in range(len(scales)):
            velocity[axis, i] *= scales[i]
    return float(total)


def shrink_dimensions(points: Array, thresholds: Array) -> Array:
    """The group lasso's proximal step: shorten each dimension by its threshold, down to zero."""
    points = points - points.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(points, axis=1)
    kept = np.maximum(1 - thresholds / np.maximum(norms, 1e-30), 0)
    if not kept.any():
        raise ValueError("`group_lasso` switched off every dimension. Try a tenth of its value.")
    return points * kept[:, None].astype(np.float32)


def refuse_divergence(size: float, limit: float) -> None:
    """Tell, in the user's terms, of a run that has left all bounds."""
    if not size < limit:
        raise ValueError(
            "The layout diverged. Lower `learning_rate`, `momentum` or "
            "`early_exaggeration`, or leave them at their defaults."
        )
