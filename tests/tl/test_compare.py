import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from clusterings import effects, population, types
from helpers import as_adata, snapshot
from paired import changed, cite, stacked
from scipy import sparse
from sklearn.neighbors import kneighbors_graph

import psne_sc


def compare(adata, methods=(), **options):
    """Without UMAP, which is slow to compile."""
    return psne_sc.tl.compare(adata, methods={"umap": None, **dict(methods)}, **options)


def by_column(key):
    """A map that shows this column and nothing else."""
    return lambda cells: (
        at_random(cells) / 100 + pd.factorize(cells.obs[key], sort=True)[0][:, None]
    )


def at_random(cells):
    return np.random.default_rng(0).random((cells.n_obs, 2))


def test_both_maps_are_judged():
    adata = types(300)
    before = snapshot(adata)
    table = psne_sc.tl.compare(adata, methods={"random": at_random})
    assert snapshot(adata) == before
    assert list(table.index) == ["psne", "umap", "random"]
    assert list(table)[:4] == ["explained", "explained_se", "explained_log", "explained_log_se"]
    shares = table[["explained", "explained_log"]].to_numpy()
    assert shares[:2].min() > 0.1 > 0.005 > shares[2].max()
    assert shares[0] == pytest.approx(shares[1], rel=0.05)
    assert (table["explained_se"] < table["explained"]).all()
    margins = table["margin_se"]
    assert margins["psne"] == margins["umap"] < margins["random"] / 5


def test_a_better_method_beats_p_sne():
    adata = population(300, shifts=0.22 * effects(6)[np.arange(300) % 6])
    adata.obs["label"] = np.arange(300) % 6
    table = compare(adata, {"truth": by_column("label")})
    margin = table.loc["truth", "explained"] - table.loc["psne", "explained"]
    assert margin > 2 * table.loc["truth", "margin_se"]


def test_the_measure_is_the_deviance_of_features_that_no_method_saw():
    adata, seen = types(300), []

    def watching(cells):
        seen.append(cells.copy())
        cells.X.data[:] = 0  # The next method must not notice.
        return by_column("label")(cells)

    table = compare(adata, {"psne": None, "first": watching, "second": watching})
    assert snapshot(seen[0]) == snapshot(seen[1]) and seen[0].n_vars == 150
    held = adata[:, ~adata.var_names.isin(seen[0].var_names)].X.toarray().astype(float)
    held, sizes = held[:, (held > 0).sum(axis=0) >= 10], seen[0].X.toarray().sum(axis=1)[:, None]
    near, mean = kneighbors_graph(by_column("label")(seen[0]), 20), held.sum(axis=0) / sizes.sum()

    def deviance(rates):
        return np.sum(held * np.log((held + 1e-9) / (sizes * rates)) - held + sizes * rates, axis=0)

    priors = np.median(sizes) * np.array([1, 8, 64, 1e5])
    best = np.min([deviance((near @ held + p * mean) / (near @ sizes + p)) for p in priors], axis=0)
    shares = 1 - best / deviance(mean)
    expected = shares.mean(), shares.std(ddof=1) / np.sqrt(len(shares))
    assert table.loc["first", ["explained", "explained_se"]].tolist() == pytest.approx(
        expected, 1e-4
    )


def test_noise_depth_and_copies_explain_nothing():
    def by_depth(cells):
        return np.asarray(cells.X.sum(axis=1))

    counts = population(400, spread=0.8).X
    with pytest.warns(UserWarning, match="cop"):
        table = compare(as_adata(sparse.vstack([counts] * 5)), {"depth": by_depth})
    assert table.abs().max(axis=None) < 0.005


@pytest.mark.parametrize("option", ["batch_key", "covariates"])
def test_no_map_gets_credit_for_a_nuisance(option):
    levels = np.arange(400) % 4
    adata = population(400, shifts=0.3 * levels[:, None] * effects(1))
    adata.obs["level"] = levels
    methods = {"psne": None, "level": by_column("level")}
    assert compare(adata, methods).loc["level", "explained"] > 0.03
    assert (
        compare(adata, {"level": methods["level"]}, **{option: "level"})["explained"].max() < 0.01
    )


def test_modalities_are_handed_over_as_they_came():
    mdata, kinds = cite(300), []
    mdata = changed(mdata, protein=mdata["protein"][40:])

    def truth(cells):
        kinds.append(type(cells))
        return by_column("label")(cells)

    for data, options in ((mdata, {}), (stacked(cite(300)), {"modality_key": "feature_types"})):
        table = psne_sc.tl.compare(data, methods={"truth": truth}, **options)["explained"]
        assert table.to_numpy() == pytest.approx(table["truth"], rel=0.15)
        assert kinds[-1] is type(data)


def test_a_sample_is_the_same_from_files_and_dask(tmp_path):
    adata, sizes = types(400), []
    adata.write_h5ad(tmp_path / "counts.h5ad")
    backed, lazy = ad.read_h5ad(tmp_path / "counts.h5ad", backed="r"), adata.copy()
    lazy.X = da.from_array(adata.X.toarray(), chunks=(110, -1))
    methods = {"counting": lambda cells: sizes.append(cells.n_obs) or at_random(cells)}
    expected = compare(adata, methods, max_cells=150)
    for other in (backed, lazy):
        pd.testing.assert_frame_equal(compare(other, methods, max_cells=150), expected)
    backed.file.close()
    assert sizes == [150] * 3


@pytest.mark.parametrize(
    ("adata", "methods", "message"),
    [
        (population(100), [at_random], "dictionary of functions"),
        (population(100), {"psne": None, "umap": None}, "nothing to compare"),
        (population(100), {"psne": lambda cells: None}, "'psne' must return.*NoneType"),
        (population(100), {"psne": lambda cells: at_random(cells)[1:]}, r"shape \(99, 2\)"),
        (population(100, genes=12), None, "Cannot tell.* features"),
        (population(40), None, "Cannot tell.* samples"),
    ],
)
def test_refusals(adata, methods, message):
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.compare(adata, methods=methods)
