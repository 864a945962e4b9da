import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex

import psne_sc

LENGTHS = [5, 6, 7, 9, 5, 5, 5, 5]
RED, BLUE = "#ff0000", "#0000ff"


def place(trial, step):
    return [step, trial + (step if trial < 4 else -step), 10 - step]


@pytest.fixture
def bins():
    """Four trials to the left and four to the right, in shuffled rows."""
    steps = [(trial, step) for trial, n in enumerate(LENGTHS) for step in range(n)]
    steps = np.random.default_rng(0).permutation(steps)
    obs = pd.DataFrame(steps, [f"b{i}" for i in range(len(steps))], ["trial", "bin"])
    obs["side"] = pd.Categorical(np.where(obs["trial"] < 4, "left", "right"))
    obs["clock"] = 1.7e9 + 3.37 * obs["trial"] + 0.1 * obs["bin"]
    adata = ad.AnnData(obs=obs, obsm={"X_psne": np.array([place(*s) for s in steps], float)})
    adata.uns["side_colors"] = [RED, BLUE]
    return adata


def draw(adata, **options):
    return psne_sc.pl.psne(adata, show=False, **options)


def trial_lines(ax):
    """Each line as its points and its colour, ordered by where it starts."""
    lines = ax.collections[-1]
    points = [segment.tolist() for segment in lines.get_segments()]
    colours = np.resize([to_hex(colour) for colour in lines.get_colors()], len(points))
    return sorted(zip(points, colours, strict=True))


def assert_means(ax):
    left, right = (line.get_xydata() for line in ax.lines)
    # Trials 0 and 1 end early, and trial 3 is not followed on its own.
    expected = [[0, 1.5], [1, 2.5], [2, 3.5], [3, 4.5], [4, 5.5], [5, 7], [6, 8.5]]
    np.testing.assert_allclose(left, expected, atol=1e-4)
    np.testing.assert_allclose(right, [[step, 5.5 - step] for step in range(5)], atol=1e-4)


