"""The order of samples within trials, and the mean of trials over time. Arrays only."""

import numpy as np

from .._core.arrays import Array

# Trials that are timed from an event of their own nearly all span one instant; on one clock,
# only neighbours can overlap.
_SHARING_AN_INSTANT = 0.8
_UNEVEN = 1.5  # Times a trial's shortest step: more than jitter.
_MOST_STEPS = 2000  # Of a mean path: more than a figure can show.
_SAME_TIME = 1e-6  # As a share of the time spanned: above rounding, and below any bin.


def in_time_order(rows: Array, groups: Array, times: Array) -> list[Array]:
    """Split `rows` by their group, and order each part by time."""
    rows = rows[np.lexsort((times[rows], groups[rows]))]
    return np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1) if len(rows) else []


def are_joined(trials: list[Array], codes: Array, times: Array) -> bool:
    """Whether trials come in runs, of rows or in time, and a code has two that do not link up."""
    steps = [np.diff(times[rows]) for rows in trials if len(rows) > 2]
    if not any(some.max() > _UNEVEN * some.min() for some in steps):
        return False
    rows = np.sort(np.concatenate(trials))
    orders = rows, rows[np.argsort(times[rows], kind="stable")]
    n_runs = (1 + np.count_nonzero(np.diff(codes[order])) for order in orders)
    return any(len(trials) < n <= len(rows) / 3 for n in n_runs)


def trial_times(trials: list[Array], times: Array) -> Array:
    """Return times that compare across trials: as they are, or else from each trial's start."""
    starts, ends = (np.sort([times[rows[end]] for rows in trials]) for end in (0, -1))
    running = np.searchsorted(starts, starts, "right") - np.searchsorted(ends, starts, "left")
    if running.max() >= _SHARING_AN_INSTANT * len(trials):
        return times
    relative = times.copy()
    for rows in trials:
        relative[rows] -= times[rows[0]]
    return relative


def mean_of_trials(trials: list[Array], times: Array, points: Array) -> Array:
    """Average the trials at even times, while at least half of them run.

    Beyond that, the path would be that of the few longest.
    """
    starts, ends = (np.array([times[rows[end]] for rows in trials]) for end in (0, -1))
    first, last = np.quantile(starts, 0.5, method="lower"), np.quantile(ends, 0.5, method="higher")
    steps = np.concatenate([np.diff(times[rows]) for rows in trials])
    step = np.median(steps) if len(steps) else np.inf
    grid = np.linspace(first, last, min(round((last - first) / step), _MOST_STEPS) + 1)
    totals, n_running = np.zeros((len(grid), points.shape[1])), np.zeros((len(grid), 1))
    for rows, start, end in zip(trials, starts, ends, strict=True):
        runs = (grid > start - step / 2) & (grid < end + step / 2)
        coordinates = [np.interp(grid[runs], times[rows], axis) for axis in points[rows].T]
        totals[runs] += np.column_stack(coordinates)
        n_running[runs] += 1
    is_known = n_running[:, 0] > 0
    return totals[is_known] / n_running[is_known]


def mean_at_equal_times(rows: Array, times: Array, points: Array) -> Array:
    """As `mean_of_trials`, where the trials are not known and samples match by time alone."""
    instants = equal_times(rows, times)
    enough = max(map(len, instants)) / 2
    return np.array([points[some].mean(axis=0) for some in instants if len(some) >= enough])


def equal_times(rows: Array, times: Array) -> list[Array]:
    """Split `rows`, which are in time order, wherever the time moves on."""
    ordered = times[rows]
    return np.split(rows, np.flatnonzero(np.diff(ordered) > _SAME_TIME * np.ptp(ordered)) + 1)
