"""The two optimisers: the paper's Algorithm 1, and the fast one."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..options import LayoutOptions
from ..runtime.threads import Progress, Workers
from .forces import SAMPLED_EDGES, Forces
from .regions import Regions
from .spacing import LocalWeights, spread_out, undo_swelling
from .start import region_start, standardised
from .stepper import Stepper, refuse_divergence
from .walk import Walk

# The fast optimiser's phases; docs/method.md gives the reasons.
ITERATIONS = 120
_ORDER_SHARE, _FINAL_SHARE = 1 / 15, 1 / 3
# The pull towards the regions' distances, as a share of a point's edges, and the factor on
# attraction. Large maps, whose edges are sampled, need more of both to open their forks and gaps.
STRESS_SPRING, STRESS_SPRING_IF_SAMPLED = 0.015, 0.03
SEPARATING_ATTRACTION, SEPARATING_ATTRACTION_IF_SAMPLED = 2.0, 2.5
FINAL_ATTRACTION = 0.4  # Any stronger, and a sheet gets holes.
_LASSO_ATTRACTION = 0.65  # Any weaker, and repulsion holds every dimension open.
_STEPS_WITH_ALL_EDGES = 10  # They end each of the last two phases, and undo the sample's errors.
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
        refuse_divergence(np.abs(points).max(), _FARTHEST)
        progress(_STAGE, step + 1, options.max_iter)

    # A subgradient never lands on zero: it leaves a dead dimension trembling by about one step.
    tremble = 2 * options.learning_rate * options.group_lasso / (1 - max(options.momentum))
    active = np.flatnonzero(np.linalg.norm(points, axis=1) > tremble)
    return Layout(points.T.copy(), np.array(costs), min(exaggerated, len(costs) - 1), active)


def fast_descent(
    forces: Forces,
    features: Array,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Layout:
    """Order the whole map, open its gaps, then settle it under the Hellinger cost.

    The squared distances between the `features` stand for the divergence.
    """
    walk = Walk(forces.sampled_edges.indices.view(np.int32).reshape(-1, SAMPLED_EDGES), workers)
    regions, start = Regions.of(features, forces.sampled_edges, workers), options.init_pos
    with workers.meanwhile(partial(forces.stiffen, regions.labels, regions.stiffness)) as stiffened:
        if isinstance(start, str):
            start = region_start(regions, walk, options.n_components, start == "random", rng)
        points = np.array(standardised(start, rng).T, np.float32, order="C")
        stiffened()
    # A longer last phase would only even out the shape. The group lasso does need the time.
    n_settling = options.max_iter if options.group_lasso else min(options.max_iter, ITERATIONS)
    final_starts = options.max_iter - int(np.ceil(_FINAL_SHARE * n_settling))
    costs = _arrange(points, forces, regions, final_starts, options, rng, workers)
    _loosen(points, rng)
    if options.group_lasso:
        strength, weights = _LASSO_ATTRACTION, LocalWeights()
    else:
        strength = FINAL_ATTRACTION
        weights = spread_out(points, options.tightness, forces, walk, workers)

    dilated = points.copy()
    stepper = Stepper(points, options.learning_rate / strength, float(np.mean(options.momentum)))
    for step in range(final_starts, options.max_iter):
        balance = forces(points, rough=step < options.max_iter - _STEPS_WITH_ALL_EDGES)
        costs.append(balance.cost)
        if _has_settled(costs[final_starts:], options.tol):
            break
        # The forces are the gradient over B / H, so the penalty is divided alike.
        penalty = options.group_lasso * balance.cost / balance.overlap
        stepper.step(weights.gradient(balance, strength), penalty)
        workers.progress(_STAGE, step + 1, options.max_iter)
    if not options.group_lasso:
        undo_swelling(points, dilated, walk)
    points -= points.mean(axis=1, keepdims=True)
    active = np.flatnonzero(points.any(axis=1))
    return Layout(points.T.copy(), np.array(costs), final_starts, active)


def _arrange(
    points: Array,
    forces: Forces,
    regions: Regions,
    n_steps: int,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> list[float]:
    """Run the two phases under t-SNE's cost and the regions' stress. Return the costs."""
    costs, n_points = [], points.shape[1]
    spring, separating = STRESS_SPRING, SEPARATING_ATTRACTION
    if forces.samples_edges:
        spring, separating = STRESS_SPRING_IF_SAMPLED, SEPARATING_ATTRACTION_IF_SAMPLED
    separating *= options.tightness
    order_ends = int(_ORDER_SHARE * options.max_iter)
    stepper = Stepper(
        points, options.learning_rate / options.early_exaggeration, options.momentum[0]
    )
    for step in range(n_steps):
        if step == order_ends:
            _loosen(points, rng)
            stepper = Stepper(points, options.learning_rate / separating, options.momentum[1])
        is_rough = step < n_steps - _STEPS_WITH_ALL_EDGES
        if step % 2:  # Whole regions move slowly.
            balance = forces(points, kl=True, rough=is_rough)
        else:
            with workers.meanwhile(lambda: spring / n_points * regions.pull(points)) as pull:
                balance, to_regions = forces(points, kl=True, rough=is_rough), pull()
        costs.append(balance.cost)
        # Exaggeration would shrink a map of weak structure to a point, so it yields to crowding.
        easing = separating + (1 - separating) * balance.crowding**0.5
        strength = options.early_exaggeration if step < order_ends else min(separating, easing)
        gradient = balance.attraction + to_regions
        gradient *= strength
        gradient -= balance.repulsion
        stepper.step(gradient, 0.0)
        workers.progress(_STAGE, step + 1, options.max_iter)
    return costs


def _loosen(points: Array, rng: np.random.Generator) -> None:
    """Strong attraction can collapse a group or an axis, and points that coincide feel no force."""
    points -= points.mean(axis=1, keepdims=True)
    points += 1e-3 * rng.standard_normal(points.shape, np.float32)


def _has_settled(costs: list[float], tol: float) -> bool:
    """Whether the cost's range over the last steps, by step, is below `tol`."""
    recent = costs[-_SETTLING_WINDOW - 1 :]
    return len(recent) > _SETTLING_WINDOW and max(recent) - min(recent) < tol * _SETTLING_WINDOW
