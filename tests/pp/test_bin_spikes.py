import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psne_sc.pp import bin_spikes

TRAINS = [[2.5, 0.0, 1.0, 1.0], [], [3.0, 0.5]]
WINDOWS = [(0, 1), (1, 3), (0.5, 2.75)]
EXPECTED = [[1, 0, 1], [3, 0, 0], [3, 0, 1]]


@given(
    st.lists(st.lists(st.integers(-20, 20), max_size=12), min_size=1, max_size=4),
    st.lists(st.tuples(st.integers(-20, 20), st.integers(1, 20)), min_size=1, max_size=5),
)
def test_windows_are_half_open(trains, windows):
    windows = [(start, start + length) for start, length in windows]
    expected = [[sum(a <= t < b for t in train) for train in trains] for a, b in windows]
    assert bin_spikes(trains, trials=windows).X.tolist() == expected


def test_flat_times_as_sorters_write_them():
    times = np.array([[250], [300], [0], [100], [50], [100]], np.uint64)
    ids = np.array([7, 12, 7, 7, 12, 7], np.int32)
    adata = bin_spikes(times, unit_ids=ids, trials=100 * np.array(WINDOWS))
    assert adata.var_names.tolist() == ["7", "12"]
    assert adata.X.tolist() == np.array(EXPECTED)[:, [0, 2]].tolist()
    with_silent = pd.Categorical(ids, categories=[7, 9, 12])
    assert (
        bin_spikes(times, unit_ids=with_silent, trials=100 * np.array(WINDOWS)).X.tolist()
        == EXPECTED
    )


def test_nwb_tables_are_kept_and_can_be_saved(tmp_path):
    units = pd.DataFrame(
        {"spike_times": map(np.array, TRAINS), "quality": list("aba"), "waveform": [[1, 2]] * 3},
        index=pd.Index([10, 11, 12], name="id"),
    )
    trials = pd.DataFrame(WINDOWS, columns=["start_time", "stop_time"])
    trials = trials.assign(angle=[0, 90, 0], tags=[["a"], [], ["b"]])
    before = trials.copy()
    adata = bin_spikes(units, trials=trials)
    assert adata.X.tolist() == EXPECTED
    assert adata.var.to_dict() == {"quality": {"10": "a", "11": "b", "12": "a"}}
    assert adata.obs["angle"].tolist() == [0, 90, 0]
    assert adata.obs["duration"].tolist() == [1, 2, 2.25]
    adata.write_h5ad(tmp_path / "spikes.h5ad")
    pd.testing.assert_frame_equal(trials, before)


def test_bins_cover_the_recording():
    adata = bin_spikes(dict(zip("xyz", TRAINS, strict=True)), bin_width=1)
    assert adata.to_df().to_dict("list") == {"x": [1, 2, 1, 0], "y": [0] * 4, "z": [1, 0, 0, 1]}
    assert bin_spikes([[-1.5, 0.2]], bin_width=1).obs["start_time"].tolist() == [-2, -1, 0]


@pytest.mark.parametrize("rate", [10, 1000, 30000])
def test_a_spike_on_a_computed_edge_opens_its_bin(rate):
    assert bin_spikes([np.arange(3000) / rate], bin_width=1 / rate).X.ravel().tolist() == [1] * 3000


def test_bins_within_trials():
    trials = pd.DataFrame({"start_time": [0, 2], "stop_time": [1.2, 3], "side": ["l", "r"]})
    adata = bin_spikes(TRAINS, trials=trials, bin_width=0.5)
    assert adata.X.tolist() == [[1, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 0]]
    assert adata.obs[["trial", "bin", "side"]].to_numpy().tolist() == [
        [0, 0, "l"], [0, 1, "l"], [1, 0, "r"], [1, 1, "r"],
    ]  # fmt: skip


@pytest.mark.parametrize("offset", [0, -77.7, 12345.678, 1.7e9, 1.7e9 + 0.123])
@pytest.mark.parametrize("width", [0.001, 0.02, 0.1])
def test_edges_are_exact_at_any_offset(offset, width):
    starts = offset + 37.3 * np.arange(40)
    on_edges = (starts[:, None] + width * np.arange(30)).ravel()
    trials = np.column_stack([starts, starts + 30 * width])
    adata = bin_spikes([on_edges, on_edges - 2e-6], trials=trials, bin_width=width)
    assert adata.X.T.tolist() == [[1] * 1200, ([1] * 29 + [0]) * 40]


