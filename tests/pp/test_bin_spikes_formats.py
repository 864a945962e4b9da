"""The objects of pynwb, pynapple, Neo and polars give the counts of their plain seconds."""

import datetime
from unittest.mock import patch

import anndata as ad
import neo
import numpy as np
import pandas as pd
import polars as pl
import pynwb
import pytest
import quantities as pq

from psne_sc.pp import bin_spikes

with patch("numba.core.config.DISABLE_JIT", True):  # pynapple would compile for several seconds.
    import pynapple as nap

# Whole milliseconds, so that many spikes lie on edges and integers give the right counts.
MS = [np.sort(np.random.default_rng(unit).choice(6000, 900, replace=False)) for unit in range(3)]
SECONDS = [times / 1000 for times in MS]
TRIALS_MS = np.array([[0, 700], [700, 1400], [2300, 3000], [5300, 6000]])
TRIALS = TRIALS_MS / 1000
SAMPLE = pq.CompoundUnit("1/30000*s")


def counted(windows, width=None):
    if width:
        windows = [(t, t + width) for a, b in windows for t in range(a, b - width + 1, width)]
    return [[int(((a <= times) & (times < b)).sum()) for times in MS] for a, b in windows]


def saved(adata, tmp_path):
    adata.write_h5ad(tmp_path / "spikes.h5ad")
    return ad.read_h5ad(tmp_path / "spikes.h5ad")


def neo_trains(units=(pq.ms,) * 3):
    return [
        neo.SpikeTrain((times * pq.ms).rescale(unit), t_stop=6 * pq.s, name=name, area="V1")
        for times, unit, name in zip(MS, units, "abc", strict=True)
    ]


def group(**options):
    trains = {4: nap.Ts(SECONDS[0]), 7: nap.Tsd(SECONDS[1], np.ones(900)), 9: nap.Ts(SECONDS[2])}
    return nap.TsGroup(trains, metadata={"area": list("xyz")}, **options)


def interval_set():
    with pytest.warns(UserWarning, match="microsecond"):  # It parts trials that touch.
        return nap.IntervalSet(*TRIALS.T, metadata={"side": list("lrlr")})


def nwb_file(observed=([[0.0, 6.0]],) * 3):
    start = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    file = pynwb.NWBFile("session", "id", start)
    probe = file.create_electrode_group("probe", "", "V1", file.create_device("device"))
    file.add_electrode(group=probe, location="V1")
    file.add_unit_column("quality", "")
    for unit, times in enumerate(SECONDS):
        extras = {"electrodes": [0], "electrode_group": probe, "quality": "good", "id": 10 + unit}
        file.add_unit(spike_times=times, obs_intervals=observed[unit], **extras)
    for start, stop in TRIALS:
        file.add_trial(start, stop, tags=["go"])
    return file


SPIKE_FORMS = {
    "plain": lambda: SECONDS,
    "neo in three units": lambda: neo_trains([pq.us, pq.min, SAMPLE]),
    "quantities": lambda: [times * pq.ms for times in MS],
    "lists of quantities": lambda: [list(times * pq.ms) for times in MS],
    "TsGroup": group,
    "Ts and Tsd": lambda: dict(group().items()),
    "NWB": lambda: nwb_file().units,
    "timedeltas": lambda: [pd.to_timedelta(times, "ms") for times in MS],
    "polars": lambda: pl.DataFrame({"spike_times": [times.tolist() for times in SECONDS]}),
}
TRIAL_FORMS = {
    "quantities": lambda: TRIALS * pq.s,
    "pairs in two units": lambda: [(a / 1000 * pq.s, b * pq.ms) for a, b in TRIALS_MS],
    "columns": lambda: {"start": TRIALS[:, 0] * pq.s, "stop": TRIALS_MS[:, 1] * pq.ms},
    "Epoch": lambda: neo.Epoch(TRIALS[:, 0] * pq.s, durations=700 * pq.ms),
    "IntervalSet": interval_set,
    "NWB": lambda: nwb_file().trials,
    "timedeltas": lambda: TRIALS_MS.astype("m8[ms]"),
    "IntervalIndex": lambda: pd.IntervalIndex.from_arrays(*TRIALS_MS.astype("m8[ms]").T),
    "polars": lambda: pl.DataFrame(
        dict(zip(["start_time", "stop_time"], TRIALS_MS.astype("m8[ms]").T, strict=True))
    ),
}


@pytest.mark.parametrize(
    ("spikes", "trials"),
    [(form, "quantities") for form in SPIKE_FORMS]
    + [("neo in three units", form) for form in TRIAL_FORMS],
)
def test_every_form_gives_the_same_counts_and_seconds(spikes, trials):
    spikes, trials = SPIKE_FORMS[spikes](), TRIAL_FORMS[trials]()
    whole = bin_spikes(spikes, trials=trials)
    assert whole.X.tolist() == counted(TRIALS_MS)
    np.testing.assert_allclose(whole.obs[["start_time", "stop_time"]], TRIALS)
    bins = bin_spikes(spikes, trials=trials, bin_width=10 * pq.ms)
    assert bins.X.tolist() == counted(TRIALS_MS, 10)
    assert set(bins.obs["duration"]) == {0.01}


