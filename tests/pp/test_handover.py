"""What scanpy and muon make of the graph's parameters."""

import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata, clustered, map_neighbors
from sklearn.metrics import adjusted_rand_score

import psne_sc

pytestmark = pytest.mark.filterwarnings("ignore")  # Scanpy's, muon's and umap-learn's own.


def shared(graph, points):
    """The share of the graph's edges that are among the points' nearest."""
    near = map_neighbors(points, graph[0].nnz)
    return np.mean(graph[np.arange(len(near))[:, None], near].toarray() > 0)


@pytest.fixture
def given_to_umap(monkeypatch):
    """The data that scanpy passes on. The layout itself would take a minute to compile."""
    given = []

    def lay_out(**arguments):
        given.append(arguments["data"])
        return np.zeros((arguments["graph"].shape[0], 2)), {}

    monkeypatch.setattr("umap.umap_.simplicial_set_embedding", lay_out)
    return given


@pytest.fixture
def paired():
    mudata = pytest.importorskip("mudata")
    rna, antibodies = clustered(depth=100), clustered(genes=20, depth=200, seed=1)
    antibodies.var_names = "anti-" + antibodies.var_names
    for part in (rna, antibodies):
        part.layers["counts"], part.X = part.X, part.X.log1p()
    return mudata.MuData({"rna": rna, "adt": antibodies})


def test_use_rep_has_the_graphs_neighbours():
    adata = psne_sc.datasets.pbmc()
    psne_sc.pp.neighbors(adata)
    points, graph = adata.obsm[adata.uns["neighbors"]["params"]["use_rep"]], adata.obsp["distances"]
    assert shared(graph, points) > 0.75 > shared(graph, adata.obsm["neighbors_factors"])


def test_scanpys_umap_gets_the_points_and_not_the_counts(adata, given_to_umap):
    adata.layers["counts"], adata.X = adata.X, adata.X.log1p()
    psne_sc.pp.neighbors(adata, layer="counts")
    sc.tl.umap(adata)
    np.testing.assert_array_equal(given_to_umap[0], adata.obsm["neighbors_points"])
    assert "X_pca" not in adata.obsm


def test_pseudotime_follows_a_long_trajectory_with_the_documented_line():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 1000)
    adata = as_adata(rng.poisson(0.2 + 5 * np.exp(-30 * (time[:, None] - rng.random(200)) ** 2)))
    psne_sc.pp.neighbors(adata)
    sc.tl.diffmap(adata)
    assert adata.uns["diffmap_evals"][1] > 0.9994
    adata.uns["diffmap_evals"] **= 10
    adata.uns["iroot"] = 0
    sc.tl.dpt(adata)
    assert np.corrcoef(adata.obs["dpt_pseudotime"], time)[0, 1] > 0.95


def test_scanpys_tools_take_a_joint_graph(paired, given_to_umap):
    psne_sc.tl.psne(paired, layer={"rna": "counts", "adt": "counts"}, max_iter=1)
    psne_sc.pp.neighbors(paired, like="psne")
    assert shared(paired.obsp["distances"], paired.obsm["neighbors_points"]) > 0.7
    sc.tl.umap(paired)
    np.testing.assert_array_equal(given_to_umap[0], paired.obsm["neighbors_points"])
    sc.tl.leiden(paired, flavor="igraph", resolution=0.1)
    assert adjusted_rand_score(paired["rna"].obs["label"], paired.obs["leiden"]) > 0.9


def test_muon_lays_out_a_modalitys_graph_and_draws_a_joint_map(paired, given_to_umap):
    muon = pytest.importorskip("muon")
    psne_sc.pp.neighbors(paired["rna"], layer="counts")
    muon.tl.umap(paired["rna"])
    np.testing.assert_array_equal(given_to_umap[0], paired["rna"].obsm["neighbors_points"])
    psne_sc.tl.psne(paired, layer="counts", max_iter=1)
    ax = muon.pl.embedding(paired, "X_psne", color="anti-g0", sort_order=False, show=False)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), paired.obsm["X_psne"])
