"""The two optimisers: the paper's Algorithm 1, and the fast one."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..options import LayoutOptions
from ..threads import Progress
from .forces import Forces
from .spacing import dilation, relaxed

# The fast optimiser's phases; docs/method.md gives the reasons.
ORDER_SHARE, SEPARATE_SHARE = 0.25, 0.35
SEPARATING_ATTRACTION = 2.0
FINAL_ATTRACTION = 0.55
_LONGEST_STEP = 5.0
_SETTLING_WINDOW = 10

_PAPER_EXAGGERATION_ENDS, _PAPER_MOMENTUM_CHANGES = 100, 250
_FARTHEST = 1e8
_STAGE = "laying out"


@dataclass(frozen=True)
class Layout:
    """Coordinates as samples x dimensions, and the Hellinger cost before each step."""

    coordinates: Array
    costs: Array
    final_phase_start: int
    active_dimensions: Array


def paper_descent(
    forces: Forces, start: Array, options: LayoutOptions, progress: Progress
) -> Layout:
    """Gradient descent with momentum, and a subgradient for the group lasso."""
    points = np.array(start.T, np.float32, order="C")
    velocity = np.zeros_like(points)
    costs, last_objective = [], np.inf
    exaggerated = _PAPER_EXAGGERATION_ENDS if options.early_exaggeration != 1 else 0
    for step in range(options.max_iter):
        balance = forces(points)
        costs.append(objective := balance.cost)
        pull = balance.attraction
        if step < exaggerated:
            pull = options.early_exaggeration * pull
        gradient = (balance.overlap / balance.cost) * (pull - balance.repulsion)
        if options.group_lasso:
            norms = np.linalg.norm(points, axis=1, keepdims=True)
            objective += options.group_lasso * float(norms.sum())
            gradient += options.group_lasso * points / np.maximum(norms, 1e-30)
        if step >= exaggerated and abs(objective - last_objective) < options.tol:
            break
        last_objective = objective
        velocity *= options.momentum[step >= _PAPER_MOMENTUM_CHANGES]
        velocity -= options.learning_rate * gradient
        points += velocity
        _refuse_divergence(np.abs(points).max(), _FARTHEST)
        progress(_STAGE, step + 1, options.max_iter)

    # A subgradient never lands on zero: it leaves a dead dimension trembling by about one step.
    tremble = 2 * options.learning_rate * options.group_lasso / (1 - max(options.momentum))
    active = np.flatnonzero(np.linalg.norm(points, axis=1) > tremble)
    return Layout(points.T.copy(), np.array(costs), min(exaggerated, len(costs) - 1), active)


def fast_descent(
    forces: Forces,
    start: Array,
    options: LayoutOptions,
    rng: np.random.Generator,
    progress: Progress,
) -> Layout:
    """Order the whole map, open its gaps, then settle it under the Hellinger cost."""
    points = np.array(start.T, np.float32, order="C")
    early_momentum, late_momentum = options.momentum
    order_ends = int(ORDER_SHARE * options.max_iter)
    final_starts = int((ORDER_SHARE + SEPARATE_SHARE) * options.max_iter)
    phases = [
        (range(order_ends), options.early_exaggeration, early_momentum),
        (range(order_ends, final_starts), SEPARATING_ATTRACTION * options.tightness, late_momentum),
        (range(final_starts, options.max_iter), FINAL_ATTRACTION, early_momentum),
    ]
    costs: list[float] = []
    for steps, strength, momentum in phases:
        is_final = steps.stop == options.max_iter
        if steps.start:
            _loosen(points, rng)
        if is_final and final_starts and not options.group_lasso:
            points *= options.tightness * dilation(points, forces.typical_edge(points))
        stepper = _Stepper(points, options.learning_rate / strength, momentum)
        for step in steps:
            balance = forces(points, kl=not is_final)
            costs.append(balance.cost)
            if is_final and _has_settled(costs[final_starts:], options.tol):
                break
            # The forces are the gradient over B / H, so the penalty is divided alike.
            penalty = options.group_lasso * balance.cost / balance.overlap
            gradient = strength * balance.attraction - balance.repulsion
            stepper.step(gradient, penalty if is_final else 0.0)
            progress(_STAGE, step + 1, options.max_iter)

    points = relaxed(points, forces.roots)
    points -= points.mean(axis=1, keepdims=True)
    active = np.flatnonzero(points.any(axis=1))
    return Layout(points.T.copy(), np.array(costs), final_starts, active)


def _loosen(points: Array, rng: np.random.Generator) -> None:
    """Strong attraction can collapse a group or an axis, and points that coincide feel no force."""
    points -= points.mean(axis=1, keepdims=True)
    points += 1e-3 * rng.standard_normal(points.shape, np.float32)


class _Stepper:
    """Moves points in place, with momentum, a gain for each coordinate and a cap on each step."""

    def __init__(self, points: Array, rate: float, momentum: float) -> None:
        self._points, self._rate, self._momentum = points, rate, momentum
        self._velocity, self._gains = np.zeros_like(points), np.ones_like(points)

    def step(self, gradient: Array, penalty: float) -> None:
        gains, velocity = self._gains, self._velocity
        gains[:] = np.maximum(np.where(gradient * velocity < 0, gains + 0.2, gains * 0.8), 0.01)
        velocity *= self._momentum
        velocity -= self._rate * gains * gradient
        lengths = np.sqrt((velocity**2).sum(axis=0))
        # The cap is for a few points. It would hide a run in which they all leap about.
        _refuse_divergence(lengths.mean() / _LONGEST_STEP, 1000)
        velocity *= np.minimum(1, _LONGEST_STEP / (lengths + 1e-12))
        if penalty:
            moved = shrink_dimensions(
                self._points + self._velocity, penalty * self._rate * self._gains.mean(axis=1)
            )
            self._velocity = (moved - self._points) * moved.any(axis=1, keepdims=True)
            self._points[:] = moved
        else:
            self._points += self._velocity


def shrink_dimensions(points: Array, thresholds: Array) -> Array:
    """The group lasso's proximal step: shorten each dimension by its threshold, down to zero."""
    points = points - points.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(points, axis=1)
    kept = np.maximum(1 - thresholds / np.maximum(norms, 1e-30), 0)
    if not kept.any():
        raise ValueError("`group_lasso` switched off every dimension. Try a tenth of its value.")
    return points * kept[:, None].astype(np.float32)


def _has_settled(costs: list[float], tol: float) -> bool:
    """Whether the cost's range over the last steps, by step, is below `tol`."""
    recent = costs[-_SETTLING_WINDOW - 1 :]
    return len(recent) > _SETTLING_WINDOW and max(recent) - min(recent) < tol * _SETTLING_WINDOW


def _refuse_divergence(size: float, limit: float) -> None:
    if not size < limit:
        raise ValueError(
            "The layout diverged. Lower `learning_rate`, `momentum` or "
            "`early_exaggeration`, or leave them at their defaults."
        )
