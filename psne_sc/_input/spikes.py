"""Spike times and trial tables, from the forms in which they are kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from . import arguments


def spike_trains(spike_times: Any, unit_ids: Any) -> tuple[list[Array], pd.DataFrame]:
    """Return each unit's sorted times, and the table of units."""
    if unit_ids is not None:
        trains, units = _split_by_unit(spike_times, unit_ids)
    elif isinstance(spike_times, pd.DataFrame):
        arguments.key("column", "spike_times", spike_times.columns, "the units table")
        trains = list(spike_times["spike_times"])
        units = spike_times[[name for name, column in spike_times.items() if _is_plain(column)]]
    elif isinstance(spike_times, Mapping | pd.Series):
        trains = [times for _, times in spike_times.items()]
        units = pd.DataFrame(index=list(spike_times.keys()))
    else:
        trains = list(spike_times)
        units = pd.DataFrame(index=range(len(trains)))
    if not trains:
        raise ValueError("`spike_times` holds no units.")
    if any(np.ndim(times) == 0 for times in trains):
        raise ValueError(
            "`spike_times` must hold an array of times for each unit. For flat times, give each "
            "spike's unit in `unit_ids`."
        )
    units = units.set_axis(units.index.astype(str))
    named = zip(trains, units.index, strict=True)
    return [np.sort(_times(t, f"The spike times of unit {name!r}")) for t, name in named], units


def trial_table(trials: Any) -> pd.DataFrame:
    """Return a copy of the trials, with checked ``start_time`` and ``stop_time``."""
    edges = ["start_time", "stop_time"]
    if not isinstance(trials, pd.DataFrame):
        if np.ndim(trials) != 2 or np.shape(trials)[1] != 2:
            raise ValueError(
                f"`trials` must be a DataFrame or (start, stop) pairs, "
                f"not of shape {np.shape(trials)}."
            )
        trials = pd.DataFrame(np.asarray(trials), columns=edges)
    starts, stops = (
        _times(trials[arguments.key("column", edge, trials.columns, "`trials`")], f"`{edge}`")
        for edge in edges
    )
    if not len(starts):
        raise ValueError("`trials` holds no trials.")
    if (backward := np.flatnonzero(stops <= starts)).size:
        row = backward[0]
        raise ValueError(
            f"A trial must stop after it starts, but row {row} is ({starts[row]}, {stops[row]})."
        )
    table = trials.copy()
    for name, column in trials.items():
        if not _is_plain(column):  # NWB's lists of tags and references cannot be saved as they are.
            table[name] = column.map(str)
    return table


def _split_by_unit(spike_times: Any, unit_ids: Any) -> tuple[list[Array], pd.DataFrame]:
    times = _times(spike_times, "With `unit_ids`, `spike_times`")
    is_categorical = isinstance(getattr(unit_ids, "dtype", None), pd.CategoricalDtype)
    units = pd.Categorical(unit_ids if is_categorical else np.ravel(unit_ids))
    if len(units) != len(times) or units.isna().any():
        raise ValueError(
            f"`unit_ids` must name a unit for each of the {len(times)} spikes, "
            f"but it names {units.notna().sum()}."
        )
    ends = np.bincount(units.codes, minlength=len(units.categories)).cumsum()
    trains = np.split(times[np.argsort(units.codes, kind="stable")], ends)[:-1]
    return trains, pd.DataFrame(index=units.categories)


def _times(values: Any, label: str) -> Array:
    try:
        times = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be a flat array of numbers.") from None
    if sum(length > 1 for length in times.shape) > 1:  # Sorters write a column: that is flat too.
        raise ValueError(f"{label} must be a flat array of numbers, not of shape {times.shape}.")
    if (wrong := np.flatnonzero(~np.isfinite(times))).size:
        raise ValueError(f"{label} must be finite, but entry {wrong[0]} is NaN or infinite.")
    return times.ravel()


def _is_plain(column: pd.Series) -> bool:
    return column.dtype != object or bool(column.map(pd.api.types.is_scalar).all())
