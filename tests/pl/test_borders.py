import anndata as ad
import numpy as np
import pandas as pd
import pytest
from clusterings import effects, population
from mudata import MuData

import psne_sc


@pytest.fixture(scope="module")
def _checked():
    """In a row: two halves of a type, two stages of a gradient, and a few cells."""
    stages = np.r_[np.zeros(200), np.linspace(-1, 1, 400)][:, None]
    adata = population(shifts=effects(2)[0] * stages + effects(2)[1] * (stages == 0))
    adata.obs["cluster"] = np.repeat(["a", "b", "c", "d", "few"], [100, 100, 200, 196, 4])
    x = np.arange(600) / 100 + (np.arange(600) >= 200)
    adata.obsm["X_umap"] = np.column_stack([x, np.random.default_rng(0).random(600)])
    with pytest.warns(UserWarning, match="too few"):
        psne_sc.tl.check_clusters(adata, "cluster")
    return adata


@pytest.fixture
def checked(_checked):
    return _checked.copy()


def lines(ax, verdict):
    drawn = [each for each in ax.collections if each.get_gid() == verdict]
    return [each.get_paths()[0].vertices[:, 0] for each in drawn]


def test_each_border_is_drawn_where_it_lies(checked, tmp_path):
    checked.write_h5ad(tmp_path / "checked.h5ad")
    ax = psne_sc.pl.check_clusters(ad.read_h5ad(tmp_path / "checked.h5ad"), show=False)
    assert ax.get_title() == "cluster: 5 clusters, 3 supported, 2 distinct"
    assert [x.mean() for x in lines(ax, "noise")] == pytest.approx([1], abs=0.1)
    assert [x.mean() for x in lines(ax, "gradient")] == pytest.approx([5], abs=0.1)
    outlines = [(x.min(), x.max()) for x in lines(ax, "gap")]
    np.testing.assert_allclose(outlines, [(0, 2), (3, 7)], atol=0.25)
    assert {text.get_text() for text in ax.texts} == {"a", "b", "c", "d", "few?"}
    assert not ax.lines


def test_a_gradient_that_the_map_tears_gets_a_bridge_and_its_note(checked):
    checked.obsm["torn"] = checked.obsm["X_umap"] + np.outer(np.arange(600) >= 400, [2, 0])
    borders = checked.uns["cluster_check"]["borders"]
    borders["confounder"] = np.where(borders["verdict"] == "gradient", "depth", "")
    ax = psne_sc.pl.check_clusters(checked, "cluster", basis="torn", show=False)
    assert [sorted(line.get_xdata()) for line in ax.lines] == [pytest.approx([4, 8], abs=0.1)]
    assert "depth" in {text.get_text() for text in ax.texts}


def test_a_subset_and_a_mudata_are_drawn(checked):
    mdata = MuData({"rna": checked})
    mdata.obsm["X_psne"], mdata.uns = checked.obsm["X_umap"], dict(checked.uns)
    assert len(lines(psne_sc.pl.check_clusters(mdata, show=False), "gap")) == 2
    assert len(lines(psne_sc.pl.check_clusters(checked[200:], show=False), "gap")) == 1


def test_stale_or_missing_verdicts_are_refused(checked):
    with pytest.raises(ValueError, match="'cluster'"):
        psne_sc.pl.check_clusters(checked, "leiden")
    with pytest.raises(ValueError, match=r"tl\.check_clusters.* first"):
        psne_sc.pl.check_clusters(population(50))
    checked.obs["cluster"] = pd.Categorical(np.roll(checked.obs["cluster"], 50))
    with pytest.raises(ValueError, match="changed since"):
        psne_sc.pl.check_clusters(checked)
