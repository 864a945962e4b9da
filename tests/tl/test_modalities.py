"""Several modalities make one map, in which each counts as far as it holds signal."""

import tracemalloc

import anndata as ad
import dask.array as da
import mudata
import numpy as np
import pytest
from helpers import clustered, map_neighbors, purity, run_python, with_rare_types
from paired import antibodies, changed, cite, hashtags, stacked, writes_h5mu
from scipy import sparse

import psne_sc


@pytest.fixture
def mdata():
    return cite()


def joint_map(data, **options):
    return psne_sc.tl.psne(data, copy=True, **options).obsm["X_psne"]


def weights(data):
    return data.uns["psne"]["params"]["modality_weights"]


def types_apart(data):
    return purity(data.obsm["X_psne"], data.obs["label"])


def test_each_modality_parts_what_the_other_cannot(mdata):
    assert purity(joint_map(mdata["rna"]), mdata.obs["label"]) < 0.6
    psne_sc.tl.psne(mdata)
    assert types_apart(mdata) > 0.98
    assert sum(weights(mdata).values()) == pytest.approx(1) and min(weights(mdata).values()) > 0.1
    assert all(not part.uns and not part.obsm for part in mdata.mod.values())
    again = joint_map(cite(), modality_weights=weights(mdata), n_jobs=3)
    assert np.array_equal(again, mdata.obsm["X_psne"])


def test_one_matrix_with_a_key_gives_the_same_map(mdata):
    adata = stacked(mdata)
    with pytest.warns(UserWarning, match="mixed types.*`modality_key='feature_types'`"):
        joint_map(adata, max_iter=1)
    psne_sc.tl.psne(adata, modality_key="feature_types")
    assert np.array_equal(adata.obsm["X_psne"], joint_map(mdata))
    assert set(weights(adata)) == {"Gene Expression", "Antibody Capture"}


def test_shuffled_antibodies_get_no_weight(mdata):
    mdata["protein"].X = np.random.default_rng(0).permuted(mdata["protein"].X, axis=0)
    psne_sc.tl.psne(mdata)
    assert weights(mdata)["protein"] < 0.05
    assert purity(mdata.obsm["X_psne"], mdata["rna"].obs["lineage"]) > 0.99


def test_genes_without_signal_get_no_weight(mdata):
    noise = changed(mdata, rna=clustered(600, 1000, types=1))
    psne_sc.tl.psne(noise)
    assert weights(noise)["rna"] < 0.05


@pytest.mark.parametrize("rise_together", [False, True])
def test_two_antibodies_are_enough(rise_together):
    mdata = cite(n_antibodies=2)
    if rise_together:
        mdata = changed(mdata, protein=cite(n_antibodies=4)["protein"][:, [0, 2]])
    psne_sc.tl.psne(mdata)
    assert types_apart(mdata) > 0.95


def test_weights_can_be_given(mdata, monkeypatch):
    psne_sc.tl.psne(mdata, modality_weights={"rna": 3, "protein": 1}, max_iter=1)
    assert weights(mdata) == {"rna": 0.75, "protein": 0.25}
    monkeypatch.setattr("psne_sc._analysis.reuse.fit_rates", lambda *_: pytest.fail("fitted again"))
    psne_sc.tl.psne(mdata, modality_weights={"protein": 0.1}, max_iter=1)
    assert weights(mdata) == {"rna": 0.9, "protein": 0.1}
    psne_sc.tl.psne(mdata, modality_weights={"protein": 0})
    assert types_apart(mdata) < 0.6 and "psne_protein_factors" not in mdata.obsm


def test_cells_are_matched_by_name_and_may_lack_a_modality():
    """The antibodies know the lineages too. A third of the cells lack them, a tenth the genes."""
    rng, labels = np.random.default_rng(0), np.arange(900) % 4
    rna, protein = clustered(900, types=4), antibodies(labels)
    has = rng.choice(["both", "rna", "protein"], 900, p=[0.57, 0.33, 0.1])
    shuffled = rng.permutation(np.flatnonzero(has != "rna"))
    mdata = mudata.MuData(
        {"rna": rna[has != "protein"].copy(), "protein": protein[shuffled].copy()}
    )
    psne_sc.tl.psne(mdata)
    rows, near = rna.obs_names.get_indexer(mdata.obs_names), map_neighbors(mdata.obsm["X_psne"])
    for kind in ("both", "rna", "protein"):
        own = has[rows] == kind
        assert np.mean(labels[rows][near[own]] == labels[rows][own, None]) > 0.97
        assert np.mean(own[near[own]]) < own.mean() + 0.15


