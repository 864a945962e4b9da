"""The two optimisers: the paper's Algorithm 1, and the fast one."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..options import LayoutOptions
from ..runtime.threads import Progress
from .forces import MOST_WITH_ALL_EDGES, Forces
from .spacing import dilation, final_attraction, relaxed
from .start import MOST_UNFOLDED_BY_DESCENT
from .stepper import Stepper, refuse_divergence

# The fast optimiser's phases; docs/method.md gives the reasons.
ORDER_SHARE, SEPARATE_SHARE = 0.25, 0.35
SEPARATING_ATTRACTION = 2.0
LASSO_ATTRACTION = 0.65  # In the last phase. Any weaker, and repulsion holds every dimension open.
# A run of fewer iterations than usual gets more momentum, and spreads points as far.
USUAL_ITERATIONS, _FEWEST_ITERATIONS = 300, 150
# By the number of samples. They fall once the start is unfolded, and stay level for a while where
# the edges begin to be sampled, since such steps do less.
_ITERATIONS = {
    MOST_UNFOLDED_BY_DESCENT: USUAL_ITERATIONS,
    MOST_WITH_ALL_EDGES: 210,
    20_000: 210,
    80_000: _FEWEST_ITERATIONS,
}
_STEPS_WITH_ALL_EDGES = 10  # Before the last phase, which has them too.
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


def default_iterations(n_samples: int) -> int:
    """In a large map, each step is dearer and single points matter less."""
    iterations = np.interp(np.log(n_samples), np.log([*_ITERATIONS]), [*_ITERATIONS.values()])
    return 10 * round(float(iterations) / 10)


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
        refuse_divergence(np.abs(points).max(), _FARTHEST)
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
    vagueness: float = 0.0,
) -> Layout:
    """Order the whole map, open its gaps, then settle it under the Hellinger cost."""
    points = np.array(start.T, np.float32, order="C")
    early_momentum, late_momentum = options.momentum
    order_ends = int(ORDER_SHARE * options.max_iter)
    final_starts = int((ORDER_SHARE + SEPARATE_SHARE) * options.max_iter)
    haste = np.clip(options.max_iter, _FEWEST_ITERATIONS, USUAL_ITERATIONS) / USUAL_ITERATIONS
    final_momentum = float(1 - (1 - early_momentum) * haste)
    usual_attraction = final_attraction(len(start), vagueness)
    attraction = LASSO_ATTRACTION if options.group_lasso else usual_attraction
    phases = [
        (range(order_ends), options.early_exaggeration, early_momentum),
        (range(order_ends, final_starts), SEPARATING_ATTRACTION * options.tightness, late_momentum),
        (range(final_starts, options.max_iter), attraction, final_momentum),
    ]
    costs: list[float] = []
    for steps, strength, momentum in phases:
        is_final = steps.stop == options.max_iter
        if steps.start:
            _loosen(points, rng)
        if is_final and final_starts and not options.group_lasso:
            points *= options.tightness * dilation(points, forces.typical_edge(points))
        stepper = Stepper(points, options.learning_rate / strength, momentum)
        for step in steps:
            balance = forces(
                points, kl=not is_final, rough=step < final_starts - _STEPS_WITH_ALL_EDGES
            )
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


def _has_settled(costs: list[float], tol: float) -> bool:
    """Whether the cost's range over the last steps, by step, is below `tol`."""
    recent = costs[-_SETTLING_WINDOW - 1 :]
    return len(recent) > _SETTLING_WINDOW and max(recent) - min(recent) < tol * _SETTLING_WINDOW