@pytest.mark.parametrize(
    ("options", "unit", "expected"),
    [
        ({"trials": TRIALS}, "seconds", counted(TRIALS_MS)),
        ({"trials": TRIALS_MS, "bin_width": 100}, "0.001 s", counted(TRIALS_MS, 100)),
        ({"bin_width": 0.1}, "seconds", counted([(0, 6000)], 100)),
        ({"bin_width": 100}, "0.001 s", counted([(0, 6000)], 100)),
    ],
)
def test_plain_numbers_beside_milliseconds_are_never_read_silently(options, unit, expected):
    with pytest.warns(UserWarning, match=f"read as .*{unit}"):
        assert bin_spikes(neo_trains(), **options).X.tolist() == expected


def test_neo_names_and_limits(tmp_path):
    block = neo.Block()
    block.segments.append(neo.Segment())
    block.segments[0].spiketrains.extend([t.time_slice(1 * pq.s, 5 * pq.s) for t in neo_trains()])
    adata = saved(bin_spikes(block, bin_width=0.3 * pq.s), tmp_path)
    assert adata.X.tolist() == counted([(1000, 5000)], 300)
    assert adata.var["area"].to_dict() == dict.fromkeys("abc", "V1")
    epoch = neo.Epoch(
        [1, 4.5] * pq.s, [1, 1] * pq.s, ["go", "late"], array_annotations={"angle": [45, 90]}
    )
    block.segments[0].epochs.append(epoch)
    with pytest.warns(UserWarning, match="1 of 2 windows"):
        adata = bin_spikes(block.segments[0], trials=block.segments[0].epochs)
    assert adata.obs[["label", "angle"]].to_numpy().tolist() == [["go", 45]]
    assert bin_spikes(neo_trains()[0], bin_width=6 * pq.s).X.tolist() == [[900]]


def test_pynapple_metadata_and_time_support(tmp_path):
    adata = saved(bin_spikes(group(), trials=interval_set()), tmp_path)
    assert adata.var["area"].to_dict() == {"4": "x", "7": "y", "9": "z"}
    assert adata.obs["side"].tolist() == list("lrlr")
    assert bin_spikes(group(), bin_width=0.1).X.tolist() == counted([(0, 6000)], 100)

    paused = group(time_support=nap.IntervalSet([1, 4], [2.05, 5]))
    adata = bin_spikes(paused, bin_width=0.1)
    assert adata.X.tolist() == counted([(1000, 2000), (4000, 5000)], 100)
    assert adata.obs["trial"].tolist() == [0] * 10 + [1] * 10
    flat = paused.to_tsd()
    assert bin_spikes(flat, unit_ids=flat.values, bin_width=0.1).X.tolist() == adata.X.tolist()


def test_an_nwb_file_on_disk(tmp_path):
    with pynwb.NWBHDF5IO(tmp_path / "session.nwb", "w") as io:
        io.write(nwb_file())
    with pynwb.NWBHDF5IO(tmp_path / "session.nwb") as io:
        file = io.read()
        adata = saved(bin_spikes(file.units, trials=file.trials, bin_width=0.1), tmp_path)
    assert adata.X.tolist() == counted(TRIALS_MS, 100)
    assert adata.var.to_dict() == {"quality": dict.fromkeys(["10", "11", "12"], "good")}


@pytest.mark.parametrize("form", [lambda table: table, lambda table: table.to_dataframe()])
def test_unrecorded_windows_are_left_out(form):
    file = nwb_file([[[0.0, 6.0]], [[0.0, 1.0], [1.0, 2.5], [5.0, 6.0]], [[0.0, 6.0]]])
    with pytest.warns(UserWarning, match=r"1 of 4 windows.*: '11' \(1\)\.$"):
        adata = bin_spikes(form(file.units), trials=form(file.trials))
    assert adata.obs_names.tolist() == ["0", "1", "3"]
    assert adata.X.tolist() == counted(TRIALS_MS[[0, 1, 3]])
    with pytest.warns(UserWarning, match="5 of 12 windows"):
        adata = bin_spikes(form(file.units), bin_width=0.5)
    assert adata.X.tolist() == counted([(0, 2500), (5000, 6000)], 500)


@pytest.mark.parametrize(
    ("spikes", "options", "message"),
    [
        (lambda: group().to_tsd(), {"bin_width": 1}, "unit_ids"),
        (lambda: SECONDS[0] * pq.s, {"bin_width": 1}, "unit_ids"),
        (lambda: [neo_trains()] * 2, {"bin_width": 1}, "for each trial"),
        (neo_trains, {"trials": [neo.Epoch([0, 1] * pq.s, 1 * pq.s)] * 2}, "2 sets"),
        (neo_trains, {"bin_width": 10 * pq.Hz}, "unit of time, not Hz"),
        (neo_trains, {"trials": [(0, 1 * pq.s), (1 * pq.s, 2 * pq.s)]}, "all with a unit"),
        (neo_trains, {"trials": neo.Event([1, 2] * pq.s)}, "pairs"),
        (neo_trains, {"trials": [[7, 8]] * pq.s}, "1 of 1 windows"),
    ],
)
def test_mistakes(spikes, options, message):
    with pytest.raises(ValueError, match=message):
        bin_spikes(spikes(), **options)


def test_a_whole_file_is_refused():
    with pytest.raises(TypeError, match=r"nwb\.units"):
        bin_spikes(nwb_file(), bin_width=1)