CLOCKS = {
    "int64": lambda ticks: 1_700_000_000_000_000_001 + ticks,
    "uint64": lambda ticks: (2**62 + 1 + ticks).astype(np.uint64),
    "int32": lambda ticks: (2**31 - 1 - 3 * 10**8 + ticks).astype(np.int32),
    "timedelta": lambda ticks: (10**17 + ticks).astype("m8[ns]"),
    "datetime": lambda ticks: np.datetime64("2024-03-01T12:00:00.000000001") + ticks,
    "zoned": lambda ticks: pd.to_datetime(17 * 10**17 + ticks, utc=True).tz_convert("Asia/Tokyo"),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_whole_ticks_are_told_apart_at_any_offset(clock, tmp_path):
    at, step = CLOCKS[clock], 10**8
    width = step if "int" in clock else pd.Timedelta(step)
    spikes = at(np.array([-1, 0, step - 1, step, step + 1, 3 * step - 1, 3 * step]))
    trials = pd.DataFrame({"start_time": at(np.array([0])), "stop_time": at(np.array([3 * step]))})
    trials["cue"] = trials["start_time"]
    assert bin_spikes([spikes], trials=trials).X.tolist() == [[5]]
    adata = bin_spikes([spikes], trials=trials, bin_width=width)
    assert adata.X.ravel().tolist() == [2, 2, 1]
    apart = np.diff(adata.obs["start_time"])
    np.testing.assert_allclose(apart, step if "int" in clock else 0.1, rtol=1e-5)
    adata.write_h5ad(tmp_path / "spikes.h5ad")


@pytest.mark.parametrize(
    ("spikes", "width"),
    [
        (1.7e9 + np.array([0.1, 0.15, 0.3, 0.4]), 0.1),
        (17 * 10**17 + np.array([100, 199, 300, 400]), 100),
        (np.datetime64(1_700_000_000, "s") + np.array([100, 199, 300, 400], "m8[ms]"), 0.1),
    ],
)
def test_a_recording_far_from_zero_starts_at_its_first_spike(spikes, width):
    assert bin_spikes([spikes], bin_width=width).X.ravel().tolist() == [2, 0, 1, 1]


@pytest.mark.parametrize("narrow", ["spikes", "trials", "width", "spikes trials width"])
def test_float32_is_read_as_the_number_it_stands_for(narrow):
    given = {"spikes": np.arange(7, 9007) / 10, "trials": [(0.7, 900.7)], "width": 0.1}
    spikes, trials, width = (np.float32(v) if k in narrow else v for k, v in given.items())
    assert bin_spikes([spikes], trials=trials).X.tolist() == [[9000]]
    assert bin_spikes([spikes], trials=trials, bin_width=width).X.ravel().tolist() == [1] * 9000


def test_times_that_cannot_be_right_get_a_warning():
    with pytest.warns(UserWarning, match="float32 only to the nearest 128"):
        bin_spikes([np.float32([1.7e9, 1.7e9 + 500])], bin_width=1)
    samples, seconds = 3000 * np.arange(200), [(t, t + 1) for t in range(20)]
    with pytest.warns(UserWarning, match="sampling rate"):
        bin_spikes([samples], trials=seconds)
    with pytest.warns(UserWarning, match="one clock"):
        bin_spikes([1.7e9 + samples / 30000], trials=seconds)
    with pytest.warns(UserWarning, match="read as seconds"):
        bin_spikes([samples], bin_width=pd.Timedelta("1h"))


def test_series_are_matched_by_their_index():
    spikes = pd.DataFrame({"time": [2.5, 0.5, 1.5, 0.6], "unit": list("abab")})
    adata = bin_spikes(spikes["time"].sort_values(), unit_ids=spikes["unit"], bin_width=1)
    assert adata.to_df().to_dict("list") == {"a": [0, 1, 1], "b": [2, 0, 0]}


def test_trials_as_zipped_edges_records_or_named_pairs():
    named = pd.Series(WINDOWS, list("abc"))
    records = [{"stop_time": stop, "start_time": start} for start, stop in WINDOWS]
    for trials in (iter(WINDOWS), records, named):
        assert bin_spikes(TRAINS, trials=trials).X.tolist() == EXPECTED
    assert bin_spikes(TRAINS, trials=named).obs_names.tolist() == list("abc")


def test_padded_and_matlab_arrays():
    padded = np.ma.masked_equal([[*train, 0.7, 0.7, 0.7, 0.7][:4] for train in TRAINS], 0.7)
    cells = np.empty((3, 1), object)
    for row, train in enumerate(TRAINS):
        cells[row, 0] = np.reshape(train, (-1, 1))
    for trains in (padded, cells, cells.T):
        assert bin_spikes(trains, trials=WINDOWS).X.tolist() == EXPECTED


def test_own_columns_are_kept_beside_ours(tmp_path):
    block = pd.DataFrame({"start_time": [0], "stop_time": 1, "duration": 9, "bin": "x", "trial": 1})
    trials = pd.concat([block, block.assign(start_time=2, stop_time=4)])
    whole = bin_spikes(TRAINS, trials=trials).obs
    assert whole[["duration", "original_duration"]].to_numpy().tolist() == [[1, 9], [2, 9]]
    bins = bin_spikes(TRAINS, trials=trials, bin_width=1)
    assert bins.obs.drop(columns=["start_time", "stop_time"]).to_dict("list") == {
        "trial": [0, 1, 1], "bin": [0, 0, 1], "duration": [1, 1, 1],
        "original_trial": [1] * 3, "original_bin": ["x"] * 3, "original_duration": [9] * 3,
    }  # fmt: skip
    named = bin_spikes(TRAINS, trials=trials.assign(trial=[5, 8]), bin_width=1)
    assert named.obs["trial"].tolist() == [5, 8, 8]
    nested = trials.assign(block=["a", "b"]).set_index(["block", "trial"])
    bin_spikes(TRAINS, trials=nested, bin_width=1).write_h5ad(tmp_path / "spikes.h5ad")


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (TRAINS, {}, "Give `trials`"),
        (TRAINS, {"bin_width": 0}, "greater than 0"),
        (TRAINS, {"bin_width": 1e-12}, "unit of the spike times"),
        (TRAINS, {"trials": [(2, 1)]}, "row 0"),
        (TRAINS, {"trials": [(0, np.nan)]}, "stop_time"),
        (TRAINS, {"trials": [0, 1, 2]}, "pairs"),
        (TRAINS, {"trials": pd.DataFrame({"begin": [0]})}, "'begin'"),
        ([[0], [np.nan]], {"bin_width": 1}, "unit '1'"),
        ([0.1, 0.2], {"bin_width": 1}, "unit_ids"),
        ([0.1, 0.2], {"bin_width": 1, "unit_ids": [1]}, "each of the 2 spikes"),
        (np.array([[10], [20]], np.uint64), {"bin_width": 1}, "unit_ids"),
        (pd.DataFrame({"spike_times": [0.1, 0.2]}), {"bin_width": 1}, "unit_ids"),
        (np.arange(200).reshape(100, 2), {"bin_width": 1}, "unit_ids"),
        (np.arange(100)[:, None].tolist(), {"bin_width": 1}, "unit_ids"),
        (TRAINS, {"trials": {"start": 0, "stop": [1, 2]}}, "1 starts, but 2 stops"),
        (np.ones((2, 5), bool), {"bin_width": 1}, "array of numbers"),
        ([np.array([1], "M8[s]")], {"trials": WINDOWS}, "mix dates and elapsed times"),
        ([np.array([1, "NaT"], "m8[s]")], {"bin_width": 1}, "entry 1 is NaT"),
        (TRAINS, {"bin_width": "100ms"}, "one number"),
        (TRAINS, {"bin_width": [1, 2]}, "one number"),
        ([[], []], {"bin_width": 1}, "no spikes"),
        (pd.DataFrame({"times": [[1]]}), {"bin_width": 1}, "spike_times"),
    ],
)
def test_mistakes(times, options, message):
    with pytest.raises(ValueError, match=message):
        bin_spikes(times, **options)


def test_clusters_that_are_numbered_anew_on_each_probe():
    spikes = pd.DataFrame({"probe": list("baab"), "cluster": [1, 10, 2, 1], "time": [0.5] * 4})
    for ids in ([spikes["probe"], spikes["cluster"]], spikes[["probe", "cluster"]][::-1]):
        adata = bin_spikes(spikes["time"], unit_ids=ids, trials=[(0, 1)])
        assert adata.to_df().iloc[0].to_dict() == {"a_2": 1, "a_10": 1, "b_1": 2}
