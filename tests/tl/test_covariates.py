"""A covariate's effect leaves the map and the graph, and the types stay."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, embed, map_neighbors, purity, snapshot, with_rare_types

import psne_sc


def with_program(n=900, seed=0):
    """Three types, in each of which a graded program raises other genes. The score is noisy."""
    rng, labels = np.random.default_rng([seed, 1]), np.arange(n) % 3
    level, effects = rng.random(n), 2 * rng.normal(size=(3, 300)) * (rng.random((3, 300)) < 0.1)
    shared = 2 * rng.normal(size=300) * (rng.random(300) < 0.2)
    shifts = (level[:, None] - 0.5) * (shared + effects[labels] / 2)
    adata = clustered(n, 300, 600, seed=seed, shifts=shifts)
    adata.obs["level"], adata.obs["score"] = level, level + 0.02 * rng.normal(size=n)
    adata.obs["noise"] = rng.normal(size=n)
    return adata


def shown(values, neighbors):
    values = np.asarray(values)
    return np.corrcoef(values, values[neighbors].mean(axis=1))[0, 1]


def on_map(adata):
    return shown(adata.obs["level"], map_neighbors(adata.obsm["X_psne"]))


@pytest.fixture(scope="module")
def _corrected():
    return psne_sc.tl.psne(with_program(), covariates="score", copy=True)


@pytest.fixture
def corrected(_corrected):
    return _corrected.copy()


def test_the_program_leaves_the_map_and_the_types_stay(corrected):
    assert on_map(psne_sc.tl.psne(corrected, copy=True)) > 0.9
    assert on_map(corrected) < 0.2
    assert purity(corrected.obsm["X_psne"], corrected.obs["label"]) > 0.98
    assert corrected.uns["psne"]["params"]["covariates"] == "score"


def test_the_graph_and_the_score_share_the_fit(corrected):
    psne_sc.pp.neighbors(corrected, covariates=["score"])
    assert np.array_equal(corrected.obsm["neighbors_factors"], corrected.obsm["psne_factors"])
    assert shown(corrected.obs["level"], corrected.obsp["distances"].indices.reshape(-1, 14)) < 0.25
    stored = psne_sc.tl.score(corrected, copy=True).obs["psne_score"]
    asked = psne_sc.tl.score(corrected, covariates="score", copy=True).obs["psne_score"]
    without = psne_sc.tl.score(corrected, n_top_genes=300, copy=True).obs["psne_score"]
    assert stored.equals(asked) and without.mean() < stored.mean() - 0.1
    del corrected.obsm["psne_factors"], corrected.uns["neighbors"]
    assert psne_sc.tl.score(corrected, copy=True).obs["psne_score"].equals(stored)


def test_new_values_are_not_served_by_the_old_fit(corrected):
    corrected.obs["score"] = corrected.obs["noise"]
    psne_sc.tl.psne(corrected, covariates="score")
    assert on_map(corrected) > 0.9
    assert purity(corrected.obsm["X_psne"], corrected.obs["label"]) > 0.98


def test_several_covariates_in_any_unit_with_a_wild_value_and_batches():
    adata, rng = with_program(), np.random.default_rng(1)
    adata.obs["batch"] = batch = rng.integers(2, size=adata.n_obs)
    kept = np.where(batch[:, None], rng.uniform(0.2, 1, adata.n_vars), 1)
    adata.X = rng.binomial(adata.X.toarray().astype(int), kept)
    adata.obs["score"] = np.append(1e15, 1e9 + 1e6 * adata.obs["score"].to_numpy()[1:])
    adata.obs["twice"] = adata.obs["noise"] * 2
    psne_sc.tl.psne(adata, covariates=["noise", "score", "twice"], batch_key="batch")
    points = adata.obsm["X_psne"]
    assert on_map(adata) < 0.25 and purity(points, batch) < 0.62
    assert purity(points, adata.obs["label"]) > 0.97


@pytest.mark.parametrize("is_harmless", [True, False])
def test_a_covariate_whose_mean_differs_by_batch_does_not_undo_the_correction(is_harmless):
    adata, rng = with_program(), np.random.default_rng(1)
    adata.obs["batch"] = batch = (adata.obs["level"] + rng.normal(0, 0.25, 900) > 0.5).to_numpy()
    kept = np.where(batch[:, None], rng.uniform(0.2, 1, adata.n_vars), 1)
    counts = (clustered(900, 300, 600) if is_harmless else adata).X.toarray().astype(int)
    adata.X, adata.obs["noise"] = rng.binomial(counts, kept), adata.obs["noise"] + 4 * batch
    psne_sc.tl.psne(adata, covariates="noise" if is_harmless else "score", batch_key="batch")
    assert purity(adata.obsm["X_psne"], batch) < 0.57 and on_map(adata) < 0.25
    assert purity(adata.obsm["X_psne"], adata.obs["label"]) > 0.97


@pytest.mark.parametrize("glitch", [8, -999])
def test_glitches_do_not_hide_the_effect(glitch):
    adata = with_program()
    adata.obs.loc[adata.obs_names[::150], "score"] = glitch
    psne_sc.tl.psne(adata, covariates="score")
    assert on_map(adata) < 0.25


def test_covariates_without_an_effect_change_nothing(adata):
    adata.obs[names := [f"x{j}" for j in range(60)]] = np.random.default_rng(0).random((240, 60))
    psne_sc.tl.psne(adata, covariates=names, max_iter=1)
    psne_sc.tl.psne(adata, key_added="plain", max_iter=1)
    np.testing.assert_allclose(adata.obsm["psne_factors"], adata.obsm["plain_factors"], atol=1e-3)


def test_depth_as_a_covariate_leaves_a_lineage_along_which_it_grows():
    rng = np.random.default_rng(0)
    stage, changes = rng.random(900), 2 * rng.normal(size=120)
    depths = 300 * np.exp(stage + 0.1 * rng.normal(size=900))
    adata = clustered(900, depth=depths, types=1, shifts=(stage[:, None] - 0.5) * changes)
    adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))
    assert shown(stage, map_neighbors(embed(adata, covariates="total_counts"))) > 0.97


def test_a_covariate_is_smoothed_with_the_counts():
    rng, states = np.random.default_rng(0), np.arange(1500) // 100 % 3
    level = np.convolve(rng.normal(size=1502), np.ones(3) / 3, "valid")
    shifts = level[:, None] * rng.normal(size=120)
    adata = clustered(1500, depth=30, labels=states, shifts=shifts)
    adata.obs["level"], adata.obs["time"] = level, np.arange(1500)
    psne_sc.tl.psne(adata, covariates="level", smooth_over="time", smooth_width=4)
    assert on_map(adata) < 0.2 and purity(adata.obsm["X_psne"], states) > 0.9


@pytest.mark.parametrize("align", [False, True])
def test_new_cells_lose_the_effect_too(align, tmp_path):
    cells = with_program(1500)
    reference, new = cells[:900].copy(), cells[900:].copy()
    psne_sc.tl.psne(reference, covariates="score")
    reference.write_h5ad(tmp_path / "reference.h5ad")
    truth = new.obs.pop("label")
    psne_sc.tl.ingest(new, ad.read_h5ad(tmp_path / "reference.h5ad"), obs="label", align=align)
    assert np.mean(new.obs["label"] == truth) > 0.98
    assert on_map(new) < 0.3 and np.mean(new.obs["psne_novelty"] > 0.95) < 0.12


def test_new_cells_need_the_covariate_in_the_same_unit(corrected):
    new = ad.AnnData(corrected.X[:50], var=corrected.var)
    with pytest.raises(KeyError, match=r"'score'.*`covariates`.*Add it"):
        psne_sc.tl.ingest(new, corrected)
    new.obs["score"] = 100 + corrected.obs["score"].to_numpy()[:50]
    with pytest.warns(UserWarning) as heard:
        psne_sc.tl.ingest(new, corrected)
    assert any("outside the reference's range" in str(each.message) for each in heard)


@pytest.mark.parametrize(("factor", "shift"), [(0.01, 0), (100, 0), (1, 273)])
def test_new_cells_in_another_unit_are_rescaled(corrected, factor, shift):
    new = corrected[::3].copy()
    expected = psne_sc.tl.ingest(new, corrected, copy=True).obsm["X_psne"]
    new.obs["score"] = factor * new.obs["score"] + shift
    with pytest.warns(UserWarning, match="their unit differs"):
        psne_sc.tl.ingest(new, corrected)
    moved = np.linalg.norm(new.obsm["X_psne"] - expected, axis=1)
    assert np.median(moved) < 0.02 * expected.std()


def test_new_cells_may_truly_have_a_narrow_range(corrected):
    is_low = corrected.obs["score"].between(0, 0.1).to_numpy()
    everyone = psne_sc.tl.ingest(corrected, corrected, copy=True).obsm["X_psne"]
    some = psne_sc.tl.ingest(corrected[is_low].copy(), corrected, copy=True).obsm["X_psne"]
    np.testing.assert_allclose(some, everyone[is_low], atol=0.01)


def test_the_estimator_matches_covariates_by_name():
    adata = with_program(300)
    table = adata.obs[["score", "noise"]]
    model = psne_sc.PSNE(max_iter=5).fit(adata.X, covariates=table)
    expected = model.transform(adata.X, covariates=table)
    for given in (table[["noise", "score"]], [table["noise"], table["score"]], table.to_numpy()):
        assert np.array_equal(model.transform(adata.X, covariates=given), expected)
    with pytest.raises(ValueError, match="Give the columns the same names"):
        model.transform(adata.X, covariates=adata.obs[["noise", "level"]])


def test_the_estimator_gives_the_same_map(corrected):
    counts, score = corrected.to_df(), corrected.obs["score"]
    model = psne_sc.PSNE().fit(counts, covariates=score[::-1])
    assert np.array_equal(model.embedding_, corrected.obsm["X_psne"])
    placed = psne_sc.tl.ingest(corrected, corrected, copy=True).obsm["X_psne"]
    assert np.array_equal(model.transform(counts, covariates=score), placed)
    with pytest.raises(ValueError, match="Pass `covariates` to `transform`"):
        model.transform(counts)
    with pytest.raises(ValueError, match="1 column"):
        model.transform(counts, covariates=corrected.obs[["score", "noise"]])


def test_dask_gives_the_same_map(corrected):
    lazy = ad.AnnData(da.from_array(corrected.X.toarray(), chunks=250), corrected.obs)
    psne_sc.tl.psne(lazy, covariates="score", n_jobs=3)
    assert np.array_equal(lazy.obsm["X_psne"], corrected.obsm["X_psne"])


def test_rates_keep_the_effect(corrected):
    level = corrected.obs["level"]
    gene = corrected.to_df().corrwith(level).idxmax()
    kept = psne_sc.get.rates(corrected, gene)[gene].corr(level)
    assert kept > 0.7
    del corrected.obs["score"]
    with pytest.warns(UserWarning, match="averaged over them"):
        assert psne_sc.get.rates(corrected, gene)[gene].corr(level) < kept - 0.1


def test_a_rare_state_that_a_covariate_measures_is_no_type():
    adata = with_rare_types(sizes=(30, 30))
    noise = np.random.default_rng(0).normal(size=adata.n_obs)
    adata.obs["cycling"] = 5 * (adata.obs["label"] == "t8") + noise
    psne_sc.tl.psne(adata, covariates="cycling", max_iter=10)
    is_named = adata.obs["psne_rare_type"].notna().groupby(adata.obs["label"], observed=True).mean()
    assert is_named["t8"] == 0 and is_named["t9"] > 0.8


@pytest.mark.parametrize("types", [2, 5])
def test_a_covariate_that_tells_the_types_apart_is_named(types):
    adata, rng = clustered(500, types=types), np.random.default_rng(0)
    adata.obs["noise"] = rng.normal(size=500)
    adata.obs["marker"] = (adata.obs["label"] == "t0") + 0.1 * rng.normal(size=500)
    with pytest.warns(UserWarning, match="'marker' tells cell types apart.*merge") as heard:
        embed(adata, covariates=["noise", "marker"], max_iter=5)
    assert len(heard) == 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.Categorical([1, 2] * 120), "must be numeric.*use `batch_key`"),
        (["G1", "S"] * 120, "must be numeric.*use `batch_key`"),
        ([np.nan, *range(239)], r"obs\['x'\]` is missing \(NaN\) or infinite for 1 samples"),
        (pd.array([None, *range(239)], "Int64"), "is missing"),
        ([np.inf, *range(239)], "or infinite"),
        ([0.3] * 240, r"is constant \(0.3\)"),
    ],
)
def test_bad_columns_are_refused_before_any_work(adata, no_work, values, message):
    adata.obs["x"] = values
    before = snapshot(adata)
    for call in (psne_sc.tl.psne, psne_sc.pp.neighbors):
        with pytest.raises(ValueError, match=message):
            call(adata, covariates="x")
    assert snapshot(adata) == before


def test_covariates_need_a_model_and_a_column(adata, no_work):
    adata.obs["x"] = np.arange(240)
    with pytest.raises(ValueError, match="`covariates` does not apply"):
        psne_sc.tl.psne(adata, covariates="x", flavor="counts")
    with pytest.raises(KeyError, match="`covariates='y'` is not in"):
        psne_sc.tl.psne(adata, covariates=["x", "y"])
