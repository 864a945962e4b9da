"""Each unit's spike times, and the stretches in which it was recorded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..options import arguments
from ..read.columns import as_table
from .tables import as_frame, is_nwb_table, is_plain, savable, with_text_index
from .times import SECOND, Times, is_a, is_time_series, read_times
from .trials import Intervals, from_interval_set, from_pairs

_FLAT_TIMES = (
    "`spike_times` must hold an array of times for each unit. For flat times, such as a sorter's "
    "or a Tsd's, give each spike's unit in `unit_ids`. For one unit, pass `[times]`."
)
_MANY_UNITS = 100  # So many rows, all of one or two numbers, are (time) or (time, unit).


@dataclass(frozen=True)
class Train:
    """One unit's spikes, in any order."""

    times: Times
    recorded: Intervals | None = None  # None: not known.


def spike_trains(spike_times: Any, unit_ids: Any) -> tuple[list[Train], pd.DataFrame]:
    """Return the trains, and the table of their units."""
    if unit_ids is not None:
        trains, units = _from_flat_times(spike_times, unit_ids)
    elif is_a(spike_times, "pynapple", "TsGroup"):
        trains = _each_train(spike_times.values(), spike_times.keys())
        units = _plain_columns(spike_times.metadata)
    elif (table := as_frame(spike_times)) is not None:
        trains, units = _from_table(table, is_nwb_table(spike_times))
    else:
        trains, units = _from_collection(spike_times)
    if not trains:
        raise ValueError("`spike_times` holds no units.")
    return trains, with_text_index(savable(units))


def _from_flat_times(spike_times: Any, unit_ids: Any) -> tuple[list[Train], pd.DataFrame]:
    (whole,) = _trains([spike_times], ["With `unit_ids`, `spike_times`"])
    if isinstance(spike_times, pd.Series) and isinstance(unit_ids, pd.Series | pd.DataFrame):
        labels, own = spike_times.index, unit_ids.index
        if own.is_unique and labels.is_unique and labels.isin(own).all():
            unit_ids = unit_ids.reindex(labels)
    units = _unit_of_each_spike(unit_ids, len(whole.times))
    if len(units) != len(whole.times) or units.isna().any():
        raise ValueError(
            f"`unit_ids` must name a unit for each of the {len(whole.times)} spikes, "
            f"but it names {units.notna().sum()}."
        )
    ends = np.bincount(units.codes, minlength=len(units.categories)).cumsum()
    spikes = np.split(np.argsort(units.codes, kind="stable"), ends)[:-1]
    trains = [Train(whole.times[some], whole.recorded) for some in spikes]
    return trains, pd.DataFrame(index=units.categories)


