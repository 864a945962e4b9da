"""The windows in which spikes are counted: trials, bins of trials, or bins of the recording."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from .clock import Clock
from .tables import with_text_index
from .trials import Trials

MOST_ENTRIES = 2_000_000_000
_ROW_ENTRIES = 20  # A row of `obs` takes about the memory of this many counts.
_NEARLY_WHOLE = 1e-6  # A last bin that lacks this share of its width is whole but for rounding.
# More empty bins than this before the first spike, outlasting the spikes, are the clock's offset.
_MOST_LEADING_BINS = 10_000


@dataclass(frozen=True)
class Windows:
    """Half-open intervals on a clock, each with a row of `table`."""

    starts: Array
    stops: Array
    table: pd.DataFrame
    width: float | None = None  # If they are bins.
    slack: float = 0.0  # A spike this far before an edge is on it.

    def only(self, rows: Array) -> "Windows":
        """Return some of the windows."""
        starts, stops = self.starts[rows], self.stops[rows]
        return replace(self, starts=starts, stops=stops, table=self.table[rows])

    def count(self, spikes: Array) -> Array:
        """Count ascending spikes."""
        before_stop = np.searchsorted(spikes, self.stops - self.slack)
        return before_stop - np.searchsorted(spikes, self.starts - self.slack)

    def as_obs(self, clock: Clock) -> pd.DataFrame:
        """Return the table, with each window's edges and length."""
        table = _with_columns(
            self.table,
            start_time=clock.shown(self.starts),
            stop_time=clock.shown(self.stops),
            duration=np.full(len(self.starts), self.width or self.stops - self.starts),
        )
        return with_text_index(table)


def of_trials(trials: Trials, clock: Clock) -> Windows:
    """Return a window for each trial."""
    starts, stops = clock.edges(trials.starts), clock.edges(trials.stops)
    if (backward := np.flatnonzero(stops <= starts)).size:
        row = backward[0]
        raise ValueError(
            f"A trial must stop after it starts, but row {row} is "
            f"({clock.shown(starts)[row]}, {clock.shown(stops)[row]})."
        )
    table = trials.table
    if not table.index.is_unique:  # As after `pandas.concat`: a label must not join two trials.
        table = table.reset_index(drop=True)
    # Plain numbers are compared as they are; converting a unit rounds.
    return Windows(starts, stops, table, slack=clock.has_units * clock.slack(starts, stops))


def around_spikes(trains: list[Array], width: float, clock: Clock) -> tuple[Array, Array]:
    """Return the start and the stop of a recording of which only the spikes are known."""
    ends = np.array([times[[0, -1]] for times in trains if len(times)])
    if not len(ends):
        raise ValueError(
            "There are no spikes, so the recording's length is unknown. Give `trials`."
        )
    first, last = ends.min(), ends.max()
    start = clock.bin_start(first + clock.slack(first, first), width)
    if 0 < clock.origin + first <= max(last - first, _MOST_LEADING_BINS * width):
        start = -float(clock.origin)
    n_bins = np.floor((last - start + clock.slack(np.array(start), last)) / width) + 1
    return np.array([start]), np.array([start + n_bins * width])


def cut(trials: Windows, width: float, clock: Clock, n_units: int) -> Windows:
    """Return a window for each whole bin in each trial."""
    slack = clock.slack(trials.starts, trials.stops)
    n_bins = np.floor((trials.stops - trials.starts + slack) / width + _NEARLY_WHOLE)
    most_bins = MOST_ENTRIES // max(n_units, _ROW_ENTRIES)
    if not 0 < n_bins.sum() <= most_bins:
        raise ValueError(
            f"`bin_width={width:g}` gives {n_bins.sum():,.0f} bins; there must be from 1 to "
            f"{most_bins:,}. Is it in the unit of the spike times?"
        )
    n_bins = n_bins.astype(np.int64)
    rows = np.repeat(np.arange(len(n_bins)), n_bins)
    numbers = np.arange(len(rows)) - (np.cumsum(n_bins) - n_bins)[rows]
    table = _with_trial_column(trials.table).iloc[rows].reset_index(drop=True)
    starts = trials.starts[rows] + numbers * width
    stops = np.minimum(trials.starts[rows] + (numbers + 1) * width, trials.stops[rows])
    return Windows(starts, stops, _with_columns(table, bin=numbers), width, slack)


def _with_trial_column(table: pd.DataFrame) -> pd.DataFrame:
    """Label each trial. The table's own ``trial`` serves if it tells all of them apart."""
    if "trial" in table and table["trial"].is_unique and not table["trial"].hasnans:
        return table
    is_simple = table.index.dtype.kind in "iu" or table.index.inferred_type == "string"
    labels = table.index if is_simple else with_text_index(table).index
    return _with_columns(table, trial=labels.to_numpy())


def _with_columns(table: pd.DataFrame, **columns: Array) -> pd.DataFrame:
    """Add our columns. One of the user's that has the same name is kept under another."""
    for name, values in columns.items():
        if name in table and not table[name].equals(pd.Series(values, table.index)):
            kept_as = name
            while kept_as in table:
                kept_as = f"original_{kept_as}"
            table = table.rename(columns={name: kept_as})
    return table.assign(**columns)