def test_a_modality_that_all_but_failed_is_missing():
    labels = np.arange(400) % 4
    mdata = mudata.MuData({"rna": clustered(400, types=4), "protein": antibodies(labels)})
    mdata["protein"].X[:80] = np.random.default_rng(0).poisson(0.1, (80, 20))
    points = joint_map(mdata)
    assert purity(points, labels) > 0.99 and purity(points, np.arange(400) < 80) < 0.76


def test_rows_of_zeros_are_missing_and_a_cell_without_any_counts_is_marked():
    labels = np.arange(400) % 4
    mdata = mudata.MuData({"rna": clustered(400, types=4), "protein": antibodies(labels)})
    mdata["protein"].X[:100] = 0
    mdata["rna"].X = sparse.csr_matrix(mdata["rna"].X.multiply(np.arange(400)[:, None] > 0))
    with pytest.warns(UserWarning, match="1 of 400 samples have no counts in any") as heard:
        psne_sc.tl.psne(mdata)
    assert len(heard) == 1 and np.flatnonzero(mdata.obs["psne_empty"]).tolist() == [0]
    assert purity(mdata.obsm["X_psne"][1:], labels[1:]) > 0.98
    assert purity(mdata.obsm["X_psne"], np.arange(400) < 100) < 0.72


@pytest.mark.parametrize(
    ("modality", "names", "told"),
    [
        ("hto", ["a", "b"], "'hto' is named like hashtags"),
        ("CRISPR Guide Capture", ["TP53-1", "TP53-2"], "is named like hashtags or guides"),
        ("extra", ["Hashtag_1", "HTO2"], "'extra' is named like hashtags"),
        ("extra", ["anna", "ben", "cleo", "dan"], "'extra' has one feature a cell"),
    ],
)
def test_hashtags_and_guides_split_nothing_unasked(mdata, modality, names, told):
    tagged = changed(mdata, **{modality: hashtags(600, names)})
    tags = tagged[modality].X.argmax(axis=1)
    with pytest.warns(UserWarning, match=told):
        psne_sc.tl.psne(tagged)
    assert weights(tagged)[modality] == 0
    assert np.array_equal(tagged.obsm["X_psne"], joint_map(mdata))
    assert purity(joint_map(tagged, modality_weights={modality: 0.3}), tags) > 0.95


def test_hashtags_among_the_antibodies_are_left_out(mdata):
    both = ad.concat([mdata["protein"], hashtags(600, ["HTO1", "HTO2"])], axis=1)
    with pytest.warns(UserWarning, match="Antibody Capture': 2 features are named like hashtags"):
        found = joint_map(stacked(changed(mdata, protein=both)), modality_key="feature_types")
    assert np.array_equal(found, joint_map(mdata))


def test_layers_and_masks_may_differ_by_modality(mdata):
    expected = joint_map(changed(mdata, rna=mdata["rna"][:, 20:]))
    mdata["rna"].layers["counts"], mdata["protein"].layers["adt"] = (
        mdata["rna"].X,
        mdata["protein"].X,
    )
    mdata["rna"].X, mdata["rna"].var["kept"] = mdata["rna"].X.log1p(), np.arange(120) >= 20
    assert np.array_equal(joint_map(mdata, layer="counts", mask_var="kept"), expected)
    assert np.array_equal(joint_map(mdata, layer="counts", mask_var=np.arange(140) >= 20), expected)
    mdata["protein"].X = np.log1p(mdata["protein"].X)
    layers = {"rna": "counts", "protein": "adt"}
    psne_sc.tl.psne(mdata, layer=layers, mask_var={"rna": "kept"})
    assert np.array_equal(mdata.obsm["X_psne"], expected)
    assert mdata.uns["psne"]["params"]["layer"] == layers
    stored = psne_sc.tl.score(mdata, copy=True).obs["psne_score"]
    del mdata.obsm["psne_rna_factors"], mdata["rna"].var["kept"]
    assert psne_sc.tl.score(mdata, copy=True).obs["psne_score"].equals(stored)


