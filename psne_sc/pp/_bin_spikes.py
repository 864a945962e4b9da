from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._input.options import arguments
from .._input.spikes import coverage
from .._input.spikes.clock import Clock, common_clock
from .._input.spikes.times import Times, read_times
from .._input.spikes.trains import Train, spike_trains
from .._input.spikes.trials import read_trials
from .._input.spikes.windows import Windows, around_spikes, cut, of_trials


def bin_spikes(
    spike_times: Any,
    *,
    unit_ids: ArrayLike | None = None,
    trials: Any = None,
    bin_width: Any = None,
) -> AnnData:
    """Count spikes in trials or in bins of time.

    Every window is half-open: a spike at its start counts, and one at its stop does not. Times
    need not be sorted, windows may overlap, and silent units are kept. Times that carry a unit are
    read by it; plain numbers must share one, such as seconds or samples. A window in which some
    unit was not being recorded is left out, with a warning. :doc:`/tools` has the details.

    Parameters
    ----------
    spike_times
        One of: a list of each unit's times, or a dict of them by unit; a flat array of all times,
        with `unit_ids`; an NWB units table, or a DataFrame with its ``spike_times`` column; a
        pynapple ``TsGroup``; or Neo spike trains.
    unit_ids
        For flat times, the unit of each spike, as in a sorter's ``spike_clusters``. Pass a
        categorical to keep units that never fired, and several columns, such as
        ``[probe, cluster]``, if clusters are numbered anew on each probe.
    trials
        A table with ``start_time`` and ``stop_time``, such as NWB's; a pynapple ``IntervalSet``; a
        Neo ``Epoch``; or (start, stop) pairs.
    bin_width
        A number, a quantity or a timedelta. Cut each trial into bins this wide, dropping a shorter
        rest at its end. Without `trials`, cut the time in which the units were recorded; if that is
        not known, the time from 0 (or from a first spike before or far from 0) to the last spike.

    Returns
    -------
    Trials (or bins) x units, with integer counts in ``X``. ``obs`` holds the trial table and each
    window's ``start_time``, ``stop_time`` and ``duration``, in seconds if any time has a unit; bins
    also get ``trial`` and ``bin``. ``var`` holds the plain columns of a units table.

    Examples
    --------
    >>> adata = psne_sc.pp.bin_spikes(nwb.units, trials=nwb.trials)
    >>> psne_sc.tl.psne(adata, size_factors="duration")
    """
    if trials is None and bin_width is None:
        raise ValueError("Give `trials`, `bin_width`, or both, to say where spikes are counted.")
    width = None if bin_width is None else _read_width(bin_width)
    trains, units = spike_trains(spike_times, unit_ids)
    given = None if trials is None else read_trials(trials)
    edges = [] if given is None else [given.starts, given.stops]
    clock = common_clock([train.times for train in trains], edges, width)
    spikes = [clock.spikes(train.times) for train in trains]

    if given is not None:
        windows = of_trials(given, clock)
        coverage.warn_of_other_clock(windows, spikes, clock)
    elif width is not None:
        windows = _whole_recording(trains, spikes, clock.length(width), clock)
    if width is not None:
        windows = cut(windows, clock.length(width), clock, len(trains))
    windows = coverage.without_unrecorded(windows, trains, units.index, clock)
    coverage.warn_of_coarse_times(windows, trains, clock)

    counts = np.empty((len(windows.starts), len(trains)), np.int32)
    for unit, times in enumerate(spikes):
        counts[:, unit] = windows.count(times)
    return AnnData(counts, obs=windows.as_obs(clock), var=units)


def _read_width(bin_width: Any) -> Times:
    width = None if isinstance(bin_width, str) else read_times(bin_width, "`bin_width`")
    if width is None or len(width) != 1 or width.are_dates:
        raise ValueError(
            f"`bin_width` must be one number, quantity or timedelta, not {bin_width!r}."
        )
    arguments.number("bin_width", width.values.item(), 0, ends="()")
    return width


def _whole_recording(
    trains: list[Train], spikes: list[Array], width: float, clock: Clock
) -> Windows:
    """Return each stretch of the recording as a trial."""
    stretches = coverage.recorded_stretches(trains, clock) or around_spikes(spikes, width, clock)
    return Windows(*stretches, pd.DataFrame(index=range(len(stretches[0]))))
