"""Where counts are few, the map and the graph show no more than they hold."""

import numpy as np
import pytest
import scanpy as sc
from helpers import apart, as_adata, clumping, clustered, embed, map_neighbors, purity, sheet
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import psne_sc


def noise(genes, depth, n=3000):
    rng = np.random.default_rng(3)
    rates = rng.lognormal(0, 1.2, genes)
    counts = rng.poisson(rng.lognormal(np.log(depth), 0.5, (n, 1)) * rates / rates.sum())
    return as_adata(counts[counts.any(axis=1)])


@pytest.mark.parametrize(("genes", "depth"), [(20, 1), (12, 5), (300, 3)])
def test_noise_is_one_even_region(genes, depth):
    points = embed(noise(genes, depth))
    assert apart(points) < 0.04
    assert clumping(points) < 1.3


@pytest.mark.parametrize(("genes", "depth"), [(20, 1), (300, 3)])
def test_the_graph_of_noise_has_no_cliques(genes, depth):
    adata = noise(genes, depth)
    psne_sc.pp.neighbors(adata)
    assert connected_components(adata.obsp["connectivities"])[0] == 1
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    edges, clusters = adata.obsp["distances"].tocoo(), adata.obs["leiden"].cat.codes.to_numpy()
    inside = np.bincount(clusters[edges.row], clusters[edges.row] == clusters[edges.col])
    assert (inside / np.bincount(clusters[edges.row])).max() < 0.95


def test_cells_with_a_count_or_two_are_no_population():
    is_faint = np.arange(900) >= 750
    adata = clustered(900, depth=np.where(is_faint, 1.5, 600))
    with pytest.warns(UserWarning, match="psne_empty"):
        psne_sc.tl.psne(adata)
    points = adata.obsm["X_psne"]
    assert is_faint[map_neighbors(points)][is_faint].mean() < 0.5
    assert purity(points[~is_faint], adata.obs["label"][~is_faint]) > 0.99
    np.testing.assert_array_equal(adata.obs["psne_empty"], adata.X.getnnz(axis=1) == 0)


def test_cells_among_droplets_are_mapped_as_they_are_alone():
    cells, rng = psne_sc.datasets.pbmc(), np.random.default_rng(0)
    soup = cells.X.sum(axis=0).A1.astype(float)
    drawn = np.repeat(np.arange(4000), 2), rng.choice(cells.n_vars, 8000, p=soup / soup.sum())
    droplets = sparse.csr_matrix((np.ones(8000), drawn), (4000, cells.n_vars))
    with pytest.warns(UserWarning, match="unfiltered"):
        points = embed(sparse.vstack([cells.X, droplets], format="csr"))[: cells.n_obs]
    assert purity(points, cells.obs["label"]) > purity(embed(cells), cells.obs["label"]) - 0.03


def test_a_small_continuum_has_no_hole():
    counts, places = sheet(500)
    points = embed(counts)
    pairs = KDTree(places).query_pairs(0.25, output_type="ndarray")
    gaps = KDTree(points).query(points[pairs].mean(axis=1))[0]
    assert np.quantile(gaps, 0.99) < 4 * np.median(gaps)


@pytest.mark.filterwarnings("ignore:.*have no counts")
@pytest.mark.parametrize("depth", [1, 4])
def test_samples_with_one_count_do_not_gather(depth):
    adata = clustered(2500, genes=20, types=1, depth=depth)
    has_one = adata.X.sum(axis=1).A1 == 1
    beside_them = has_one[map_neighbors(embed(adata))[has_one]].mean()
    assert beside_them < has_one.mean() + 0.15
