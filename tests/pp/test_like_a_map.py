import anndata as ad
import numpy as np
import pytest
from helpers import clustered, recording, snapshot

import psne_sc
from psne_sc._analysis import reuse

BATCH = np.arange(240) // 3 % 2


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    level = rng.normal(size=(240, 1))
    shifts = BATCH[:, None] * rng.normal(0, 0.5, 120) + level * rng.normal(0, 0.2, 120)
    adata = clustered(shifts=shifts)
    adata.obs["batch"], adata.obs["level"] = BATCH, level[:, 0]
    return adata


def mixing(adata):
    """The share of edges that cross the batches, over that of a perfect mix."""
    rows, columns = adata.obsp["distances"].nonzero()
    return 2 * np.mean(BATCH[rows] != BATCH[columns])


def test_the_graph_takes_all_of_a_saved_maps_options_and_its_fit(cells, tmp_path, monkeypatch):
    cells.layers["counts"], cells.X = cells.X, cells.X.log1p()
    options = {"layer": "counts", "batch_key": ["batch"], "covariates": "level", "n_factors": 6}
    options |= {"mask_var": np.arange(120) > 9, "random_state": 3}
    expected = psne_sc.pp.neighbors(cells, copy=True, **options)
    psne_sc.tl.psne(cells, max_iter=1, key_added="mine", **options)
    cells.write_h5ad(tmp_path / "a.h5ad")
    monkeypatch.setattr(reuse, "fit_rates", lambda *_: pytest.fail("fitted again"))
    for like in ("mine", True):
        found = psne_sc.pp.neighbors(ad.read_h5ad(tmp_path / "a.h5ad"), like=like, copy=True)
        assert (found.obsp["distances"] != expected.obsp["distances"]).nnz == 0
    assert mixing(found) > 0.8


def test_options_beside_it_hold(cells):
    psne_sc.tl.psne(cells, batch_key="batch", covariates="level", max_iter=1)
    psne_sc.pp.neighbors(cells, like="psne", batch_key=[], n_neighbors=5)
    params = cells.uns["neighbors"]["params"]
    assert (params["covariates"], params["n_neighbors"]) == ("level", 5)
    assert mixing(cells) < 0.1


@pytest.mark.parametrize("option", [{"batch_key": "batch"}, {"covariates": ["level"]}])
def test_a_graph_without_the_maps_correction_is_told_of_and_stays_the_same(cells, option):
    expected = psne_sc.pp.neighbors(cells, copy=True).obsp["distances"]
    psne_sc.tl.psne(cells, max_iter=1, **option)
    with pytest.warns(UserWarning, match=f"`{next(iter(option))}='.*like='psne'"):
        psne_sc.pp.neighbors(cells)
    assert (cells.obsp["distances"] != expected).nnz == 0
    psne_sc.pp.neighbors(cells, like=False)
    psne_sc.pp.neighbors(cells, **option)
    psne_sc.tl.psne(cells, max_iter=1, key_added="plain")
    psne_sc.pp.neighbors(cells)


def test_one_batch_needs_no_correction(cells):
    psne_sc.tl.psne(cells, batch_key="batch", max_iter=1)
    assert "distances" in psne_sc.pp.neighbors(cells[BATCH == 0], copy=True).obsp


@pytest.mark.filterwarnings("ignore:.*have no counts")
def test_smoothing_is_followed_too():
    bins = recording(600)
    psne_sc.tl.psne(bins, smooth_over="time", max_iter=1)
    with pytest.warns(UserWarning, match="`smooth_over='time'`"):
        psne_sc.pp.neighbors(bins)
    psne_sc.pp.neighbors(bins, like="psne")
    np.testing.assert_array_equal(bins.obsm["neighbors_factors"], bins.obsm["psne_factors"])


def test_mistakes_are_named(cells):
    with pytest.raises(KeyError, match=r"psne_sc\.tl\.psne\(adata\)"):
        psne_sc.pp.neighbors(cells, like="psne")
    psne_sc.tl.psne(cells, max_iter=1)
    cells.obsm["X_umap"], placed = cells.obsm["X_psne"], clustered()
    before = snapshot(cells)
    with pytest.raises(KeyError, match=r"none of the p-SNE maps, \['psne'\]"):
        psne_sc.pp.neighbors(cells, like="umap")
    with pytest.raises(KeyError, match=r"psne_sc\.tl\.psne\(adata\)"):
        psne_sc.get.rates(cells, "g0", key="umap")
    with pytest.raises(ValueError, match="must be the key"):
        psne_sc.pp.neighbors(cells, like=cells)
    assert snapshot(cells) == before
    psne_sc.tl.ingest(placed, cells)
    with pytest.raises(ValueError, match="no options to take"):
        psne_sc.pp.neighbors(placed, like="psne")
