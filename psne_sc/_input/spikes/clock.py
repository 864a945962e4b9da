"""One scale for spikes, trials and bin widths, whatever their units and offsets."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..._core.arrays import Array
from ..._report import warn
from .times import SECOND, Times

_LARGE_TICKS = 2**40  # Beyond this, float64 leaves little room for rounding between whole numbers.
_EDGE_ULPS = 2  # A spike, a trial's start and their sum are each rounded once or twice.
_BIN_ULPS = 4  # The rounding of a width adds up over a trial's bins.


@dataclass(frozen=True)
class Clock:
    """Gives float64 since `origin`: in seconds if anything has a unit, else in the numbers' own."""

    plain_unit: Fraction
    origin: int
    has_units: bool
    has_floats: bool

    def spikes(self, times: Times) -> Array:
        """Read spikes, in order. A float32 spike is on every edge that rounds to it."""
        values = times.values
        if values.itemsize < 8:
            step = np.nextafter(values, np.inf) - values
            values = values + np.nextafter(0.5, 0, dtype=np.float32) * step.astype(np.float64)
        return np.sort(self._scaled(values, times.unit, self.origin))

    def edges(self, times: Times) -> Array:
        """Read the starts or the stops of intervals."""
        return self._scaled(_as_written(times.values), times.unit, self.origin)

    def length(self, times: Times) -> float:
        """Read one duration."""
        return float(self._scaled(_as_written(times.values), times.unit, 0)[0])

    def shown(self, times: Array) -> Array:
        """Undo the origin, for the user's table."""
        if self.origin and not self.has_units and not self.has_floats:
            return self.origin + times.round().astype(np.int64)
        return self.origin + times

    def slack(self, starts: Array, stops: Array) -> float:
        """How far rounding may put a spike before the computed edge that it is on."""
        extent = max(np.abs(starts).max(), np.abs(stops).max()) + self.has_floats * abs(self.origin)
        longest = (stops - starts).max()
        return float(_EDGE_ULPS * np.spacing(extent) + _BIN_ULPS * np.spacing(longest))

    def bin_start(self, time: float, width: float) -> float:
        """Round down to a multiple of `width`, counted from the user's zero."""
        step = Fraction(repr(width))  # 0.1 is a tenth: its rounding would add up since 1970.
        return float((self.origin + Fraction(time)) // step * step - self.origin)

    def _scaled(self, values: Array, unit: Fraction | None, origin: int) -> Array:
        unit = unit or self.plain_unit
        since = (values - round(origin / unit)).astype(np.float64)
        return since * unit.numerator / unit.denominator


def common_clock(spikes: list[Times], edges: list[Times], width: Times | None) -> Clock:
    """Return a clock that can read the trains, the edges of the trials and the width."""
    spikes = [times for times in spikes if len(times)]
    moments = edges + spikes
    if len(kinds := sorted({times.kind for times in moments})) > 1:
        raise ValueError(
            f"The spikes and trials mix {' and '.join(kinds)}. Give all of them in one way, "
            "such as the time since the session's start."
        )
    has_units = any(times.unit for times in moments + ([] if width is None else [width]))
    plain_unit = _plain_unit(spikes, edges, width) if has_units else SECOND
    origin = 0
    if any(times.is_whole and _reach([times]) > _LARGE_TICKS for times in moments):
        first = moments[0]
        origin = int(float(first.values[0]) * float(first.unit or plain_unit))
    return Clock(plain_unit, origin, has_units, not all(times.is_whole for times in moments))


def _plain_unit(spikes: list[Times], edges: list[Times], width: Times | None) -> Fraction:
    """Plain numbers are seconds. Beside times in another unit, they may be meant in that one."""
    plain = [times for times in spikes + edges if times.unit is None]
    if not plain and (width is None or width.unit):
        return SECOND
    # A timedelta's ticks are pandas' choice, and no unit that its user thinks in.
    others = [t for t in spikes + edges if t.unit not in (None, SECOND) and not t.are_ticks]
    may_be_samples = any(times.unit is None and times.is_whole for times in spikes)
    if not others and not may_be_samples:
        return SECOND
    unit = SECOND
    if others and plain:  # Spikes and trials cover about the same time.
        theirs = others[0].unit or SECOND
        ratio = (_reach(plain) or 1) / (_reach(others) or 1)
        unit = theirs if abs(math.log(ratio)) < abs(math.log(ratio / theirs)) else SECOND
    elif others and width is not None and width.values[0] >= 1:  # Bins are rarely a second wide.
        unit = min(others[0].unit or SECOND, SECOND)
    warn(
        "Some of the spike times, `trials` and `bin_width` have a unit. Others are plain numbers, "
        f"which were read as {'seconds' if unit == SECOND else f'units of {float(unit):g} s'}. "
        "Give those a unit too, as in `100 * quantities.ms` or `pandas.to_timedelta(times, 's')`."
    )
    return unit


def _reach(arrays: list[Times]) -> float:
    return max(float(np.abs(times.values).max()) for times in arrays)


def _as_written(values: Array) -> Array:
    """Read float32's 0.1 as 0.1, not as 0.10000000149."""
    return values.astype(str).astype(np.float64) if values.itemsize < 8 else values
