"""`smooth_over`: better maps where neighbours tell of a sample, and no threads elsewhere."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import apart, as_adata, clustered, embed, map_neighbors, purity, recording, snapshot
from sklearn.neighbors import KNeighborsRegressor

import psne_sc

pytestmark = pytest.mark.filterwarnings("ignore:.*have no counts")
QUICK = {"smooth_over": "time", "max_iter": 20}


@pytest.fixture(scope="module")
def smoothed():
    return psne_sc.tl.psne(recording(), smooth_over="time", copy=True)


def decoding(points, angle):
    """How well the first half of the rows gives the angle in the second."""
    truth, half = np.column_stack([np.cos(angle), np.sin(angle)]), len(points) // 2
    return (
        KNeighborsRegressor(15).fit(points[:half], truth[:half]).score(points[half:], truth[half:])
    )


def factors(adata, **options):
    return psne_sc.tl.psne(adata, copy=True, **QUICK | options).obsm["psne_factors"]


def test_a_ring_closes_and_is_read_better(smoothed):
    points, angle = smoothed.obsm["X_psne"], smoothed.obs["angle"].to_numpy()
    assert decoding(points, angle) > max(0.9, decoding(embed(recording()), angle) + 0.15)
    assert apart(points) < 0.02
    sectors = (angle % (2 * np.pi) / (2 * np.pi) * 12).astype(int)
    centres = pd.DataFrame(points).groupby(sectors).median().to_numpy()
    steps = np.linalg.norm(centres - np.roll(centres, 1, axis=0), axis=1)
    assert steps.max() < 2 * np.median(steps)


def test_the_width_is_recorded_and_repeats_the_map(smoothed):
    width = smoothed.uns["psne"]["params"]["smooth_width"]
    assert 0.2 < width < 1.5
    again = embed(recording(), smooth_over="time", smooth_width=width)
    np.testing.assert_array_equal(again, smoothed.obsm["X_psne"])


def test_any_order_unit_offset_and_gaps(smoothed):
    adata = recording()
    adata.obs["time"] = 1.7e12 + 1000 * adata.obs["time"]
    rows = np.random.default_rng(0).permutation(2000)[:1700]
    mixed = psne_sc.tl.psne(adata[rows], smooth_over="time", copy=True)[np.argsort(rows)]
    width = smoothed.uns["psne"]["params"]["smooth_width"]
    assert mixed.uns["psne"]["params"]["smooth_width"] == pytest.approx(1000 * width, rel=0.3)
    assert decoding(mixed.obsm["X_psne"], mixed.obs["angle"]) > 0.88


@pytest.mark.parametrize("width", [None, 0.5, 5])
@pytest.mark.parametrize("kind", ["noise", "shuffled"])
def test_nothing_is_pooled_if_neighbours_tell_nothing(kind, width):
    adata, rng = recording(), np.random.default_rng(0)
    if kind == "noise":
        adata.X = rng.poisson(0.3, adata.shape).astype(np.float32)
    else:
        adata.obs["time"] = rng.permutation(adata.obs["time"].to_numpy())
    with pytest.warns(UserWarning, match="no better than chance"):
        points = embed(adata, smooth_width=width, **QUICK)
    np.testing.assert_array_equal(points, embed(adata, max_iter=20))


def test_shared_noise_draws_no_threads_inside_a_state():
    times = np.arange(2400)
    adata = clustered(2400, genes=30, depth=6, types=2, labels=times // 600 % 2)
    adata.obs["time"] = times
    points = embed(adata, smooth_over="time", smooth_width=4)
    assert purity(points, adata.obs["label"]) > 0.97
    assert (np.abs(map_neighbors(points) - times[:, None]) < 12).mean() < 0.15


@pytest.mark.parametrize("option", ["smooth_within", "batch_key"])
def test_groups_never_mix(option):
    both = ad.concat([recording(1000), recording(1000, seed=1)], label="day", index_unique="-")
    with pytest.warns(UserWarning, match="smooth_within"):
        factors(both)
    parted = psne_sc.tl.psne(both, smooth_width=0.4, copy=True, **QUICK, **{option: "day"})
    both.obs["time"] += 1024 * both.obs["day"].cat.codes.astype(float)
    found = parted.obsm.get("psne_factors_uncorrected", parted.obsm["psne_factors"])
    expected = factors(both, smooth_width=0.4)
    signs = np.sign((found * expected).sum(axis=0))  # A factor's sign is arbitrary.
    np.testing.assert_allclose(found * signs, expected, atol=0.1)


def test_layers_of_a_tissue():
    places = np.random.default_rng(0).random((1500, 2))
    adata = clustered(1500, depth=3, types=3, labels=3 * places[:, 0])
    adata.obsm["spatial"] = places
    assert purity(embed(adata), adata.obs["label"]) < 0.7
    assert purity(embed(adata, smooth_over="spatial"), adata.obs["label"]) > 0.88


def test_files_dask_and_the_estimator_agree(tmp_path):
    adata = recording()
    expected = embed(adata, **QUICK)
    adata.write_h5ad(tmp_path / "bins.h5ad")
    lazy = ad.AnnData(da.from_array(adata.X, (300, -1)), adata.obs)
    for held in (ad.read_h5ad(tmp_path / "bins.h5ad", backed="r"), lazy):
        psne_sc.tl.psne(held, **QUICK)
        np.testing.assert_array_equal(held.obsm["X_psne"], expected)
    estimator = psne_sc.PSNE(max_iter=20).fit(adata.X, smooth_over=adata.obs["time"])
    np.testing.assert_array_equal(estimator.embedding_, expected)
    with pytest.raises(ValueError, match="smooth_over"):
        estimator.transform(adata.X)


def test_the_graph_and_scores_are_smoothed_too(smoothed):
    adata = smoothed.copy()
    psne_sc.pp.neighbors(adata, smooth_over="time")
    edges, angle = adata.obsp["distances"].tocoo(), adata.obs["angle"].to_numpy()
    assert np.cos(angle[edges.row] - angle[edges.col]).mean() > 0.88
    assert np.abs(edges.row - edges.col).min() > 3
    psne_sc.tl.score(adata)
    expected = adata.obs["psne_score"].copy()
    del adata.obsm["psne_factors"], adata.uns["neighbors"]
    psne_sc.tl.score(adata)
    pd.testing.assert_series_equal(adata.obs["psne_score"], expected)


def test_a_new_recording_is_treated_alike(smoothed):
    new = recording(seed=1)
    psne_sc.tl.ingest(new, smoothed)
    both = ad.concat([smoothed, new], index_unique="-")
    assert decoding(both.obsm["X_psne"], both.obs["angle"]) > 0.88
    with pytest.raises(KeyError, match="smooth_over"):
        psne_sc.tl.ingest(as_adata(new.X), smoothed)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (np.r_[np.nan, 1:240], {}, "missing or infinite"),
        (np.arange(240).astype(str), {}, "must hold numbers"),
        (np.arange(240), {"smooth_width": -1}, "smooth_width"),
        (np.arange(240), {"smooth_over": None, "smooth_width": 2}, "needs `smooth_over`"),
        (np.arange(240), {"smooth_over": "tiem"}, "tiem"),
        (np.arange(240), {"flavor": "counts"}, "does not apply"),
    ],
    ids=range(6),
)
def test_bad_coordinates(adata, no_work, times, options, message):
    adata.obs["time"] = times
    before = snapshot(adata)
    with pytest.raises((ValueError, KeyError), match=message):
        psne_sc.tl.psne(adata, **QUICK | options)
    assert snapshot(adata) == before
