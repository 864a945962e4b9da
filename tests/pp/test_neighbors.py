import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, clustered, embed, recording, run_python
from sklearn.metrics import adjusted_rand_score

import psne_sc
from psne_sc._analysis import reuse
from psne_sc._core.graph import search
from psne_sc._results import contents


@pytest.fixture
def fits(monkeypatch):
    made, fit_rates = [], reuse.fit_rates
    monkeypatch.setattr(reuse, "fit_rates", lambda *args: made.append(1) or fit_rates(*args))
    return made


@pytest.mark.filterwarnings("ignore")  # Scanpy's and umap-learn's own.
@pytest.mark.parametrize("key", [None, "poisson"])
def test_scanpys_tools_run_on_the_graph(key, tmp_path):
    adata = clustered(depth=50)  # PAGA fails on any graph with no edge between clusters.
    psne_sc.pp.neighbors(adata, key_added=key)
    adata.write_h5ad(tmp_path / "graph.h5ad")
    adata = ad.read_h5ad(tmp_path / "graph.h5ad")
    graph = {"neighbors_key": key} if key else {}
    sc.tl.leiden(adata, flavor="igraph", resolution=0.2, **graph)
    assert adjusted_rand_score(adata.obs["label"], adata.obs["leiden"]) > 0.8
    sc.tl.paga(adata, **graph)
    sc.tl.diffmap(adata, **graph)
    assert np.isfinite(adata.obsm["X_diffmap"]).all()
    assert "X_pca" not in adata.obsm


def test_umap_runs_on_the_graph(adata, tmp_path):
    psne_sc.pp.neighbors(adata)
    psne_sc.pp.neighbors(adata, key_added="poisson")
    adata.write_h5ad(tmp_path / "graph.h5ad")
    code = f"""
        import helpers, scanpy as sc
        for key in ("neighbors", "poisson"):
            adata = sc.read_h5ad({str(tmp_path / "graph.h5ad")!r})
            sc.tl.umap(adata, maxiter=20, neighbors_key=key)
            print(helpers.purity(adata.obsm["X_umap"], adata.obs["label"]))
    """
    # UMAP would take a minute to compile.
    purities = run_python(code, NUMBA_DISABLE_JIT="1").stdout.split()
    assert [float(value) > 0.9 for value in purities] == [True, True]


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("kind", ["deep", "shallow", "smoothed"])
@pytest.mark.filterwarnings("ignore:.*have no counts")
def test_the_graph_is_scanpys_kind_with_the_true_distances(kind, is_exact, workers, monkeypatch):
    indexes, inverted_file = [], search.InvertedFile
    monkeypatch.setattr(search, "InvertedFile", lambda *a: indexes.append(1) or inverted_file(*a))
    if not is_exact:
        monkeypatch.setattr(search, "MOST_EXACT_SEARCH", 100)
        monkeypatch.setattr(search, "MOST_EXACT_IF_SURE", 100)
    adata = recording(600) if kind == "smoothed" else clustered(depth=400 if kind == "deep" else 10)
    options = {"smooth_over": "time", "smooth_width": 0.3} if kind == "smoothed" else {}
    psne_sc.pp.neighbors(adata, n_neighbors=10, **options)
    assert bool(indexes) != is_exact

    distances, weights = adata.obsp["distances"], adata.obsp["connectivities"]
    assert (distances.getnnz(axis=1) == 9).all()
    assert not distances.diagonal().any()
    assert (np.diff(distances.data.reshape(-1, 9)) >= 0).all()
    assert abs(weights - weights.T).max() < 1e-6
    assert 0 < weights.data.min() <= weights.data.max() <= 1 + 1e-6
    divergence = contents.read_rates(adata, "neighbors").divergence(workers)
    true, graph = divergence.queries.astype(float) @ divergence.keys.T, distances.tocoo()
    np.testing.assert_allclose(graph.data**2, true[graph.row, graph.col], rtol=1e-4, atol=2e-6)
    if kind == "deep":
        labels = adata.obs["label"].to_numpy()
        assert (labels[weights.nonzero()[0]] == labels[weights.nonzero()[1]]).all()
        np.fill_diagonal(true, np.inf)
        assert np.mean(true[graph.row, graph.col] <= np.sort(true)[graph.row, 8]) > 0.9


def test_a_graph_and_a_map_do_not_overwrite_each_other(mapped):
    with pytest.raises(ValueError, match="different `key_added`"):
        psne_sc.pp.neighbors(mapped, key_added="psne")
    psne_sc.pp.neighbors(mapped)
    with pytest.raises(ValueError, match="different `key_added`"):
        psne_sc.tl.psne(mapped, key_added="neighbors")


@pytest.mark.filterwarnings("ignore")
def test_scanpys_ingest_fails_rather_than_compare_two_fits(adata):
    halves = [psne_sc.pp.neighbors(adata[rows], copy=True) for rows in (np.s_[:120], np.s_[120:])]
    with pytest.raises(KeyError, match="metric"):
        sc.tl.ingest(*halves, obs="label", embedding_method=[])


def test_duplicates_stay_connected(adata):
    twins = as_adata(np.repeat(adata.X[:20].toarray(), 30, axis=0))
    with pytest.warns(UserWarning, match="exact copies"):
        psne_sc.pp.neighbors(twins)
    assert (twins.obsp["distances"].data > 0).all()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.filterwarnings("ignore:The batches of")
@pytest.mark.parametrize("options", [{}, {"batch_key": "label"}])
def test_the_rates_are_fitted_once(adata, fits, order, options, tmp_path):
    first, second = [psne_sc.pp.neighbors, psne_sc.tl.psne][::order]
    first(adata, **options)
    adata.write_h5ad(tmp_path / "half.h5ad")
    adata = ad.read_h5ad(tmp_path / "half.h5ad")
    second(adata, **options)
    assert len(fits) == 1
    np.testing.assert_array_equal(adata.obsm["X_psne"], embed(clustered(), **options))


@pytest.mark.parametrize(
    "change",
    [
        "one count", "two counts swapped", "cells reordered", "factors edited", "sizes", "batches",
        {"n_factors": 3}, {"n_top_genes": 50}, {"random_state": 1}, {"size_factors": False},
        {"mask_var": np.arange(120) > 0}, {"batch_key": None},
    ],
    ids=lambda change: change if isinstance(change, str) else next(iter(change)),
)  # fmt: skip
def test_a_fit_is_never_reused_after_a_change(adata, fits, change):
    adata.obs["size"], adata.obs["batch"] = 1.5, np.arange(240) % 2
    options = {"size_factors": "size", "batch_key": "batch"}
    psne_sc.pp.neighbors(adata, **options)
    if change == "one count":
        adata.X.data[-1] += 1
    elif change == "two counts swapped":
        places = [adata.X[0].data.argmax(), adata.X[0].data.argmin()]
        adata.X.data[places] = adata.X.data[places[::-1]]
    elif change == "cells reordered":
        adata = adata[::-1].copy()
    elif change == "factors edited":
        adata.obsm["neighbors_factors"] *= 2
    elif change == "sizes":
        adata.obs.loc["c0", "size"] = 2.0
    elif change == "batches":
        adata.obs.loc["c5", "batch"] = 0
    else:
        options |= change
    psne_sc.tl.psne(adata, max_iter=1, **options)
    assert len(fits) == 2
