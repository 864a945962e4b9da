"""What the three calls that hold features out have in common."""

import anndata as ad
import mudata as md
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from clusterings import cut, population, types
from helpers import as_adata, snapshot
from paired import cite, writes_h5mu
from scipy import sparse
from scipy.ndimage import convolve1d

import psne_sc


def check(adata, **options):
    psne_sc.tl.check_clusters(adata, "cluster", **options)
    return adata.uns["cluster_check"]["borders"]


def markers(adata, **options):
    psne_sc.tl.markers(adata, "cluster", pvals=True, **options)
    return sc.get.rank_genes_groups_df(ad.AnnData(uns=dict(adata.uns)), None)


def compare(adata, **options):
    return psne_sc.tl.compare(adata, methods={"umap": None}, **options)


@pytest.mark.parametrize("call", [check, markers, compare])
def test_sliding_windows_are_refused(call):
    counts = np.random.default_rng(0).poisson(1.0, (300, 40))
    adata = cut(as_adata(convolve1d(counts, np.ones(5), axis=0).astype(np.float32)), 3)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=r"Cannot tell.* overlapping windows"):
        call(adata)
    assert snapshot(adata) == before
    assert len(call(adata, check_values=False))


def test_binary_counts_in_the_order_of_their_types_are_not_taken_for_smoothed():
    rng, labels = np.random.default_rng(0), np.arange(300) // 100
    chances = rng.choice([0.1, 0.9], (3, 100))[labels]
    adata = as_adata((rng.random(chances.shape) < chances).astype(np.float32))
    adata.obs["cluster"] = labels
    assert set(check(adata)["verdict"]) == {"gap"}


def test_a_few_copies_make_no_cluster():
    counts = population(1500).X
    adata = as_adata(sparse.vstack([counts] + [counts[:2]] * 6, "csr"))
    rows = np.arange(adata.n_obs)
    adata.obs["cluster"] = np.where((rows < 2) | (rows >= 1500), "copies", (rows % 2).astype(str))
    with pytest.warns(UserWarning, match=r"\['copies'\].* too few"):
        assert set(check(adata)["verdict"]) == {"noise", "cannot tell"}
        found = markers(adata)
    assert found["pvals"][found["group"] == "copies"].isna().all()


@pytest.mark.filterwarnings("ignore:.*outer join", "ignore:The batches")
def test_features_that_a_batch_did_not_measure_are_no_evidence():
    is_second = np.arange(600) % 2 == 1
    adata = cut(population(), 3)
    adata.X = sparse.csr_matrix(adata.X.toarray() * ~np.outer(is_second, np.arange(200) < 80))
    adata.obs["batch"] = is_second
    found = markers(adata, batch_key="batch")
    assert found["pvals"].notna().all() and found["pvals_adj"].min() > 0.05
    assert set(check(adata, batch_key="batch")["verdict"]) == {"noise"}
    assert compare(adata, batch_key="batch").loc["psne", "explained"] < 0.01


@pytest.mark.parametrize("like", ["mine", True])
def test_a_graph_s_layer_is_followed(like):
    adata = cut(types(300), 4)
    expected = check(adata.copy()), markers(adata.copy())
    adata.layers["counts"] = adata.X.copy()
    sc.pp.log1p(adata)
    psne_sc.pp.neighbors(adata, layer="counts", key_added="mine")
    pd.testing.assert_frame_equal(check(adata, like=like), expected[0])
    pd.testing.assert_frame_equal(markers(adata, like=like), expected[1])
    with pytest.raises(ValueError, match="counts"):
        check(adata, like=False)


def test_very_many_samples_are_judged_by_some_and_all_get_a_group(monkeypatch):
    monkeypatch.setattr(psne_sc._core.evidence.halves, "MOST_JUDGED", 300)
    adata = cut(types(900), 5)
    check(adata)
    assert (pd.crosstab(adata.obs["label"], adata.obs["cluster_distinct"]) == 300).sum().sum() == 3
    assert (markers(adata).groupby("group", observed=True).head(3)["pvals_adj"] < 0.01).mean() > 0.5


@pytest.mark.filterwarnings("ignore:.*[zZ]arr", "ignore:Consolidated")
@pytest.mark.parametrize("form", ["h5ad", "zarr", pytest.param("h5mu", marks=writes_h5mu)])
def test_results_are_read_back_whole(form, tmp_path):
    data, path = cite(300) if form == "h5mu" else types(300), tmp_path / f"saved.{form}"
    data.obs["cluster"] = pd.Categorical(["few"] * 3 + [f"k{i % 12}" for i in range(3, 300)])
    data.obsm["X_umap"] = np.random.default_rng(0).random((300, 2))
    with pytest.warns(UserWarning, match="too few"):
        borders, tests = check(data), markers(data)
    getattr(data, f"write_{form}")(path)
    loaded = getattr(md if form == "h5mu" else ad, f"read_{form}")(path)
    assert loaded.uns["cluster_check"]["borders"].to_csv() == borders.to_csv()
    assert loaded.obs.filter(like="cluster").to_csv() == data.obs.filter(like="cluster").to_csv()
    found = sc.get.rank_genes_groups_df(ad.AnnData(uns=dict(loaded.uns)), None)
    assert found.to_csv() == tests.to_csv()
    assert "13 clusters" in psne_sc.pl.check_clusters(loaded, show=False).get_title()
