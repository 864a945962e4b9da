"""Scanpy's default plots after `tl.markers`, and the manual's layer of log values."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import as_adata
from matplotlib import pyplot as plt
from scipy.cluster.hierarchy import fcluster

import psne_sc

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
plots = getattr(sc.pl, "legacy", sc.pl)
TREE = "dendrogram_label"


@pytest.fixture
def cells():
    """Even types are akin, and so are odd ones. Depth pairs them otherwise."""
    rng, labels = np.random.default_rng(0), np.arange(240) % 4
    effects = rng.normal(0, 0.7, (2, 120))[labels % 2] + rng.normal(0, 0.3, (4, 120))[labels]
    rates = np.exp(rng.normal(size=120) + effects) * np.where(labels < 2, 1, 10)[:, None]
    return as_adata(rng.poisson(rates).astype(np.float32), labels)


def plotted_order(adata):
    axes = plots.rank_genes_groups_dotplot(adata, n_genes=2, show=False)
    return [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()]


@pytest.mark.parametrize(
    "analyse",
    [
        psne_sc.pp.neighbors,
        lambda adata: psne_sc.tl.psne(adata, max_iter=1, key_added="mine"),
        lambda adata: psne_sc.tl.ingest(adata, psne_sc.tl.psne(adata, copy=True)),
    ],
    ids=["graph", "map", "placed"],
)
def test_the_default_dot_plot_puts_kin_together_without_a_pca(cells, analyse, tmp_path):
    analyse(cells)
    psne_sc.tl.markers(cells, "label")
    cells.write_h5ad(tmp_path / "a.h5ad")
    cells = ad.read_h5ad(tmp_path / "a.h5ad")
    assert set(plotted_order(cells)[:2]) in ({"t0", "t2"}, {"t1", "t3"})
    assert "X_pca" not in cells.obsm
    halves = fcluster(cells.uns[TREE]["linkage"], 2, "maxclust")
    assert halves[0] == halves[2] != halves[1] == halves[3]
    plots.correlation_matrix(cells, "label", show=False)
    assert (
        cells.uns[TREE]["correlation_matrix"][0, 2]
        > 0
        > cells.uns[TREE]["correlation_matrix"][0, 1]
    )


def test_a_second_call_follows_new_names_and_fewer_groups(cells):
    psne_sc.pp.neighbors(cells)
    psne_sc.tl.markers(cells, "label")
    cells.rename_categories("label", list("abcd"))
    cells = cells[cells.obs["label"] != "d"].copy()
    cells.obs.loc["c0", "label"] = np.nan
    psne_sc.tl.markers(cells, "label")
    assert plotted_order(cells)[1] != "b"
    del cells.uns["neighbors"]
    psne_sc.tl.markers(cells, "label")
    assert TREE not in cells.uns


def test_the_users_own_tree_stays_while_it_fits(cells):
    psne_sc.pp.neighbors(cells)
    sc.tl.dendrogram(cells, "label", use_rep="X")
    psne_sc.tl.markers(cells, "label")
    assert cells.uns[TREE]["use_rep"] == "X"
    cells.rename_categories("label", list("abcd"))
    psne_sc.tl.markers(cells, "label")
    assert sorted(plotted_order(cells)) == list("abcd")


def test_a_layer_of_log_values_serves_the_heat_map_and_scores(cells):
    counts = cells.X.copy()
    psne_sc.tl.psne(cells, max_iter=1)
    psne_sc.tl.markers(cells, "label")
    cells.layers["log"] = sc.pp.log1p(sc.pp.normalize_total(cells, inplace=False)["X"])
    plots.rank_genes_groups_heatmap(cells, n_genes=4, layer="log", standard_scale="var", show=False)
    image = max((ax.images[0].get_array() for ax in plt.gcf().axes if ax.images), key=np.size)
    assert image.shape == (240, 16) and 0.4 < image.mean() < 0.8

    of_even_types = (counts[::2].mean(axis=0) / counts[1::2].mean(axis=0)).argsort()[-10:]
    sc.tl.score_genes(cells, cells.var_names[of_even_types], layer="log", n_bins=3)
    shallow, other, deep, _ = cells.obs.groupby("label", observed=True)["score"].mean()
    assert abs(deep - shallow) < 0.3 * (shallow - other)
    np.testing.assert_array_equal(cells.X, counts)
