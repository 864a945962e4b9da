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
        ([[], []], {"bin_width": 1}, "no spikes"),
        (pd.DataFrame({"times": [[1]]}), {"bin_width": 1}, "spike_times"),
    ],
)
def test_mistakes(times, options, message):
    with pytest.raises(ValueError, match=message):
        bin_spikes(times, **options)