def test_a_flag_on_the_genes_does_not_drop_the_antibodies(mdata):
    adata = stacked(mdata)
    adata.var["highly_variable"] = np.arange(140) < 100
    with pytest.warns(UserWarning, match="'Gene Expression': Only the 100 of 120 genes"):
        psne_sc.tl.psne(adata, modality_key="feature_types")
    assert types_apart(adata) > 0.98
    masks = {"Gene Expression": np.arange(120) < 100, "Antibody Capture": None}
    found = joint_map(adata, modality_key="feature_types", mask_var=masks)
    assert np.array_equal(found, adata.obsm["X_psne"])


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("is_centred", [False, True])
def test_clr_values_are_refused_by_name(mdata, axis, is_centred):
    counts, logs = mdata["protein"].X, np.log1p(mdata["protein"].X)
    mean = logs.mean(axis=axis, keepdims=True)
    mdata["protein"].X = logs - mean if is_centred else np.log1p(counts / np.exp(mean))
    with pytest.raises(ValueError, match=r"'Antibody Capture'.*needs raw counts"):
        psne_sc.tl.psne(stacked(mdata), modality_key="feature_types")
    mdata["protein"].layers["counts"] = counts
    with pytest.raises(ValueError, match=r"'protein'.*`layer='counts'`.*\{'protein': 0\}"):
        psne_sc.tl.psne(mdata)
    assert not mdata.uns and "X_psne" not in mdata.obsm


def test_batches_and_covariates_leave_every_modality():
    mdata, rng = cite(900), np.random.default_rng(0)
    batch, level = rng.integers(2, size=900), rng.random(900)
    for part in mdata.mod.values():
        counts = sparse.csr_matrix(part.X).toarray().astype(int)
        kept = np.where(batch[:, None], rng.uniform(0.3, 1, part.n_vars), 1)
        part.X = rng.binomial(counts, kept * rng.uniform(0.1, 1, part.n_vars) ** level[:, None])
    mdata["rna"].obs["batch"], mdata["protein"].obs["level"] = batch, level
    assert purity(joint_map(mdata), batch) > 0.9
    psne_sc.tl.psne(mdata, batch_key="batch", covariates="protein:level")
    points = mdata.obsm["X_psne"]
    assert types_apart(mdata) > 0.95 and purity(points, batch) < 0.62
    assert np.corrcoef(level, level[map_neighbors(points)].mean(axis=1))[0, 1] < 0.3


def test_a_batch_may_lack_a_modality():
    labels, rng = np.arange(900) % 3, np.random.default_rng(0)
    is_second = np.arange(900) >= 450
    rna = clustered(900, shifts=0.5 * rng.normal(size=120) * is_second[:, None])
    mdata = mudata.MuData({"rna": rna, "protein": antibodies(labels)[:450].copy()})
    mdata.obs["batch"] = is_second
    points = joint_map(mdata, batch_key="batch")
    assert purity(points, labels) > 0.98 and purity(points, is_second) < 0.62


