"""Objects with several modalities, in the states that users leave them in."""

import anndata as ad
import mudata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import as_adata, clustered
from mudata import MuData
from paired import antibodies, changed, cite, hashtags, stacked, writes_h5mu
from scipy import sparse

import psne_sc

pytestmark = pytest.mark.filterwarnings("ignore:.*var_names", "ignore:Modality names will be")
N = 240


def mapped(data, **options):
    return psne_sc.tl.psne(data, max_iter=5, copy=True, **options)


def used(data, key="psne"):
    return {name for name, share in data.uns[key]["params"]["modality_weights"].items() if share}


def folds(data, groupby="label", **options):
    psne_sc.tl.markers(data, groupby, **options)
    table = sc.get.rank_genes_groups_df(data, None)
    return table.set_index(["group", "names"])["logfoldchanges"].sort_index()


@pytest.fixture
def mdata():
    return cite(N)


@pytest.fixture(scope="module")
def reference():
    return mapped(cite(N, n_antibodies=46))


@pytest.fixture
def new():
    return cite(N, n_antibodies=46)[:60].copy()


@pytest.mark.parametrize("groupby", ["leiden", "rna:leiden"])
def test_clusters_that_were_made_again_are_the_ones_ranked(mdata, groupby):
    mdata["rna"].obs["leiden"] = pd.Categorical((np.arange(N) % 2).astype(str))
    mdata.obs["rna:leiden"] = mdata["rna"].obs["leiden"]  # As `pull_obs` leaves it.
    folds(mdata, groupby)
    mdata["rna"].obs["leiden"] = mdata["rna"].obs["lineage"]
    assert folds(mdata, groupby).equals(folds(mdata, "lineage"))


@writes_h5mu
def test_a_modality_s_columns_keep_their_types_where_cells_lack_it(mdata, tmp_path):
    mdata = changed(mdata, protein=mdata["protein"][40:])
    halves = np.arange(40, N) % 6 // 3
    mdata["protein"].obs = mdata["protein"].obs.assign(is_high=halves == 1, gate=7 * halves)
    reference, new = mapped(mdata), cite(N)[100:130].copy()
    psne_sc.tl.ingest(new, reference, obs=["is_high", "gate"])
    new.write_h5mu(tmp_path / "new.h5mu")
    saved = mudata.read_h5mu(tmp_path / "new.h5mu").obs
    assert saved["is_high"].dtype.kind == "b" and saved["gate"].cat.categories.dtype.kind == "i"
    assert saved["gate"].tolist() == (7 * saved["is_high"]).tolist() == list(7 * halves[60:90])
    assert set(folds(reference, "gate").index.levels[0]) == {"0", "7"}
    psne_sc.pl.psne(reference, color=["is_high", "gate"], show=False)
    psne_sc.pl.psne(reference, color="label", mask_obs="is_high", show=False)


@pytest.mark.parametrize("n_left", [0, 1])
def test_a_subset_that_a_modality_hardly_covers_is_mapped_by_the_others(mdata, n_left):
    subset = changed(mdata, protein=mdata["protein"][120 - n_left :])[:120].copy()
    result = mapped(subset, modality_weights={"rna": 2, "protein": 1})
    np.testing.assert_array_equal(result.obsm["X_psne"], mapped(subset["rna"]).obsm["X_psne"])
    assert folds(result, "lineage").equals(folds(subset["rna"].copy(), "lineage"))


def test_such_a_subset_of_a_map_has_no_rates_in_that_modality(mdata):
    subset = mapped(changed(mdata, protein=mdata["protein"][120:]))[:120].copy()
    assert psne_sc.get.rates(subset, ["g0", "ab0"]).isna().mean().tolist() == [0, 1]


def test_arrays_are_found_in_the_modalities(mdata):
    start = mdata["rna"].obsm["X_pca"] = np.random.default_rng(0).normal(size=(N, 2))
    expected = mapped(mdata, init_pos=start).obsm["X_psne"]
    for key in ("X_pca", "rna:X_pca"):
        np.testing.assert_array_equal(mapped(mdata, init_pos=key).obsm["X_psne"], expected)


def test_a_modality_of_zeros_is_left_out(mdata):
    mdata["protein"].X[:] = 0
    with pytest.warns(UserWarning, match="'Antibody Capture' has no counts"):
        assert used(mapped(stacked(mdata), modality_key="feature_types")) == {"Gene Expression"}


