import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, sheet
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


def test_a_wrong_basis_lists_the_right_ones(mapped):
    with pytest.raises(KeyError, match="'X_psne'"):
        psne_sc.tl.score(mapped, basis="umap")
