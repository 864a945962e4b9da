import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, clustered, sheet
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import psne_sc
from psne_sc._analysis import origin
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


KEYS = pytest.mark.parametrize(("first", "second"), [("X_psne", None), (None, "X_psne")])


@KEYS
@pytest.mark.parametrize("call", ["psne", "ingest"])
def test_a_map_that_is_overwritten_under_another_key_leaves_nothing(adata, first, second, call):
    reference = psne_sc.tl.psne(adata, key_added=second, max_iter=20, copy=True)
    fresh = reference if call == "psne" else psne_sc.tl.ingest(adata, reference, copy=True)
    psne_sc.tl.psne(adata, key_added=first, n_factors=1, max_iter=20)
    psne_sc.tl.score(adata)
    if call == "psne":
        psne_sc.tl.psne(adata, key_added=second, max_iter=20)
    else:
        psne_sc.tl.ingest(adata, reference)
    for part in ("obs", "obsm", "uns"):
        assert set(getattr(adata, part)) == set(getattr(fresh, part))
    np.testing.assert_array_equal(scored(adata), scored(fresh))


def with_stale_entry(adata, first, second):
    """Return a map, and the same beside the entry of one that it overwrote, as releases left it."""
    old = psne_sc.tl.psne(adata, key_added=first, n_factors=1, max_iter=20, copy=True)
    new = psne_sc.tl.psne(adata, key_added=second, max_iter=20, copy=True)
    old.obsm.update(new.obsm)
    old.uns.update(new.uns)
    return new, old


@KEYS
def test_a_stale_entry_does_not_claim_the_coordinates(adata, first, second):
    clean, stale = with_stale_entry(adata, first, second)
    np.testing.assert_array_equal(scored(stale[::-2]), scored(clean[::-2]))
    assert psne_sc.get.rates(stale, "g0").equals(psne_sc.get.rates(clean, "g0"))
    psne_sc.tl.psne(stale, key_added="psne", max_iter=1)  # It replaces the default map alone.
    assert ("X_psne" in stale.obsm) == ("X_psne" in stale.uns) == (second == "X_psne")


def test_a_map_under_the_name_of_anothers_factors_goes_when_they_are_written(adata):
    psne_sc.tl.psne(adata, key_added="neighbors_factors", max_iter=1)
    psne_sc.pp.neighbors(adata)
    assert (set(adata.uns), set(adata.obsm)) == (
        {"neighbors"},
        {"neighbors_factors", "neighbors_points"},
    )


def test_the_scores_of_a_namesake_are_kept(mapped):
    mapped.obsm["mine"] = mapped.obsm["X_psne"]
    psne_sc.tl.score(mapped, basis="mine")
    psne_sc.tl.psne(mapped, key_added="X_mine", max_iter=1)
    assert "mine_score" in mapped.obs


@pytest.mark.parametrize("as_stored", [list, np.array])
def test_a_refit_takes_lists_of_columns(adata, as_stored):
    adata.obs[["x", "y", "trial"]], adata.obsm["place"] = 0, np.zeros((240, 2))
    for over in (["x", "y"], ["place"]):
        lists = {"smooth_over": over, "smooth_within": ["label", "trial"]}
        adata.uns["k"] = {"params": {name: as_stored(value) for name, value in lists.items()}}
        assert lists.items() <= origin.following(adata, "k", {}, ())[1].items()
    adata.uns["k"]["params"]["smooth_over"] = as_stored(["x", "z"])
    with pytest.warns(UserWarning, match=r"smooth_over=\['x', 'z'\]"):
        assert origin.following(adata, "k", {}, ())[1]["smooth_within"] is None


def test_a_score_is_a_share_of_n_neighbors(mapped):
    mapped.obsm["X_psne"] = np.random.default_rng(0).normal(size=(240, 2))
    assert set(scored(mapped, n_neighbors=2)) - {1} == {0, 0.5}


def test_a_wrong_basis_lists_the_right_ones(mapped):
    with pytest.raises(KeyError, match="'X_psne'"):
        psne_sc.tl.score(mapped, basis="umap")
