import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, clustered, sheet
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import psne_sc
from psne_sc._core.graph.agreement import agreement
from psne_sc._core.graph.divergence import RateDivergence


def test_matches_the_definition(workers):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(400, 3))
    points = truth[:, :2] + 0.3 * rng.normal(size=(400, 2))
    squares, ones = (truth**2).sum(axis=1), np.ones(400)
    euclidean = RateDivergence(np.c_[-2 * truth, ones, squares], np.c_[truth, squares, ones])
    near = np.argsort(cdist(truth, truth))[:, 1:41]
    on_map = np.argsort(cdist(points, points))[:, 1:11]
    expected = [np.isin(found, wanted).mean() for found, wanted in zip(on_map, near, strict=True)]
    np.testing.assert_allclose(agreement(euclidean, points, 10, rng, workers), expected)


def test_misplaced_cells_are_flagged_on_any_map():
    counts, places = sheet(1500)
    adata = as_adata(counts)
    moved = np.arange(1500) < 50
    places[moved] = (places[moved] + 0.5) % 1
    adata.obsm["X_other"] = places
    psne_sc.tl.score(adata, basis="other")
    assert roc_auc_score(~moved, adata.obs["other_score"]) > 0.98
    assert adata.obs["other_score"][moved].mean() < 0.05
    assert list(adata.obsm) == ["X_other"]


def test_the_maps_own_rates_outlive_a_log_transform(mapped):
    expected = psne_sc.tl.score(mapped, copy=True).obs["psne_score"]
    mapped.layers["counts"] = mapped.X.copy()
    sc.pp.log1p(mapped)
    for options in ({}, {"layer": "counts"}):
        psne_sc.tl.score(mapped, basis="X_psne", **options)
        np.testing.assert_array_equal(mapped.obs["psne_score"], expected)
    assert expected.mean() > 0.8


def scored(adata, **options):
    return psne_sc.tl.score(adata, copy=True, **options).obs["psne_score"].to_numpy()


@pytest.mark.parametrize("flavor", ["counts", "paper"])
@pytest.mark.parametrize(
    "options",
    [{"layer": "counts"}, {"use_raw": True}, {"layer": "counts", "mask_var": np.arange(120) < 40}],
    ids=range(3),
)
def test_a_map_without_rates_is_scored_on_its_own_counts(adata, flavor, options):
    adata.layers["counts"], adata.raw = adata.X.copy(), adata.copy()
    adata.X = clustered(seed=1, types=1).X
    psne_sc.pp.neighbors(adata)  # Of other counts, so its rates must not be taken.
    psne_sc.tl.psne(adata, flavor=flavor, max_iter=40, **options)
    alone = ad.AnnData(adata.layers["counts"], obsm={"X_psne": adata.obsm["X_psne"]})
    mask = options.get("mask_var")
    adata.var["highly_variable"] = np.arange(120) > 100  # Set since, so not the map's.
    for more in ({}, {"n_factors": 3}):
        np.testing.assert_array_equal(scored(adata, **more), scored(alone, mask_var=mask, **more))


@pytest.mark.filterwarnings("ignore:The batches of")
def test_a_refit_takes_the_maps_columns_or_says_that_they_are_gone(adata):
    adata.obs["size"], adata.layers["counts"] = np.linspace(1, 2, 240), adata.X
    psne_sc.tl.psne(adata, layer="counts", size_factors="size", batch_key="label", max_iter=40)
    expected = scored(adata)
    del adata.obsm["psne_factors"]
    np.testing.assert_array_equal(scored(adata), expected)
    del adata.layers["counts"]
    with pytest.warns(UserWarning, match="which is gone"):
        np.testing.assert_array_equal(scored(adata), expected)
    del adata.obs["label"]
    with pytest.warns(UserWarning, match="gone"), pytest.warns(UserWarning, match="batch_key="):
        assert not np.array_equal(scored(adata), expected)


def test_placed_cells_are_scored_on_the_counts_that_placed_them(mapped):
    new = clustered()
    expected = scored(psne_sc.tl.ingest(new, mapped, copy=True))
    new.layers["mine"], new.X = new.X, clustered(seed=1).X
    psne_sc.tl.ingest(new, mapped, layer="mine")
    np.testing.assert_array_equal(scored(new), expected)


def test_a_score_is_a_share_of_n_neighbors(mapped):
    mapped.obsm["X_psne"] = np.random.default_rng(0).normal(size=(240, 2))
    assert set(scored(mapped, n_neighbors=2)) - {1} == {0, 0.5}


def test_a_wrong_basis_lists_the_right_ones(mapped):
    with pytest.raises(KeyError, match="'X_psne'"):
        psne_sc.tl.score(mapped, basis="umap")
