import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from clusterings import cut, effects, population, types
from helpers import as_adata, as_reads, snapshot
from paired import changed, cite
from scipy import sparse

import psne_sc


def table(adata, groupby="cluster", **options):
    psne_sc.tl.markers(adata, groupby, pvals=True, **options)
    return sc.get.rank_genes_groups_df(ad.AnnData(uns=dict(adata.uns)), None)


def assert_null(found):
    assert found["pvals"].notna().all()
    assert (found["pvals"] < 0.05).mean() < 0.06
    assert (found["pvals"] < 0.001).mean() < 0.003


@pytest.mark.parametrize("are_reads", [False, True])
def test_clusters_of_noise_have_no_markers(are_reads):
    counts = population(spread=0.8).X
    assert_null(table(cut(as_adata(as_reads(counts) if are_reads else counts))))


def test_random_labels_on_real_types_have_no_markers():
    adata = types()
    adata.obs["cluster"] = np.random.default_rng(0).integers(8, size=600).astype(str)
    assert_null(table(adata))


def test_copies_are_no_evidence():
    adata = cut(as_adata(sparse.vstack([population(300).X] * 5)), 2)
    with pytest.warns(UserWarning, match="cop"):
        assert_null(table(adata))


def test_true_markers_pass_scanpy_s_cutoff_and_the_ranking_stays():
    adata = types()
    plain = psne_sc.tl.markers(adata, "label", copy=True)
    found = table(adata, "label")
    expected = sc.get.rank_genes_groups_df(plain, None)
    assert expected["pvals"].isna().all()
    columns = ["group", "names", "scores", "logfoldchanges"]
    pd.testing.assert_frame_equal(found[columns], expected[columns])
    passed = sc.get.rank_genes_groups_df(adata, "t0", pval_cutoff=0.01)
    changes = effects(3)
    raised = adata.var_names[changes[0] - changes[1:].max(axis=0) > 1]
    assert raised.isin(passed["names"]).mean() > 0.9
    assert (found["pvals_adj"] >= found["pvals"]).all()


def test_a_reference_and_a_few_genes():
    adata = types()
    adata.obs["cluster"] = [f"k{i % 6}" for i in range(600)]  # k0 and k3 are of one type.
    options = {"groups": ["k1", "k3"], "reference": "k0"}
    everything = table(adata, **options).set_index(["group", "names"])["pvals"]
    assert everything["k3"].min() > 1e-4 > 1e-10 > everything["k1"].min()
    few = table(adata, mask_var=np.arange(200) % 40 == 0, **options).set_index(["group", "names"])
    np.testing.assert_array_equal(few["pvals"], everything[few.index])


@pytest.mark.filterwarnings("ignore:The batches")  # One population has no types to share.
def test_the_map_s_layer_and_batches_are_followed():
    batches = np.arange(600) % 2
    adata = population(shifts=0.5 * effects(2)[batches])
    adata.obs["batch"] = batches
    adata.obs["cluster"] = np.where(np.arange(600) < 100, 1 - batches, batches).astype(str)
    adata.layers["counts"] = adata.X.copy()
    psne_sc.tl.psne(adata, layer="counts", batch_key="batch")
    sc.pp.log1p(adata)
    assert_null(table(adata))
    assert (table(adata, batch_key=None)["pvals_adj"] < 0.01).sum() > 20


def test_a_covariate_makes_no_markers():
    speed = np.linspace(-1, 1, 600)
    adata = cut(population(shifts=0.4 * speed[:, None] * effects(1)), 2)
    adata.obs["speed"] = speed
    plain, corrected = (table(adata, covariates=c)["pvals_adj"] < 0.01 for c in (None, "speed"))
    assert plain.sum() > 20 > 5 > corrected.sum()
    with pytest.raises(ValueError, match="pvals=True"):
        psne_sc.tl.markers(adata, "cluster", covariates="speed")


def test_modalities_are_tested_together():
    mdata = cite()
    found = table(changed(mdata, protein=mdata["protein"][60:]), "label")
    is_antibody = found["names"].str.startswith("ab")
    assert (found["pvals_adj"][is_antibody] < 0.01).mean() > 0.9
    assert (found[~is_antibody].groupby("group", observed=True).head(5)["pvals_adj"] < 0.01).all()


def test_files_dask_and_threads_give_the_same_values(tmp_path):
    adata = cut(types(300), 4)
    adata.write_h5ad(tmp_path / "counts.h5ad")
    backed, lazy = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r"), adata.copy()
    lazy.X = da.from_array(adata.X.toarray(), chunks=(110, -1))
    expected = table(adata, n_jobs=1)
    for other in (backed, lazy):
        pd.testing.assert_frame_equal(table(other, n_jobs=2), expected)
    backed.file.close()
    adata.write_h5ad(tmp_path / "tested.h5ad")


def test_too_few_cells_or_features_give_no_p_values():
    adata = types(300)
    adata.obs["cluster"] = ["few"] * 4 + list(adata.obs["label"][4:])
    with pytest.warns(UserWarning, match=r"\['few'\].* too few"):
        found = table(adata)
    assert list(found["pvals"].isna()) == list(found["group"] == "few")
    adata = cut(population(genes=12), 3)
    before = snapshot(adata)
    with pytest.raises(ValueError, match="Cannot tell"):
        table(adata)
    assert snapshot(adata) == before