def test_a_query_s_modality_is_used_only_if_enough_of_it_matches(reference, new):
    alone = psne_sc.tl.ingest(new["rna"], reference, copy=True).obsm["X_psne"]
    other = antibodies(np.arange(60) % 2)
    other.var_names = ["ab0", *(f"other{j}" for j in range(19))]
    for parts, told in [
        ({"protein": new["protein"][:, :8].copy()}, "has 8 of the 46 features.*not used"),
        ({"extra": other}, "no modality like 'extra'"),
    ]:
        with pytest.warns(UserWarning, match=told):
            placed = psne_sc.tl.ingest(MuData({"rna": new["rna"], **parts}), reference, copy=True)
        np.testing.assert_array_equal(placed.obsm["X_psne"], alone)
    no_cells = MuData({"rna": new["rna"], "protein": new["protein"][:0].copy()})
    psne_sc.tl.ingest(no_cells, reference)
    np.testing.assert_array_equal(no_cells.obsm["X_psne"], alone)
    with pytest.raises(ValueError, match="has 8 of the 46 features"):
        psne_sc.tl.ingest(new["protein"][:, :8].copy(), reference)


def test_a_mudata_is_placed_on_a_map_of_one_of_its_modalities(new):
    reference = mapped(cite(N)["rna"])
    with pytest.warns(UserWarning, match="no modality like 'protein'"):
        psne_sc.tl.ingest(new, reference)
    alone = psne_sc.tl.ingest(new["rna"], reference, copy=True)
    np.testing.assert_array_equal(new.obsm["X_psne"], alone.obsm["X_psne"])
    psne_sc.tl.score(new)


def test_size_factors_are_found_in_either_table(mdata):
    depths = np.linspace(1, 2, N)
    mdata.obs["depth"], mdata["rna"].obs["own"] = depths, depths
    expected = mapped(mdata, size_factors="own").obsm["X_psne"]
    for sizing in ("rna:own", {"rna": "depth"}):
        result = mapped(mdata, size_factors=sizing)
        np.testing.assert_array_equal(result.obsm["X_psne"], expected)
    assert psne_sc.get.rates(result, "g0").notna().all(axis=None)
    psne_sc.tl.ingest(mdata, result)
    with pytest.raises(ValueError, match="Say whose this is"):
        mapped(mdata, size_factors="depth")


def test_plain_names_are_found_after_they_were_made_unique(mdata):
    mdata["protein"].var_names = ["g0", *mdata["protein"].var_names[1:]]
    before = mapped(plain := changed(mdata))
    unique = before.copy()
    unique.var_names_make_unique()
    assert unique["rna"].var_names[1] == "rna:g1"
    expected = psne_sc.get.rates(before, ["g1", "ab1", "rna:g0"])
    assert psne_sc.get.rates(unique, ["g1", "ab1", "rna:g0"]).equals(expected)
    psne_sc.pl.psne(unique, color="g1", show=False)
    places = psne_sc.tl.ingest(plain, before, copy=True).obsm["X_psne"]
    for query, known in ((unique, before), (plain, mapped(unique))):
        found = psne_sc.tl.ingest(query, known, copy=True).obsm["X_psne"]
        np.testing.assert_array_equal(found, places)


def test_a_copy_has_each_cell_s_own_result_whatever_was_not_updated(mdata):
    mdata.mod["rna"] = mdata["rna"][:19:-1].copy()  # Some versions of mudata reorder a copy then.
    mapped_copy, graph = mapped(mdata), psne_sc.pp.neighbors(mdata, copy=True)
    psne_sc.tl.psne(mdata, max_iter=5)
    psne_sc.pp.neighbors(mdata)
    rows = mdata.obs_names.get_indexer(mapped_copy.obs_names)
    np.testing.assert_array_equal(mapped_copy.obsm["X_psne"], mdata.obsm["X_psne"][rows])
    assert (graph.obsp["distances"] != mdata.obsp["distances"][rows][:, rows]).nnz == 0


@writes_h5mu
def test_what_cannot_take_a_result_is_refused_first(mdata, tmp_path, no_work):
    mdata.write_h5mu(tmp_path / "cells.h5mu")
    with pytest.raises(ValueError, match="Read the file without `backed`"):
        psne_sc.tl.psne(mudata.read_h5mu(tmp_path / "cells.h5mu", backed=True)[:50])
    mdata["rna"].write_h5ad(tmp_path / "rna.h5ad")
    partly = MuData({**mdata.mod, "rna": ad.read_h5ad(tmp_path / "rna.h5ad", backed="r")})
    with pytest.raises(ValueError, match="Leave `copy` out"):
        mapped(partly)
    for name in mdata.mod:
        mdata.mod[name] = mdata[name][10:].copy()
    with pytest.raises(ValueError, match=r"Call `adata.update\(\)`"):
        mapped(mdata)


