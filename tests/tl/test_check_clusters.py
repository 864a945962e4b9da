import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from clusterings import cut, effects, population, types
from helpers import as_adata, recording, snapshot
from paired import changed, cite, stacked
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import psne_sc


def checked(adata, groupby="cluster", **options):
    psne_sc.tl.check_clusters(adata, groupby, **options)
    return adata.uns[f"{groupby}_check"]["borders"]


@pytest.mark.parametrize("dispersion", [0.01, 0.5])
def test_leiden_s_clusters_of_one_population_are_noise(dispersion):
    adata = population(dispersion=dispersion)
    psne_sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    assert set(checked(adata, "leiden")["verdict"]) == {"noise"}
    assert adata.obs["leiden"].nunique() > 5
    assert adata.obs["leiden_supported"].nunique() == adata.obs["leiden_distinct"].nunique() == 1


def test_types_are_put_together_again_and_parted_by_gaps():
    adata = cut(types(), 8)
    borders = checked(adata).set_index(["first", "second"])
    for column in ("cluster_supported", "cluster_distinct"):
        assert adjusted_rand_score(adata.obs["label"], adata.obs[column]) > 0.98
    assert set(borders["verdict"]) == {"gap", "noise"}
    assert set(borders["confounder"]) <= {"", "depth"}
    gaps, noise = (borders[borders["verdict"] == verdict] for verdict in ("gap", "noise"))
    assert gaps["separation"].min() > 3 > 1 > noise["separation"].max()
    assert set(gaps["confounder"]) == {""}


def test_stages_are_supported_and_stay_in_one_piece():
    adata = cut(population(shifts=np.linspace(-1.5, 1.5, 600)[:, None] * effects(1)), 4)
    borders = checked(adata)
    assert list(borders["verdict"]) == ["gradient"] * 3
    assert adata.obs["cluster_supported"].nunique() == 4
    assert adata.obs["cluster_distinct"].nunique() == 1


def test_a_gradient_does_not_vanish_in_small_steps():
    adata = population(shifts=np.linspace(-0.4, 0.4, 600)[:, None] * effects(1))
    adata.obs["cluster"] = np.arange(600) // 15
    assert "noise" in set(checked(adata)["verdict"])
    assert adata.obs["cluster_supported"].iloc[0] != adata.obs["cluster_supported"].iloc[-1]
    assert adata.obs["cluster_distinct"].nunique() == 1


def test_random_labels_on_real_types_are_noise():
    adata = types()
    adata.obs["cluster"] = np.random.default_rng(0).integers(4, size=600)
    assert set(checked(adata)["verdict"]) == {"noise"}


def test_one_marker_cannot_be_confirmed_and_is_not_called_noise():
    shifts = np.zeros((600, 200))
    shifts[::2, 0] = 8
    adata = population(shifts=shifts - 3 * (np.arange(200) == 0), dispersion=0.02)
    adata.obs["cluster"] = np.arange(600) % 2
    assert list(checked(adata)["verdict"]) == ["cannot tell"]
    assert adata.obs["cluster_supported"].nunique() == 2


def test_a_split_by_depth_is_named():
    adata = population(spread=0.8)
    adata.obs["cluster"] = pd.qcut(np.ravel(adata.X.sum(axis=1)), 2, labels=False)
    assert checked(adata)[["verdict", "confounder"]].to_numpy().tolist() == [["noise", "depth"]]


@pytest.mark.filterwarnings("ignore:The batches")  # One population has no types to share.
def test_the_map_s_batches_are_followed_unless_overruled():
    adata = cut(population(shifts=0.5 * effects(2)[np.arange(600) % 2]), 2)
    adata.obs["batch"] = np.arange(600) % 2
    adata.layers["counts"] = adata.X.copy()
    psne_sc.tl.psne(adata, batch_key="batch", layer="counts")
    sc.pp.log1p(adata)
    assert checked(adata)[["verdict", "confounder"]].to_numpy().tolist() == [["noise", "batch"]]
    assert adata.uns["cluster_check"]["params"]["like"] == "psne"
    for options in ({"batch_key": None}, {"like": None, "layer": "counts"}):
        assert list(checked(adata, **options)["verdict"]) == ["gap"]