def test_smoothing_pools_each_modality():
    rng, layers = np.random.default_rng(0), np.arange(900) // 150
    rna, protein = clustered(900, depth=8, labels=layers % 3), antibodies(layers // 3)
    protein.X = rng.binomial(protein.X.astype(int), 0.002)
    mdata = mudata.MuData({"rna": rna, "protein": protein[np.arange(900) % 10 > 0].copy()})
    mdata.obsm["spatial"] = np.column_stack(np.divmod(np.arange(900), 15))
    psne_sc.tl.psne(mdata, smooth_over="spatial")
    assert purity(mdata.obsm["X_psne"], layers) > 0.8
    placed = psne_sc.tl.ingest(mdata, mdata, copy=True)
    assert purity(placed.obsm["X_psne"], layers) > 0.8


def test_rare_types_are_named():
    rna = with_rare_types(sizes=(30,))
    mdata = mudata.MuData({"rna": rna, "protein": antibodies(np.arange(3000) % 8)})
    psne_sc.tl.psne(mdata, max_iter=5)
    assert np.mean(mdata.obs["psne_rare_type"].notna() == (rna.obs["label"] == "t8")) > 0.997


def test_copies_are_counted_once(mdata):
    rows = np.append(np.arange(600), np.repeat(np.arange(12), 30))
    parts = {name: ad.AnnData(part.X[rows], var=part.var) for name, part in mdata.mod.items()}
    with pytest.warns(UserWarning, match="exact copies"):
        copied = psne_sc.tl.psne(mudata.MuData(parts), copy=True)
    assert np.array_equal(copied.obsm["X_psne"], copied.obsm["X_psne"][rows])
    assert weights(copied) == weights(psne_sc.tl.psne(mdata, max_iter=1, copy=True))


@writes_h5mu
def test_backed_files_and_dask_give_the_same_map(mdata, tmp_path):
    mdata = changed(mdata, protein=mdata["protein"][50:])
    expected = joint_map(mdata)
    mdata.write_h5mu(tmp_path / "cells.h5mu")
    backed = mudata.read_h5mu(tmp_path / "cells.h5mu", backed=True)
    psne_sc.tl.psne(backed)
    assert np.array_equal(backed.obsm["X_psne"], expected)
    for part in mdata.mod.values():
        part.X = da.from_array(sparse.csr_matrix(part.X).toarray(), chunks=(170, 50))
    assert np.array_equal(joint_map(mdata), expected)


def test_200_000_peaks_are_never_dense():
    """As a dense matrix they would take 480 MB."""
    mdata, rng = cite(), np.random.default_rng(0)
    columns = rng.integers(200_000, size=(600, 3000))
    columns[:, :300] = rng.integers(1000, size=(600, 300)) + 1000 * (
        np.arange(600)[:, None] % 6 // 3
    )
    peaks = sparse.csr_matrix(
        (np.ones(columns.size, "f4"), columns.ravel(), np.arange(601) * 3000), (600, 200_000)
    )
    peaks.sum_duplicates()
    both = mudata.MuData({"rna": mdata["rna"], "atac": ad.AnnData(peaks, mdata.obs[[]])})
    tracemalloc.start()
    try:
        psne_sc.tl.psne(both, n_jobs=1)
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert most < 250e6 and purity(both.obsm["X_psne"], mdata.obs["label"]) > 0.95


def test_landmarks_place_the_rest(mdata, monkeypatch):
    monkeypatch.setattr("psne_sc._core.layout.landmarks.MOST_LANDMARKS", 500)
    assert purity(joint_map(mdata), mdata.obs["label"]) > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modality_weights": {"adt": 1}}, "'adt'.*choices are 'rna', 'protein'"),
        ({"modality_weights": [1, 2]}, "must be a dictionary"),
        ({"modality_weights": {"rna": -1}}, r"modality_weights\['rna'\]"),
        ({"modality_weights": {"rna": 2}}, r"leaves no share for \['protein'\]"),
        ({"modality_weights": {"rna": 0, "protein": 0}}, "No modality is left"),
        ({"layer": {"adt": "counts"}}, "'adt'.*choices are"),
        ({"layer": "counts"}, "Modality 'rna'.*`layer='counts'` is not in"),
        ({"mask_var": np.ones(120, bool)}, "140 features of all modalities"),
        ({"modality_key": "feature_types"}, "has its modalities already"),
        ({"flavor": "counts"}, "need flavor='fitted'"),
        ({"key_added": "rna"}, "belongs to that modality"),
        ({"batch_key": "depth"}, "different values.*'rna:depth'"),
    ],
)
def test_bad_options_are_refused_before_any_work(mdata, no_work, options, message):
    mdata["rna"].obs["depth"], mdata["protein"].obs["depth"] = 1, 2
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.psne(mdata, **options)


def test_bad_objects_are_refused(mdata, adata):
    with pytest.raises(ValueError, match="needs a MuData, or `modality_key`"):
        psne_sc.tl.psne(adata, modality_weights={"rna": 1})
    adata.var["id"] = adata.var_names
    with pytest.raises(ValueError, match="must name each feature's modality"):
        psne_sc.tl.psne(adata, modality_key="id")
    mdata["protein"].obs_names += "-1"
    with pytest.raises(ValueError, match=r"Call `adata.update\(\)`"):
        psne_sc.tl.psne(mdata)
    with pytest.raises(ValueError, match=r"No cell has both.*same `obs_names`"):
        psne_sc.tl.psne(mudata.MuData(dict(mdata.mod)))


def test_mudata_is_optional():
    run_python("""
        import sys
        sys.modules["mudata"] = None
        import numpy, psne_sc
        from helpers import clustered
        adata = clustered()
        adata.var["kind"] = numpy.arange(120) % 2
        psne_sc.tl.psne(adata, modality_key="kind", max_iter=1)
        assert set(adata.uns["psne"]["modalities"]) == {"0", "1"}
    """)
