"""The edges of trials, and what else is known of each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..options import arguments
from .tables import as_frame, is_nwb_table, savable
from .times import SECOND, Times, is_a, read_times

Intervals = tuple[Times, Times]  # Starts and stops.
EDGES = ("start_time", "stop_time")
_EDGE_NAMES = [EDGES, ("start", "end"), ("start", "stop")]
_PYNAPPLE_GAP = 1e-6  # Seconds that pynapple takes off an interval that touches the next.


@dataclass(frozen=True)
class Trials:
    """A row for each trial."""

    starts: Times
    stops: Times
    table: pd.DataFrame


def read_trials(trials: Any) -> Trials:
    """Read a table, a pynapple IntervalSet, a Neo Epoch or (start, stop) pairs."""
    trials, table = _unwrapped(trials), None
    if is_a(trials, "pynapple", "IntervalSet"):
        (starts, stops), table = from_interval_set(trials), trials.metadata
    elif is_a(trials, "neo", "Epoch"):
        (starts, stops), table = _from_epoch(trials)
    elif isinstance(trials, pd.IntervalIndex):
        starts, stops = read_times(trials.left, "`trials`"), read_times(trials.right, "`trials`")
    elif (columns := trials if isinstance(trials, Mapping) else as_frame(trials)) is not None:
        (starts, stops), table = _from_columns(columns)
        if is_nwb_table(trials):
            starts, stops = starts.or_in(SECOND), stops.or_in(SECOND)
    else:
        starts, stops = from_pairs(trials, "`trials`")
        table = pd.DataFrame(index=trials.index) if isinstance(trials, pd.Series) else None
    if len(starts) != len(stops):
        raise ValueError(f"`trials` has {len(starts)} starts, but {len(stops)} stops.")
    if not len(starts):
        raise ValueError("`trials` holds no trials.")
    if table is None:
        table = pd.DataFrame(index=range(len(starts)))
    return Trials(starts, stops, savable(table))


def from_pairs(pairs: Any, label: str) -> Intervals:
    """Read (start, stop) pairs."""
    edges: list[Any]
    if isinstance(pairs, np.ndarray) and pairs.ndim == 2 and pairs.shape[1] == 2:
        edges = [pairs[:, 0], pairs[:, 1]]
    else:
        try:  # Pair by pair, as an array of them would lose their units.
            edges = [[start for start, _ in pairs], [stop for _, stop in pairs]]
        except (TypeError, ValueError):
            raise ValueError(
                f"{label} must be a table with `start_time` and `stop_time`, or (start, stop) "
                "pairs. One pair is written `[(start, stop)]`."
            ) from None
    return (
        read_times(edges[0], f"`start_time` in {label}"),
        read_times(edges[1], f"`stop_time` in {label}"),
    )


def from_interval_set(intervals: Any) -> Intervals:
    """Read a pynapple IntervalSet. Intervals that touched when it was made touch again."""
    starts, stops = np.array(intervals.start), np.array(intervals.end)
    touched = np.flatnonzero(stops[:-1] == starts[1:] - _PYNAPPLE_GAP)
    stops[touched] = starts[touched + 1]
    return Times(starts, SECOND), Times(stops, SECOND)


def _unwrapped(trials: Any) -> Any:
    """Resolve what would pass for pairs: a segment's list of Epochs, or a dict for each trial."""
    if isinstance(trials, Iterator) or is_a(trials, "neo.core.objectlist", "ObjectList"):
        trials = list(trials)
    if not isinstance(trials, list | tuple) or not trials:
        return trials
    if is_a(trials[0], "neo", "Epoch") or is_a(trials[0], "pynapple", "IntervalSet"):
        if len(trials) > 1:
            raise ValueError(f"`trials` holds {len(trials)} sets of intervals. Pass one of them.")
        return trials[0]
    return pd.DataFrame(list(trials)) if isinstance(trials[0], Mapping) else trials


def _from_epoch(epoch: Any) -> tuple[Intervals, pd.DataFrame]:
    starts = epoch.times.astype(np.float64)
    stops = starts + epoch.durations.astype(np.float64)
    table = pd.DataFrame(dict(epoch.array_annotations), index=range(len(starts)))
    if len(epoch.labels):
        table["label"] = epoch.labels.astype(str)
    return (read_times(starts, "`trials`"), read_times(stops, "`trials`")), table


def _from_columns(columns: Any) -> tuple[Intervals, pd.DataFrame]:
    names = next((pair for pair in _EDGE_NAMES if all(name in columns for name in pair)), EDGES)
    for name in names:
        arguments.key("column", name, list(columns), "`trials`")
    table = pd.DataFrame(columns)
    # A frame lines Series up by their index, but drops the unit of an array.
    starts, stops = (
        read_times((table if isinstance(columns[name], pd.Series) else columns)[name], f"`{name}`")
        for name in names
    )
    return (starts, stops), table.drop(columns=list(names))
