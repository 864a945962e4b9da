"""Times as they were given, with their unit and their precision."""

import datetime
import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array

SECOND = Fraction(1)
_FINEST_UNIT = 10**12  # Per second. A unit such as 0.001 s is read as the ratio that it stands for.
_TIME_SCALARS = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Times:
    """A flat array of int64, or of floats in the precision in which they came."""

    values: Array
    unit: Fraction | None = None  # In seconds. None: plain numbers.
    kind: str = "elapsed times"  # Only times of one kind can be compared.
    are_ticks: bool = False  # Of dates or timedeltas.

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Times":
        return replace(self, values=self.values[rows])

    @property
    def is_whole(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def are_dates(self) -> bool:
        return self.kind.startswith("dates")

    def or_in(self, unit: Fraction | None) -> "Times":
        """Give plain numbers a unit."""
        return replace(self, unit=self.unit or unit)


def is_a(value: Any, package: str, *classes: str) -> bool:
    """Tell whether `value` is of one of the classes of a package that may not be installed."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_time_series(value: Any) -> bool:
    """Tell whether `value` is a pynapple object whose index holds its times."""
    return is_a(value, "pynapple", "Ts", "Tsd", "TsdFrame", "TsdTensor")


def from_polars(column: Any) -> pd.Series:
    """Convert a polars column without pyarrow."""
    series = pd.Series(column.to_numpy())
    return series.dt.tz_localize("UTC") if getattr(column.dtype, "time_zone", None) else series


def read_times(values: Any, label: str) -> Times:
    """Read one time, or a flat array of them. `label` names them in errors."""
    times = _with_unit(values, label)
    shape = times.values.shape
    if sum(length > 1 for length in shape) > 1:  # Sorters write a column: that is flat too.
        raise ValueError(f"{label} must be a flat array of numbers, not of shape {shape}.")
    if (wrong := np.flatnonzero(~np.isfinite(times.values))).size:
        raise ValueError(f"{label} must be finite, but entry {wrong[0]} is NaN or infinite.")
    return replace(times, values=times.values.ravel())


def _with_unit(values: Any, label: str) -> Times:
    if is_time_series(values):
        return Times(np.asarray(values.t), SECOND)
    if is_a(values, "quantities", "Quantity"):
        return Times(_numbers(values.magnitude, label), _seconds_in(values.units, label))
    if is_a(values, "pint", "Quantity") or is_a(values, "astropy.units", "Quantity"):
        raise ValueError(f"{label} has a unit that cannot be read. Give plain seconds.")
    if is_a(values, "polars", "Series"):
        values = from_polars(values)
    if isinstance(values, np.ma.MaskedArray):  # Padding, in a matrix of units x spikes.
        values = values.compressed()
    if isinstance(values, _TIME_SCALARS):
        values = [values]
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", None) in ("m", "M"):
        return _from_ticks(values, label)
    if isinstance(values, list | tuple) or (getattr(dtype, "kind", None) == "O"):
        return _from_objects(list(values), label)
    return Times(_numbers(values, label))


def _from_objects(items: list[Any], label: str) -> Times:
    """NumPy would drop the unit of each item."""
    samples = {type(item): item for item in items}.values()
    if any(isinstance(item, _TIME_SCALARS) for item in samples):
        return _from_ticks(items, label)
    has_unit = [is_a(item, "quantities", "Quantity") for item in samples]
    if not any(has_unit):
        return Times(_numbers(items, label))
    if not all(has_unit) or any(item.size != 1 for item in items):
        raise ValueError(f"{label} must be a flat array of times, all with a unit or all without.")
    names = [item.dimensionality.string for item in items]
    examples = dict(zip(names, items, strict=True))  # Converting a quantity is slow.
    units = {name: _seconds_in(item.units, label) for name, item in examples.items()}
    unit = min(units.values())
    scaled = [item.item() * (units[name] / unit) for name, item in zip(names, items, strict=True)]
    return Times(np.array(scaled, np.float64), unit)


def _from_ticks(values: Any, label: str) -> Times:
    """Read dates or timedeltas as the whole numbers that they are."""
    index = pd.Index(values.ravel() if isinstance(values, np.ndarray) else values)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        raise ValueError(f"{label} must be all timedeltas, or all dates of one time zone.")
    if index.hasnans:
        raise ValueError(f"{label} must be known, but entry {index.isna().argmax()} is NaT.")
    unit = Fraction(1, int(np.timedelta64(1, "s") // np.timedelta64(1, index.unit)))
    if isinstance(index, pd.TimedeltaIndex):
        return Times(index.asi8, unit, are_ticks=True)
    kind = "dates" if index.tz is None else "dates with a time zone"
    return Times(index.asi8, unit, kind, are_ticks=True)


def _numbers(values: Any, label: str) -> Array:
    try:
        numbers = np.asarray(values)
        if numbers.dtype.kind in "iu":
            return numbers.astype(np.int64, copy=False)
        if numbers.dtype.kind not in "bc":
            return numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{label} must be a flat array of numbers, timedeltas or dates.")


def _seconds_in(unit: Any, label: str) -> Fraction:
    try:
        return Fraction(unit.rescale("s").item()).limit_denominator(_FINEST_UNIT)
    except ValueError:
        raise ValueError(f"{label} must be in a unit of time, not {unit.dimensionality}.") from None