def _unit_of_each_spike(unit_ids: Any, n_spikes: int) -> pd.Categorical:
    """Several columns, such as probe and cluster, name a unit together: "a_3"."""
    if isinstance(getattr(unit_ids, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(unit_ids)
    table = as_table(unit_ids, n_spikes)
    if not isinstance(table, pd.DataFrame) or len(table) != n_spikes or table.shape[1] == 1:
        return pd.Categorical(np.ravel(unit_ids))
    units = table.set_axis(range(table.shape[1]), axis="columns")
    grouped = units.groupby(list(units), observed=True)
    names = ["_".join(map(str, unit)) for unit in grouped.size().index]
    return pd.Categorical.from_codes(grouped.ngroup().fillna(-1).astype(int), pd.Index(names))


def _from_table(table: pd.DataFrame, in_seconds: bool) -> tuple[list[Train], pd.DataFrame]:
    arguments.key("column", "spike_times", table.columns, "the units table")
    trains = _each_train(table["spike_times"], table.index)
    observed = table.get("obs_intervals", [None] * len(table))
    for row, (train, pairs) in enumerate(zip(trains, observed, strict=True)):
        times, recorded = train.times.or_in(SECOND if in_seconds else None), train.recorded
        if np.ndim(pairs) and len(pairs):
            pairs = [pairs] if np.ndim(pairs[0]) == 0 else pairs
            starts, stops = from_pairs(pairs, f"`obs_intervals` of unit {table.index[row]}")
            recorded = starts.or_in(times.unit), stops.or_in(times.unit)
        trains[row] = Train(times, recorded)
    return trains, _plain_columns(table)


def _from_collection(collection: Any) -> tuple[list[Train], pd.DataFrame]:
    if isinstance(collection, Mapping | pd.Series):
        items, names = [times for _, times in collection.items()], list(collection.keys())
    else:
        items, names = _as_list(collection), None
    units = pd.DataFrame(index=range(len(items)))
    if items and all(is_a(item, "neo", "SpikeTrain") for item in items):
        units = _annotations(items)
    if names is not None:
        units = units.set_axis(names)
    trains = _each_train(items, units.index)
    lengths = {len(train.times) for train in trains}
    if names is None and len(trains) >= _MANY_UNITS and lengths in ({1}, {2}):
        raise ValueError(f"{_FLAT_TIMES} If these rows are units, pass them as a dict.")
    return trains, units


def _as_list(collection: Any) -> list[Any]:
    if is_a(collection, "neo", "Block") and len(collection.segments) == 1:
        collection = collection.segments[0]
    if is_a(collection, "neo", "Segment"):
        return list(collection.spiketrains)
    if is_a(collection, "neo", "SpikeTrain") or is_a(collection, "pynapple", "Ts"):
        return [collection]
    if isinstance(collection, np.ndarray) and collection.ndim == 2:
        if collection.dtype == object and 1 in collection.shape and np.ndim(collection.flat[0]):
            return list(collection.ravel())  # A MATLAB cell array.
        if collection.shape[1] == 1 and len(collection) > 1:
            raise ValueError(_FLAT_TIMES)
    if is_time_series(collection):
        raise ValueError(_FLAT_TIMES)
    if isinstance(collection, str) or not isinstance(collection, Iterable):
        raise TypeError(
            f"`spike_times` must hold the times of each unit, which a {type(collection).__name__} "
            "does not. Pass, for example, `nwb.units` or one of a Neo block's `segments`."
        )
    return list(collection)


def _each_train(items: Iterable[Any], names: Iterable[Any]) -> list[Train]:
    if any(pd.api.types.is_scalar(item) or getattr(item, "ndim", 1) == 0 for item in items):
        raise ValueError(_FLAT_TIMES)
    if any(isinstance(i, list) and i and is_a(i[0], "neo", "SpikeTrain") for i in items):
        raise ValueError(
            "`spike_times` holds a list of trains for each trial. Call `bin_spikes` on each list, "
            "and join the results with `anndata.concat(results, label='trial', index_unique='-')`."
        )
    return _trains(list(items), [_label(name) for name in names])


def _trains(items: list[Any], labels: list[str]) -> list[Train]:
    times = [read_times(item, label) for item, label in zip(items, labels, strict=True)]
    outermost = [some.values[end] for some in times if len(some) for end in (0, -1)]
    return [
        Train(some, _recorded(item, outermost)) for item, some in zip(items, times, strict=True)
    ]


def _recorded(item: Any, outermost_spikes: list[float]) -> Intervals | None:
    if is_a(item, "neo", "SpikeTrain"):
        return read_times(item.t_start, "`t_start`"), read_times(item.t_stop, "`t_stop`")
    # pynapple's default support, from first spikes to last spikes, says nothing of the recording.
    if is_time_series(item) and not np.isin(item.time_support.values, outermost_spikes).all():
        return from_interval_set(item.time_support)
    return None


def _annotations(trains: list[Any]) -> pd.DataFrame:
    """Tabulate what all Neo trains are annotated with, under their names if these differ."""
    units = pd.DataFrame([train.annotations for train in trains], index=range(len(trains)))
    names = [train.name for train in trains]
    if all(names):
        are_distinct = len(set(names)) == len(names)
        units = units.set_axis(names) if are_distinct else units.assign(name=names)
    return _plain_columns(units.dropna(axis="columns"))


def _plain_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name, column in table.items() if is_plain(column)]]


def _label(name: Any) -> str:
    return f"The spike times of unit {str(name)!r}"
