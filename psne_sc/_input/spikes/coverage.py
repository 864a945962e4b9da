"""Whether the spikes can tell what happened in each window: an unrecorded unit is not silent."""

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._report import warn
from .clock import Clock
from .trains import Train
from .windows import Windows

Stretches = tuple[Array, Array]  # Starts and stops: ascending, and apart.

# Times in ms overlap the same times in s by a thousandth. A few trials or spikes may, by design.
_LEAST_OVERLAP = 1 / 300
_TRIALS_TO_JUDGE = 5
_SPIKES_TO_JUDGE = 100
_UNITS_NAMED = 5


def recorded_stretches(trains: list[Train], clock: Clock) -> Stretches | None:
    """Return when any of these units was recorded, if that is known of one."""
    known = [train.recorded for train in trains if train.recorded is not None]
    if not known:
        return None
    starts = np.concatenate([clock.edges(starts) for starts, _ in known])
    stops = np.concatenate([clock.edges(stops) for _, stops in known])
    order = np.argsort(starts)
    starts, stops = starts[order], np.maximum.accumulate(stops[order])
    after_gap = starts[1:] > stops[:-1] + clock.slack(starts, stops)
    return starts[np.r_[True, after_gap]], stops[np.r_[after_gap, True]]


def without_unrecorded(
    windows: Windows, trains: list[Train], names: pd.Index, clock: Clock
) -> Windows:
    """Leave out, with a warning, the windows that some unit's recording does not cover."""
    n_missing = np.zeros(len(windows.starts), int)
    missed = np.zeros(len(trains), int)
    for unit, train in enumerate(trains):
        if (stretches := recorded_stretches([train], clock)) is not None:
            outside = ~_are_within(windows, stretches, clock.slack(*stretches) + windows.slack)
            n_missing += outside
            missed[unit] = outside.sum()
    if not missed.any():
        return windows
    problem = (
        f"{np.count_nonzero(n_missing):,} of {len(n_missing):,} windows reach outside the time in "
        "which the units were recorded (`obs_intervals`, `time_support`, or `t_start` to `t_stop`)"
    )
    worst = np.argsort(-missed, kind="stable")[:_UNITS_NAMED]
    culprits = [f"{names[u]!r} ({missed[u]:,})" for u in worst if missed[u] > missed.min()]
    cure = (
        f"To keep more, leave out the units that miss the most windows: {', '.join(culprits)}."
        if culprits
        else "If that is unexpected, check the unit and the clock of `trials`."
    )
    if n_missing.all():
        raise ValueError(f"{problem}. {cure}")
    warn(f"{problem}. They are left out, as their counts are unknown, not zero. {cure}")
    return windows.only(n_missing == 0)


def warn_of_other_clock(trials: Windows, spikes: list[Array], clock: Clock) -> None:
    """Warn if trials and spikes hardly meet, as seconds and sample numbers do."""
    if len(trials.starts) < _TRIALS_TO_JUDGE or sum(map(len, spikes)) < _SPIKES_TO_JUDGE:
        return
    ends = np.array([times[[0, -1]] for times in spikes if len(times)])
    spans = np.array([[ends.min(), ends.max()], [trials.starts.min(), trials.stops.max()]])
    if spans[:, 1].min() - spans[:, 0].max() < _LEAST_OVERLAP * np.diff(spans).max():
        (first, last), (start, stop) = clock.shown(spans)
        warn(
            f"The spikes run from {first:.10g} to {last:.10g}, but the trials from {start:.10g} to "
            f"{stop:.10g}. Are they in one unit, and on one clock? A sorter's times are sample "
            "numbers: divide them by the sampling rate."
        )


def warn_of_coarse_times(windows: Windows, trains: list[Train], clock: Clock) -> None:
    """Warn if the floats that hold the spikes lie further apart than a window is long."""
    shortest = windows.width or (windows.stops - windows.starts).min()
    for times in (train.times for train in trains if len(train.times) and not train.times.is_whole):
        step = np.spacing(np.abs(times.values).max()) * float(times.unit or clock.plain_unit)
        if step > shortest / 2:
            warn(
                f"Spike times this large are held by {times.values.dtype} only to the nearest "
                f"{step:g}, too coarse for windows of {shortest:g}. Load them as float64 or as "
                "sample numbers, or count them from the recording's start."
            )
            return


def _are_within(windows: Windows, stretches: Stretches, slack: float) -> Array:
    starts, stops = stretches
    begun = np.searchsorted(starts, windows.starts + slack, side="right")
    return (begun > 0) & (windows.stops - slack <= stops[begun - 1])
