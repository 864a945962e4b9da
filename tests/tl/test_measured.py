"""What a cell did not measure, or measured in vain, has no say in any call."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import as_adata, clustered, map_neighbors, purity
from mudata import MuData
from paired import antibodies
from scipy import sparse

import psne_sc

N = 600
LABELS, IS_ODD = np.arange(N) % 4, np.arange(N) // 4 % 3 == 0
REFERENCE, NEW = slice(N // 2), slice(N // 2, None)


def cells(protein=None, rows=slice(None), rna=None):
    """Four types that both modalities know. `protein` changes the antibodies' counts."""
    parts = {
        "rna": clustered(N, types=4) if rna is None else rna,
        "protein": antibodies(LABELS, 40),
    }
    if protein is not None:
        parts["protein"].X = protein(parts["protein"].X).astype(np.float32)
    mdata = MuData({name: part[rows].copy() for name, part in parts.items()})
    mdata.obs["label"] = pd.Categorical(LABELS[rows].astype(str))
    mdata.obs["odd"] = pd.Categorical(IS_ODD[rows].astype(str))
    return mdata


def ambient(depth):
    def stained(counts):
        means = np.tile(depth * counts.mean(axis=0), (N, 1))
        return np.where(IS_ODD[:, None], np.random.default_rng(0).poisson(means), counts)

    return stained


def padded(counts):
    return counts * (~IS_ODD[:, None] | (np.arange(counts.shape[1]) < 12))


def assert_types_alone_show(data):
    assert purity(data.obsm["X_psne"], LABELS) > 0.98
    assert purity(data.obsm["X_psne"], IS_ODD) < 0.65  # Chance is 0.56.


def scores(data, groupby, group):
    psne_sc.tl.markers(data, groupby)
    return sc.get.rank_genes_groups_df(data, group).set_index("names")


@pytest.fixture(scope="module")
def reference():
    return psne_sc.tl.psne(cells(rows=REFERENCE), copy=True)


@pytest.mark.parametrize(("depth", "batch_key"), [(0.1, None), (0.1, "odd"), (1, None)])
def test_a_failed_stain_is_set_aside_by_the_map_the_markers_and_the_rates(depth, batch_key):
    mdata = cells(ambient(depth))
    with pytest.warns(UserWarning, match="'protein' seems to have failed"):
        psne_sc.tl.psne(mdata, batch_key=batch_key)
    assert_types_alone_show(mdata)
    assert np.mean(mdata.obs["psne_protein_imputed"] == IS_ODD) > 0.98
    assert "psne_rna_imputed" not in mdata.obs
    assert scores(mdata, "label", "0").loc["ab0", "logfoldchanges"] > 2.9  # It is tenfold.
    rates = psne_sc.get.rates(mdata, "ab0")["ab0"][IS_ODD]
    assert rates[LABELS[IS_ODD] == 0].mean() > 6 * rates[LABELS[IS_ODD] > 0].mean()


def test_new_cells_with_ambient_antibodies_are_placed_by_their_genes(reference):
    new = cells(ambient(0.1), NEW)
    with pytest.warns(UserWarning, match="'protein' seems to have failed"):
        psne_sc.tl.ingest(new, reference, obs="label")
    assert np.mean(new.obs["label"].astype(int) == LABELS[NEW]) > 0.99
    assert np.mean(new.obs["psne_novelty"] > 0.95) < 0.12


def test_a_few_cells_whose_stain_failed_lie_with_their_types():
    def stained(counts):
        counts[:8] = np.random.default_rng(0).poisson(counts.mean(axis=0) / 50, (8, 40))
        return counts

    mdata = psne_sc.tl.psne(cells(stained), copy=True)
    near = LABELS[map_neighbors(mdata.obsm["X_psne"])[:8]]
    assert np.mean(near == LABELS[:8, None]) > 0.8


def test_a_shallow_type_keeps_its_genes():
    rna = clustered(N, depth=np.where(LABELS == 0, 100, 4000), types=4)
    mdata = cells(lambda counts: np.random.default_rng(0).permuted(counts, axis=0), rna=rna)
    psne_sc.tl.psne(mdata)
    assert purity(mdata.obsm["X_psne"], LABELS) > 0.98 and "psne_rna_imputed" not in mdata.obs


def test_types_that_no_antibody_stains_have_not_failed():
    protein = antibodies(np.where(LABELS < 2, LABELS, 40), 40)[:, :2].X
    background = np.random.default_rng(0).poisson(1, (N, 38))
    mdata = psne_sc.tl.psne(cells(lambda _: np.hstack([protein, background])), copy=True)
    assert purity(mdata.obsm["X_psne"], LABELS) > 0.98 and "psne_protein_imputed" not in mdata.obs


def test_zeros_of_an_outer_join_part_nothing_and_make_no_markers():
    mdata = cells(padded)
    with pytest.warns(UserWarning, match="200 of 600 samples have only zeros in 28 of the 40"):
        psne_sc.tl.psne(mdata)
    assert_types_alone_show(mdata)
    assert scores(mdata, "odd", "True").filter(like="ab", axis=0)["scores"].abs().max() < 0.05
    found, clean = scores(mdata, "label", "0"), scores(cells(), "label", "0")
    np.testing.assert_allclose(
        *(t.loc[["ab0", "ab20"], "logfoldchanges"] for t in (found, clean)), atol=0.4
    )
    means = (
        psne_sc.get.rates(mdata, ["ab0", "ab20"])[LABELS == 0].groupby(IS_ODD[LABELS == 0]).mean()
    )
    np.testing.assert_allclose(means.loc[True], means.loc[False], rtol=0.15)