@pytest.mark.parametrize("time_key", ["clock", "nanoseconds", "date", "stage"])
def test_trials_and_means_on_any_kind_of_time(bins, time_key):
    ticks = 1000 * bins.obs["trial"] + bins.obs["bin"]
    bins.obs["nanoseconds"] = 1_700_000_000_000_000_000 + ticks
    bins.obs["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(ticks, "ms")
    bins.obs["stage"] = pd.Categorical.from_codes(bins.obs["bin"], list("zyxwvutsr"), ordered=True)
    ax = draw(bins, color="side", paths="trial", mean_paths="side", time_key=time_key)
    assert trial_lines(ax) == [
        ([place(trial, step)[:2] for step in range(n)], RED if trial < 4 else BLUE)
        for trial, n in enumerate(LENGTHS)
    ]
    assert_means(ax)
    assert [to_hex(line.get_color()) for line in ax.lines] == [RED, BLUE]
    assert not ax.texts


def test_the_maps_smoothing_gives_the_defaults_in_a_lazy_file(bins, tmp_path):
    params = {"smooth_over": "clock", "smooth_within": "trial"}
    bins.uns["psne"] = {"format_version": 1, "basis": "X_psne", "params": params}
    bins.write_h5ad(tmp_path / "bins.h5ad")
    lazy = ad.experimental.read_lazy(tmp_path / "bins.h5ad")
    ax = draw(lazy, mean_paths="side")
    assert_means(ax)
    assert len(ax.collections) == 1
    assert [text.get_text() for text in ax.texts] == ["left", "right"]
    assert len(trial_lines(draw(lazy, color="side", paths=True))) == 8


@pytest.mark.parametrize("later", [100, 0.03], ids=["one clock", "a clock each"])
def test_trials_that_are_numbered_anew_in_each_session(bins, later):
    bins = bins[np.argsort(bins.obs["clock"].to_numpy())].copy()
    expected = trial_lines(draw(bins, paths="trial", time_key="clock"))
    bins.obs["session"], bins.obs["trial"] = np.divmod(bins.obs["trial"], 4)
    bins.obs["clock"] += (later - 4 * 3.37) * bins.obs["session"]
    del bins.obs["side"]
    other = bins.copy()
    other.obs["run"] = other.obs["bin"] > 2  # An epoch of each trial.
    other.obs["visit"] = other.obs.pop("session")
    with pytest.warns(UserWarning, match=r"paths=\['visit', 'trial'\]"):
        draw(other, paths="trial", time_key="clock")
    with pytest.warns(UserWarning, match=r"paths=\['session', 'trial'\]"):
        draw(bins, paths="trial", time_key="clock")
    assert trial_lines(draw(bins, paths=["session", "trial"], time_key="clock")) == expected
    for params in (
        {"smooth_within": np.array(["session", "trial"], object)},
        {"smooth_within": "trial", "batch_key": "session"},
    ):
        params["smooth_over"] = ["clock"]
        bins.uns["psne"] = {"format_version": 1, "basis": "X_psne", "params": params}
        assert trial_lines(draw(bins, paths=True)) == expected


def test_equal_times_are_averaged_where_trials_are_not_named(bins):
    bins.obs["since"] = bins.obs["clock"] - 1.7e9 - 3.37 * bins.obs["trial"]  # Not exactly equal.
    bins.obs["is_odd"] = bins.obs["trial"] % 2
    assert_means(draw(bins, mean_paths="side", time_key="since"))
    ax = draw(bins[bins.obs["trial"] != 7], mean_paths=["side", "is_odd"], time_key="since")
    assert [text.get_text() for text in ax.texts] == ["left_0", "left_1", "right_0", "right_1"]
    assert [line.get_xydata()[0].tolist() for line in ax.lines] == [[0, 1], [0, 2], [0, 5], [0, 5]]


def test_trials_timed_from_a_cue_stay_aligned_on_it(bins):
    late = bins[(bins.obs["trial"] != 4) | (bins.obs["bin"] >= 2)].copy()
    right = draw(late, paths="trial", mean_paths="side", time_key="bin").lines[1]
    np.testing.assert_allclose(right.get_xydata(), [[0, 6], [1, 5], [2, 3.5], [3, 2.5], [4, 1.5]])


def test_one_recording_is_one_path_cut_by_colour_and_mask(bins):
    one = bins[bins.obs["trial"] == 0].copy()
    one.obs["late"], one.uns["late_colors"] = one.obs["bin"] >= 2, [RED, BLUE]
    assert trial_lines(draw(one, color="late", paths=True, time_key="clock")) == [
        ([[0, 0], [1, 1], [2, 2]], RED),
        ([[2, 2], [3, 3], [4, 4]], BLUE),
    ]
    ax = draw(one, color="clock", paths=True, time_key="clock", mask_obs=one.obs["bin"] != 2)
    assert [points for points, _ in trial_lines(ax)] == [[[0, 0], [1, 1]], [[3, 3], [4, 4]]]


def test_groups_and_samples_without_a_trial_are_left_out(bins):
    bins.obs["trial"] = bins.obs["trial"].where(bins.obs["trial"] != 7)
    ax = draw(bins, color="side", groups="right", paths="trial", mean_paths="side", time_key="bin")
    assert [colour for _, colour in trial_lines(ax)] == [BLUE] * 3
    assert [line.get_xydata()[0].tolist() for line in ax.lines] == [[0, 5]]
    ax = draw(bins, mask_obs=bins.obs["trial"] < 2, mean_paths="side", time_key="bin")
    assert [line.get_xydata()[0].tolist() for line in ax.lines] == [[0, 0.5]]


def test_each_panel_has_its_own_colours_and_dimensions(bins):
    options = {"paths": "trial", "mean_paths": "side", "time_key": "bin"}
    panels = draw(bins, color=["side", "clock"], components=["1,2", "3,1"], **options)
    assert [ax.lines[0].get_xydata()[0].tolist() for ax in panels] == [[0, 1.5], [10, 0]] * 2
    assert [trial_lines(ax)[0][0][0] for ax in panels] == [[0, 0], [10, 0]] * 2
    assert [to_hex(ax.lines[0].get_color()) for ax in panels] == [RED, RED, "#000000", "#000000"]
    cube = draw(bins, projection="3d", **options)
    cube.figure.canvas.draw()
    expected = [[step, 5.5 - step, 10 - step] for step in range(5)]
    np.testing.assert_allclose(np.transpose(cube.lines[1].get_data_3d()), expected)
    assert sorted(map(len, cube.collections[-1].get_segments())) == sorted(LENGTHS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": "trial"}, "time_key="),
        ({"time_key": "bin"}, "`paths` or `mean_paths`"),
        ({"paths": "absent", "time_key": "bin"}, "`paths='absent'` is not in"),
        ({"paths": "trial", "time_key": "side"}, "must hold numbers"),
        ({"paths": "trial", "time_key": "patchy"}, "missing or infinite for 8 samples"),
        ({"paths": "side", "time_key": "bin"}, "value of its own for every trial"),
        ({"mean_paths": "side", "time_key": "clock"}, "nothing to average"),
    ],
)
def test_mistakes_are_refused_before_anything_is_drawn(bins, options, message):
    bins.obs["patchy"] = bins.obs["clock"].where(bins.obs["bin"] != 1)
    with pytest.raises(ValueError, match=message):
        draw(bins, **options)
    assert not plt.get_fignums()