def test_a_name_alone_drops_nothing(mdata):
    peaks = clustered(N, genes=2000, depth=300, labels=np.arange(N) % 3, seed=1)
    peaks.var_names = [f"peak{j}" for j in range(2000)]
    mdata["protein"].var_names = ["HASH1", *mdata["protein"].var_names[1:]]
    mdata["protein"].X[:, 0] = np.random.default_rng(0).poisson(20, N)
    mdata["rna"].var_names = ["adt-1", "CMO1", *mdata["rna"].var_names[2:]]
    parts = {"rna": mdata["rna"], "cut_and_tag": peaks, "hashimoto": mdata["protein"]}
    result = mapped(MuData(parts | {"airr": ad.AnnData(obs=mdata.obs[[]][:100])}))
    assert used(result) == set(parts)
    assert result.uns["psne"]["modalities"]["hashimoto"]["genes"]["used"].all()
    mapped(mdata["rna"])


@pytest.mark.parametrize("kind", ["ambient", "guides", "transformed"])
def test_tags_that_are_not_one_clean_feature_a_cell_are_left_out_too(mdata, kind):
    rng = np.random.default_rng(0)
    if kind == "guides":
        values = rng.poisson(40 * (rng.random((N, 300)) < 0.02))
    else:
        is_own = np.arange(12) == rng.integers(14, size=(N, 1))
        values = rng.poisson(rng.gamma(4, np.where(is_own, 50, 5)))
    tags = as_adata(np.log1p(values) - 2 if kind == "transformed" else values)
    tags.var_names = "t" + tags.var_names
    with pytest.warns(UserWarning, match="is named like hashtags"):
        assert used(mapped(changed(mdata, hto=tags))) == {"rna", "protein"}


def test_markers_rank_what_a_map_left_out_unless_it_is_tags_or_no_counts(mdata):
    expected, logs = folds(mdata.copy()), mdata["protein"].copy()
    logs.X, logs.var_names = np.log1p(logs.X), "log" + logs.var_names
    more = changed(mdata, donors=hashtags(N, ["anna", "ben", "cleo"]), logs=logs)
    more = mapped(more, modality_weights={"protein": 0, "donors": 0, "logs": 0})
    assert folds(more).equals(expected)


@pytest.mark.parametrize("mask", ["flags", "flags as an array", "a few"])
def test_depth_is_the_same_in_a_modality_as_in_its_anndata(mdata, mask):
    """The flagged genes triple in one lineage. Depths are equal, and the last gene is flat."""
    rng, is_flagged = np.random.default_rng(0), np.arange(120) < (5 if mask == "a few" else 70)
    rates = np.where(is_flagged, np.where(np.arange(N) % 3 == 0, 6.0, 2.0)[:, None], 10)
    rates[:, 70:-1] = (1000 - rates[:, :70].sum(axis=1, keepdims=True)) / 49
    mdata["rna"].X = sparse.csr_matrix(rng.poisson(rates).astype(np.float32))
    mdata["rna"].var["highly_variable"], rna = is_flagged, mdata["rna"]
    given = "highly_variable" if mask == "flags" else is_flagged
    joint = folds(mdata, "lineage", mask_var={"rna": given})
    unmasked = folds(rna.copy(), "lineage")
    genes = joint.index[joint.index.get_level_values(1).str.startswith("g")]
    np.testing.assert_allclose(joint[genes], unmasked[genes], atol=1e-5)
    if mask == "flags":
        with pytest.warns(UserWarning, match="Only the 70 of 120"):
            result = mapped(mdata)
    else:
        result = mapped(mdata, mask_var={"rna": given})
    np.testing.assert_allclose(psne_sc.get.rates(result, "g119"), 10, rtol=0.15)


@pytest.mark.parametrize("n_faulty", [400, 200])
def test_rows_in_another_order_than_their_names_are_told(n_faulty):
    labels = np.arange(400) % 5
    mdata = MuData({"rna": clustered(400, types=5), "protein": antibodies(labels)})
    mdata.obs["sample"] = np.arange(400) // 200
    options = {"batch_key": "sample"} if n_faulty < 400 else {}
    mapped(mdata, **options)
    faulty = mdata["protein"].X[:n_faulty]
    faulty[:] = np.random.default_rng(0).permutation(faulty)
    with pytest.warns(UserWarning, match="another order than their names"):
        mapped(mdata, **options)


def test_unfiltered_antibodies_beside_filtered_genes_are_told():
    labels, rng = np.arange(600) % 3, np.random.default_rng(0)
    protein = antibodies(labels)
    mapped(MuData({"rna": clustered(120), "protein": protein}))  # As yet, these are cells.
    protein.X[120:] = rng.poisson(0.1 * protein.X.mean(axis=0), (480, 20))
    with pytest.warns(UserWarning, match="'protein' looks unfiltered: 480 of the 600"):
        mapped(MuData({"rna": clustered(120), "protein": protein}))