@pytest.mark.parametrize("is_whole", [False, True])
def test_zeros_of_an_outer_join_are_unobserved_in_new_cells(reference, is_whole):
    new = cells(padded, NEW)["protein"][IS_ODD[NEW] | (not is_whole)].copy()
    with pytest.warns(UserWarning, match="28 features are zero throughout"):
        psne_sc.tl.ingest(new, reference)
    odd = new[IS_ODD[NEW] if not is_whole else slice(None)]
    with pytest.warns(UserWarning, match="28 of the reference's 40 genes are missing"):
        expected = psne_sc.tl.ingest(odd[:, :12].copy(), reference, copy=True)
    np.testing.assert_allclose(odd.obsm["X_psne"], expected.obsm["X_psne"], atol=0.01)


def test_genes_that_a_batch_lacks_are_left_out():
    whole = clustered(N, types=4)
    adata = ad.concat([whole[IS_ODD, 30:], whole[~IS_ODD, :90]], join="outer", label="batch")
    adata = adata[whole.obs_names].copy()
    with pytest.warns(UserWarning, match="60 features are left out"):
        psne_sc.tl.psne(adata, batch_key="batch")
    assert_types_alone_show(adata)
    assert adata.uns["psne"]["genes"]["used"].sum() == 60


def test_genes_that_some_cells_lack_are_told_of_without_batches():
    adata = clustered(N, 1200, 3000, types=4)
    adata.X = adata.X.toarray() * (~IS_ODD[:, None] | (np.arange(1200) >= 200))
    with pytest.warns(UserWarning, match="200 of 600 samples have only zeros.*`batch_key`"):
        psne_sc.tl.psne(adata, max_iter=1)


def test_a_small_group_with_another_panel_is_found():
    mdata = cells(lambda counts: counts * ((np.arange(N) >= 24)[:, None] | (np.arange(40) < 37)))
    with pytest.warns(UserWarning, match="24 of 600 samples have only zeros in 3 of the 40"):
        psne_sc.tl.psne(mdata, max_iter=1)


def test_a_panel_that_is_cut_to_a_handful_is_mapped_as_after_an_inner_join():
    mdata = cells(lambda counts: counts * ((np.arange(N) < 60)[:, None] | (np.arange(40) < 4)))
    with pytest.warns(UserWarning, match="36 features are left out"):
        psne_sc.tl.psne(mdata, max_iter=1)
    inner = MuData({"rna": mdata["rna"], "protein": mdata["protein"][:, :4].copy()})
    psne_sc.tl.psne(inner, max_iter=1)
    np.testing.assert_allclose(*(m.obsm["psne_protein_factors"] for m in (mdata, inner)))


def peaks_of_their_own(samples):
    rng, owners = np.random.default_rng(0), np.arange(1000 * (samples.max() + 1)) // 1000
    chances = 0.1 * rng.random((4, len(owners)))[LABELS] * (samples[:, None] == owners)
    peaks = as_adata(sparse.csr_matrix(rng.random(chances.shape) < chances, dtype=np.float32))
    peaks.var_names = "peak" + peaks.var_names
    return peaks


@pytest.mark.parametrize("n_samples", [2, 6])
def test_samples_without_a_peak_in_common_are_told_of(n_samples):
    with pytest.warns(UserWarning, match="next to no feature in common"):
        psne_sc.tl.psne(peaks_of_their_own(np.arange(N) // 4 % n_samples), max_iter=1)


def test_samples_without_a_peak_in_common_are_joined_by_their_genes():
    mdata = MuData({"rna": clustered(N, types=4), "atac": peaks_of_their_own(1 * IS_ODD)})
    with pytest.warns(UserWarning, match="next to no feature in common"):
        psne_sc.tl.psne(mdata)
    assert_types_alone_show(mdata)


def test_known_cells_are_not_novel_where_few_of_the_reference_have_antibodies():
    labels = np.arange(2000) % 4
    rna, protein = clustered(2000, types=4), antibodies(labels, 40)
    known = MuData({"rna": rna[:1500].copy(), "protein": protein[:300].copy()})
    psne_sc.tl.psne(known, max_iter=5)
    new = MuData({"rna": rna[1500:].copy(), "protein": protein[1500:].copy()})
    for query in (new, new["protein"].copy()):
        psne_sc.tl.ingest(query, known)
        assert np.mean(query.obs["psne_novelty"] > 0.95) < 0.1


def test_scattered_gaps_in_many_modalities_leave_each_cell_to_itself():
    rng, whole = np.random.default_rng(0), clustered(N, 150, 1500, types=4)
    parts = {f"m{j}": whole[rng.random(N) < 0.7 + (j == 0), 30 * j : 30 * j + 30] for j in range(5)}
    known, new = (
        MuData({n: own[own.obs_names.isin(names)].copy() for n, own in parts.items()})
        for names in (whole.obs_names[REFERENCE], whole.obs_names[NEW])
    )
    known.obs["label"] = whole.obs["label"]
    psne_sc.tl.psne(known)
    psne_sc.tl.ingest(new, known, obs="label")
    assert np.mean(new.obs["label"] == whole.obs["label"][new.obs_names]) > 0.98
    assert np.mean(new.obs["psne_novelty"] > 0.95) < 0.12
    few = psne_sc.tl.ingest(new[:3].copy(), known, copy=True)
    np.testing.assert_allclose(few.obsm["X_psne"], new.obsm["X_psne"][:3], atol=0.01)