def test_a_covariate_s_split_is_named():
    speed = np.linspace(-1, 1, 600)
    adata = cut(population(shifts=0.6 * speed[:, None] * effects(1)), 2)
    adata.obs["speed"] = speed
    assert list(checked(adata)["verdict"]) == ["gradient"]
    borders = checked(adata, covariates="speed")
    assert borders[["verdict", "confounder"]].to_numpy().tolist() == [["noise", "covariate"]]


def test_labels_that_guided_the_map_are_no_evidence():
    adata = cut(population(), 3)
    expected = checked(adata.copy())
    psne_sc.pp.neighbors(adata)
    adata.uns["neighbors"]["params"]["labels_key"] = "cluster"
    pd.testing.assert_frame_equal(checked(adata), expected)


def test_copied_cells_and_repeated_genes_count_once():
    counts = population(200).X
    with pytest.warns(UserWarning, match="cop"):
        assert set(checked(cut(as_adata(sparse.vstack([counts] * 6)), 4))["verdict"]) == {"noise"}
    assert set(checked(cut(as_adata(sparse.hstack([counts] * 2)), 4))["verdict"]) == {"noise"}


def test_small_clusters_and_cells_without_one_are_not_judged():
    adata = types()
    adata.obs["cluster"] = ["few"] * 4 + [None] * 20 + list(adata.obs["label"][24:])
    with pytest.warns(UserWarning, match=r"\['few'\] have too few"):
        borders = checked(adata)
    assert list(borders["verdict"][borders["first"] == "few"]) == ["cannot tell"]
    assert list(adata.obs["cluster_distinct"].isna()) == [True] * 24 + [False] * 576


def test_each_modality_confirms_its_own_types():
    mdata = cite()
    mdata = changed(mdata, protein=mdata["protein"][60:])
    mdata.obs["cluster"] = np.arange(600) % 12
    for data in (mdata, stacked(cite())):
        data.obs["cluster"] = np.arange(600) % 12
        options = {} if data is mdata else {"modality_key": "feature_types"}
        checked(data, **options)
        assert adjusted_rand_score(data.obs["label"], data.obs["cluster_supported"]) == 1
    checked(mdata, modality_weights={"protein": 0})
    assert mdata.obs["cluster_supported"].nunique() == 3


def test_files_dask_and_threads_give_the_same_result(tmp_path):
    adata = cut(types(300), 5)
    adata.write_h5ad(tmp_path / "counts.h5ad")
    backed, lazy = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r"), adata.copy()
    lazy.X = da.from_array(adata.X.toarray(), chunks=(110, -1))
    expected = checked(adata, n_jobs=1)
    for other in (backed, lazy):
        pd.testing.assert_frame_equal(checked(other, n_jobs=2), expected, check_exact=True)
    backed.file.close()


def test_the_result_can_be_copied_renamed_saved_and_replaced(tmp_path):
    adata = cut(types(300), 5)
    before = snapshot(adata)
    result = psne_sc.tl.check_clusters(adata, "cluster", key_added="mine", copy=True)
    assert snapshot(adata) == before
    result.write_h5ad(tmp_path / "checked.h5ad")
    loaded = ad.read_h5ad(tmp_path / "checked.h5ad")
    assert (
        loaded.uns["mine_check"]["borders"].to_csv() == result.uns["mine_check"]["borders"].to_csv()
    )
    assert any("+" in name for name in loaded.obs["mine_supported"].cat.categories)
    psne_sc.tl.check_clusters(loaded, "label", key_added="mine")
    assert list(loaded.obs["mine_supported"]) == list(loaded.obs["label"])


def smoothed():
    adata = recording(600)
    adata.obs["cluster"] = np.arange(600) // 200
    psne_sc.pp.neighbors(adata, smooth_over="time")
    return adata


def in_fives():
    adata = population(300)
    adata.obs["cluster"] = np.arange(300) // 5
    return adata


def with_two_graphs():
    adata = cut(population(100), 2)
    for key in "ab":
        psne_sc.pp.neighbors(adata, key_added=key)
    return adata


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (smoothed, "Cannot tell.* smoothed.*like=None"),
        (lambda: cut(population(genes=12), 3), "Cannot tell.* 12 distinct features"),
        (in_fives, "Cannot tell.* lower resolution"),
        (with_two_graphs, "like='a'"),
        (population, "groupby"),
    ],
)
def test_refusals_leave_the_object_as_it_was(make, message):
    adata = make()
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.check_clusters(adata, "cluster")
    assert snapshot(adata) == before
