"""The other calls work on a map of several modalities, also after saving it."""

import anndata as ad
import mudata
import numpy as np
import pytest
import scanpy as sc
from paired import changed, cite, hashtags, stacked, writes_h5mu
from sklearn.metrics import adjusted_rand_score

import psne_sc


@pytest.fixture(scope="module", params=[pytest.param("MuData", marks=writes_h5mu), "one matrix"])
def _saved(request, tmp_path_factory):
    data, path = cite(900)[:600].copy(), tmp_path_factory.mktemp("joint") / "cells"
    if request.param == "MuData":
        psne_sc.tl.psne(data)
        data.write_h5mu(path := path.with_suffix(".h5mu"))
        return mudata.read_h5mu(path)
    psne_sc.tl.psne(data := stacked(data), modality_key="feature_types")
    data.write_h5ad(path := path.with_suffix(".h5ad"))
    return ad.read_h5ad(path)


@pytest.fixture
def saved(_saved):
    return _saved.copy()


@pytest.fixture
def new():
    return cite(900)[600:].copy()


def test_leiden_finds_the_types_in_a_graph_of_the_same_fit(saved, monkeypatch):
    monkeypatch.setattr("psne_sc._analysis.reuse.fit_rates", lambda *_: pytest.fail("fitted again"))
    psne_sc.pp.neighbors(saved, modality_key=saved.uns["psne"]["params"].get("modality_key"))
    sc.tl.leiden(saved, resolution=0.3, flavor="igraph", n_iterations=2)
    assert adjusted_rand_score(saved.obs["leiden"], saved.obs["label"]) > 0.97
    assert saved.uns["neighbors"]["params"]["use_rep"] in saved.obsm


def test_scores_use_the_stored_fit_while_it_is_the_cells_own(saved):
    psne_sc.tl.score(saved)
    assert saved.uns["psne_score"]["params"]["rates_from"] == "psne"
    stored = saved.obs["psne_score"].copy()
    assert stored.mean() > 0.7
    saved.obsm[next(key for key in saved.obsm if key.endswith("_factors"))][0] = 0
    psne_sc.tl.score(saved)
    assert "rates_from" not in saved.uns["psne_score"]["params"]
    assert saved.obs["psne_score"].equals(stored)


def test_markers_are_those_of_each_modality_alone(saved):
    psne_sc.tl.markers(saved, "label")
    table = sc.get.rank_genes_groups_df(saved, "t4").set_index("names")
    assert len(table) == 140 and table["scores"].is_monotonic_decreasing
    for part in cite(900)[:600].copy().mod.values():
        part.obs["label"] = saved.obs["label"]
        alone = sc.get.rank_genes_groups_df(psne_sc.tl.markers(part, "label", copy=True), "t4")
        for column in ("scores", "logfoldchanges"):
            np.testing.assert_allclose(table.loc[alone["names"], column], alone[column], 1e-5)


def test_rates_are_at_each_modality_s_own_depth(saved):
    found = psne_sc.get.rates(saved, ["ab1", "g3", "ab0"]).groupby(saved.obs["label"]).mean()
    for name, part in zip(["g3", "ab1"], cite(900)[:600].copy().mod.values(), strict=True):
        counts = part.to_df()
        totals, by_type = counts.sum(axis=1), counts.groupby(saved.obs["label"]).sum()
        expected = totals.median() * by_type[name] / by_type.sum(axis=1)
        np.testing.assert_allclose(found[name], expected, rtol=0.15, atol=0.1 * expected.mean())


@pytest.mark.parametrize("rates", [False, True])
def test_plots_take_colours_from_every_modality(saved, rates):
    axes = psne_sc.pl.psne(saved, color=["label", "g3", "ab1"], rates=rates, show=False)
    values = psne_sc.get.rates(saved, "ab1")["ab1"] if rates else cite(900)["protein"].X[:600, 1]
    np.testing.assert_allclose(np.sort(axes[2].collections[0].get_array()), np.sort(values), 1e-5)
    assert len(saved.uns["label_colors"]) == 6


def test_new_cells_are_placed_by_the_modalities_that_they_have(saved, new):
    truth = new.obs.pop("label").cat.codes.to_numpy()
    for part, told in ((new["rna"].copy(), truth % 3), (new["protein"].copy(), truth // 3)):
        psne_sc.tl.ingest(part, saved, obs="label", align=True)
        codes = part.obs["label"].cat.codes.to_numpy()
        assert np.mean((codes % 3 if part.n_vars > 20 else codes // 3) == told) > 0.98
        assert np.mean(part.obs["psne_novelty"] > 0.95) < 0.12
        psne_sc.tl.score(part)
    some = mudata.MuData({"genes": new["rna"].copy(), "adt": new["protein"][100:].copy()})
    psne_sc.tl.ingest(some, saved, obs="label")
    codes = some.obs["label"].cat.codes.to_numpy()
    assert np.mean(codes[100:] == truth[100:]) > 0.98 and np.mean(codes % 3 == truth % 3) > 0.98
    alone = psne_sc.tl.ingest(new["rna"][:100], saved, copy=True).obsm["X_psne"]
    np.testing.assert_allclose(some.obsm["X_psne"][:100], alone, atol=0.01)
    psne_sc.tl.score(some)


def test_a_query_may_be_one_matrix(saved, new):
    both = stacked(new)
    psne_sc.tl.ingest(both, saved, obs="label")
    assert np.mean(both.obs["label"] == new.obs["label"]) > 0.98
    both.X = both.X.multiply(np.arange(140) < 120).tocsr()  # Antibodies that were not measured.
    alone = psne_sc.tl.ingest(new["rna"], saved, copy=True).obsm["X_psne"]
    assert np.array_equal(psne_sc.tl.ingest(both, saved, copy=True).obsm["X_psne"], alone)
    both.var_names += "_"
    del both.var["feature_types"]
    with pytest.raises(ValueError, match="share no features"):
        psne_sc.tl.ingest(both, saved)


def test_a_reference_that_lost_a_modality_is_refused(saved, new):
    saved.uns["psne"]["modalities"].popitem()
    with pytest.raises(ValueError, match="no longer fits the object: it lacks the modality"):
        psne_sc.tl.ingest(new, saved)


@pytest.mark.filterwarnings("ignore:.*var_names.*:UserWarning")
def test_antibodies_may_be_named_like_genes():
    mdata = cite()
    mdata["protein"].var_names = mdata["rna"].var_names[:20]
    mdata = changed(mdata, protein=mdata["protein"][30:], hto=hashtags(600, ["a", "b"]))
    psne_sc.tl.psne(mdata, modality_weights={"hto": 0})
    with pytest.raises(ValueError, match=r"2 features are named 'g1'.*'(rna|protein):g1'"):
        psne_sc.get.rates(mdata, "g1")
    found = psne_sc.get.rates(mdata, ["rna:g1", "protein:g1"])
    assert found.isna().sum().tolist() == [0, 30]
    psne_sc.tl.markers(mdata, "lineage")
    names = set(mdata.uns["rank_genes_groups"]["names"]["t0"])
    assert len(names) == 140 and {"rna:g1", "protein:g1", "g50"} <= names
    placed = psne_sc.tl.ingest(mdata["rna"], mdata, obs="label", copy=True)
    assert np.mean(placed.obs["label"].cat.codes % 3 == np.arange(600) % 3) > 0.98
