from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._input import arguments
from .._input.spikes import spike_trains, trial_table

MOST_ENTRIES = 2_000_000_000


def bin_spikes(
    spike_times: Sequence[ArrayLike] | Mapping[Any, ArrayLike] | ArrayLike | pd.DataFrame,
    *,
    unit_ids: ArrayLike | None = None,
    trials: pd.DataFrame | ArrayLike | None = None,
    bin_width: float | None = None,
) -> AnnData:
    """Count spikes in trials or in bins of time.

    Every window is half-open: a spike at its start counts, and one at its stop does not. Times
    need not be sorted, windows may overlap, and silent units are kept. All times share one unit,
    such as seconds or samples.

    Parameters
    ----------
    spike_times
        One of: a list of each unit's times, or a dict of them by unit; a flat array of all times,
        with `unit_ids`; or an NWB units table as a DataFrame, with a ``spike_times`` column.
    unit_ids
        For flat times, the unit of each spike, as in a sorter's ``spike_clusters``. Pass a
        categorical to keep units that never fired.
    trials
        A DataFrame with ``start_time`` and ``stop_time``, as NWB's trials table has, or an array of
        (start, stop) pairs.
    bin_width
        With `trials`, cut each trial into bins this wide, dropping a shorter rest at its end.
        Without, cut the time from 0 (or from before a negative first spike) to the last spike.

    Returns
    -------
    Trials (or bins) x units, with integer counts in ``X``. ``obs`` holds the trial table and each
    window's ``start_time``, ``stop_time`` and ``duration``; bins within trials also get ``trial``
    and ``bin``. ``var`` holds the plain columns of a units table.

    Examples
    --------
    >>> adata = psne_sc.pp.bin_spikes(nwb.units.to_dataframe(), trials=nwb.trials.to_dataframe())
    >>> psne_sc.tl.psne(adata, size_factors="duration")
    """
    if trials is None and bin_width is None:
        raise ValueError("Give `trials`, `bin_width`, or both, to say where spikes are counted.")
    if bin_width is not None:
        bin_width = arguments.number("bin_width", bin_width, 0, ends="()")
    trains, units = spike_trains(spike_times, unit_ids)
    if trials is None:
        assert bin_width is not None
        windows = _cut(_whole_recording(trains, bin_width), bin_width, len(trains))
        windows = windows.drop(columns=["trial", "bin"])
    elif bin_width is None:
        windows = trial_table(trials)
    else:
        windows = _cut(trial_table(trials), bin_width, len(trains))

    starts, stops = (windows[edge].to_numpy(np.float64) for edge in ("start_time", "stop_time"))
    if "duration" not in windows or bin_width is not None:
        windows["duration"] = stops - starts if bin_width is None else bin_width
    if bin_width is not None:
        # Edges are computed, and 3 * 0.1 exceeds 0.3: a spike on an edge must still open its bin.
        starts, stops = (edges - 4 * np.spacing(np.abs(edges).max()) for edges in (starts, stops))
    counts = np.empty((len(windows), len(trains)), np.int32)
    for unit, times in enumerate(trains):
        counts[:, unit] = np.searchsorted(times, stops) - np.searchsorted(times, starts)
    windows.index = windows.index.astype(str)
    return AnnData(counts, obs=windows, var=units)


def _whole_recording(trains: list[Array], width: float) -> pd.DataFrame:
    ends = np.array([times[[0, -1]] for times in trains if len(times)])
    if not len(ends):
        raise ValueError(
            "There are no spikes, so the recording's length is unknown. Give `trials`."
        )
    first, last = np.floor(ends.min() / width + 1e-9), np.floor(ends.max() / width + 1e-9)
    return pd.DataFrame({"start_time": [min(first, 0) * width], "stop_time": [(last + 1) * width]})


def _cut(trials: pd.DataFrame, width: float, n_units: int) -> pd.DataFrame:
    """Return one row for each whole bin in each trial."""
    starts = trials["start_time"].to_numpy(np.float64)
    n_bins = np.floor((trials["stop_time"].to_numpy(np.float64) - starts) / width + 1e-6)
    if not 0 < n_bins.sum() * max(n_units, 20) <= MOST_ENTRIES:
        raise ValueError(
            f"`bin_width={width:g}` gives {n_bins.sum():,.0f} bins; there must be from 1 to "
            f"{MOST_ENTRIES // max(n_units, 20):,}. Is it in the unit of the spike times?"
        )
    n_bins = n_bins.astype(np.int64)
    rows = np.repeat(np.arange(len(trials)), n_bins)
    numbers = np.arange(len(rows)) - (np.cumsum(n_bins) - n_bins)[rows]
    bins = trials.iloc[rows].reset_index(drop=True)
    if "trial" not in bins:
        bins["trial"] = trials.index.to_numpy()[rows]
    return bins.assign(
        bin=numbers,
        start_time=starts[rows] + numbers * width,
        stop_time=starts[rows] + (numbers + 1) * width,
    )
