"""Types that the factors miss get a place of their own, and nothing else does."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, embed, map_neighbors, with_rare_types
from scipy import sparse

import psne_sc
from psne_sc._analysis.rare_types import distinct_names

RARE = ["t8", "t9", "t10"]


@pytest.fixture(scope="module")
def cells():
    adata = with_rare_types(sizes=(14, 16, 18), levels=lambda _, n: np.full(n, 1.25))
    return psne_sc.tl.psne(adata, copy=True)


def found(adata):
    """The simulated types that were named. In one draw of seven, one of the three is too faint."""
    shares = adata.obs["psne_rare_type"].notna().groupby(adata.obs["label"], observed=True).mean()
    return [label for label in RARE if shares[label] > 0.5]


def at_home(near, adata):
    """The share of the rare cells' neighbours that are of their type."""
    labels = adata.obs["label"].to_numpy()
    return (labels[near] == labels[:, None])[np.isin(labels, found(adata))].mean()


def n_found(adata, **options):
    psne_sc.pp.neighbors(adata, **options)
    return adata.uns["neighbors"]["params"]["n_rare_types"]


def test_the_map_shows_what_the_factors_alone_do_not():
    adata = psne_sc.tl.psne(with_rare_types(sizes=(16,) * 8), copy=True)
    labels, is_named = adata.obs["label"].to_numpy(), adata.obs["psne_rare_type"].notna()
    factors_alone = embed(adata, n_factors=adata.uns["psne"]["params"]["n_factors"])
    shown, alone = (
        (labels[map_neighbors(points, 8)] == labels[:, None])[is_named].mean()
        for points in (adata.obsm["X_psne"], factors_alone)
    )
    assert shown > max(0.9, alone + 0.1)


def test_each_type_is_named_by_its_own_markers(cells):
    named = cells.obs["psne_rare_type"]
    n_types = cells.uns["psne"]["params"]["n_rare_types"]
    assert len(named.cat.categories) == n_types == len(found(cells)) >= 2
    assert named[~cells.obs["label"].isin(RARE)].notna().sum() <= 2
    for label in found(cells):
        is_member = (cells.obs["label"] == label).to_numpy()
        name = named[is_member].mode()[0]
        assert (named[is_member] == name).mean() > 0.8
        markers = cells[:, name.split(", ")].X.toarray()
        assert markers.shape[1] == 3
        assert np.all(markers[is_member].mean(axis=0) > 3 * markers[~is_member].mean(axis=0))


def test_names_are_distinct_whatever_the_genes_are_called():
    markers = [list("abcd"), list("abce"), list("abc"), ["a"], ["a"]]
    assert distinct_names(markers) == ["a, b, c", "a, b, c, e", "a, b, c (3)", "a", "a (5)"]


@pytest.mark.filterwarnings("ignore:Variable names are not unique", "ignore:.*[Zz]arr")
def test_empty_and_masked_genes_change_nothing(cells, tmp_path):
    """Nor does it matter that the counts are in `raw`, or that the fit is a graph's."""
    extra = sparse.hstack([cells.X[:, :50], sparse.csr_matrix((cells.n_obs, 30_000), dtype="f4")])
    var = pd.DataFrame(index=["g0"] * extra.shape[1] + list(cells.var_names))
    wide = ad.AnnData(cells.X[:, :5], cells.obs[[]])
    wide.raw = ad.AnnData(sparse.hstack([extra, cells.X], format="csr"), var=var)
    options = {"use_raw": True, "mask_var": np.arange(len(var)) >= 50}
    psne_sc.pp.neighbors(wide, **options)
    psne_sc.tl.psne(wide, key_added="k", max_iter=1, **options)
    np.testing.assert_allclose(wide.obsm["k_rare_types"], cells.obsm["psne_rare_types"], atol=1e-4)
    wide.raw = None
    wide.write_zarr(tmp_path / "map.zarr")
    saved = ad.read_zarr(tmp_path / "map.zarr").obs["k_rare_type"]
    assert list(saved.astype(str)) == list(cells.obs["psne_rare_type"].astype(str))


@pytest.mark.parametrize("call", ["map", "other key", "ingest", "joined"])
def test_the_names_go_with_their_map(cells, call):
    some = ad.concat([cells[:100], cells[100:200]]) if call == "joined" else cells[:200].copy()
    some.uns["psne_rare_type_colors"] = ["red", "green", "blue"]
    psne_sc.pp.neighbors(some)
    assert "psne_rare_type" in some.obs
    if call == "ingest":
        psne_sc.tl.ingest(some, cells)
    else:
        psne_sc.tl.psne(some, max_iter=1, key_added="X_psne" if call == "other key" else None)
    assert not [key for key in (*some.obs, *some.obsm, *some.uns) if "rare_type" in key]


def test_the_graph_and_the_scores_share_them(cells):
    cells = cells.copy()
    psne_sc.pp.neighbors(cells, n_neighbors=9)
    assert at_home(cells.obsp["distances"].indices.reshape(-1, 8), cells) > 0.85
    psne_sc.tl.score(cells, n_neighbors=8)
    assert cells.obs["psne_score"][cells.obs["label"].isin(found(cells))].mean() > 0.9


@pytest.mark.parametrize("align", [False, True])
def test_new_cells_join_them_in_a_saved_reference(cells, align, tmp_path):
    cells.write_h5ad(tmp_path / "map.h5ad")
    new = ad.AnnData(cells.X[:, ::-1], var=cells.var[::-1])
    read = ad.read_h5ad(tmp_path / "map.h5ad")
    assert list(read.obs["psne_rare_type"].cat.codes) == list(cells.obs["psne_rare_type"].cat.codes)
    psne_sc.tl.ingest(new, read, obs="label", align=align)
    is_right = new.obs["label"].to_numpy() == cells.obs["label"].to_numpy()
    assert is_right[cells.obs["label"].isin(found(cells))].mean() > 0.9


@pytest.mark.parametrize("part", ["rare_types", "codes", "obsm"])
def test_a_reference_that_lost_a_part_of_them_is_refused(cells, part):
    cells = cells.copy()
    if part == "obsm":
        del cells.obsm["psne_rare_types"]
    else:
        rates = cells.uns["psne"]["rates"]
        del (rates if part in rates else rates["rare_types"])[part]
    with pytest.raises(ValueError, match="no longer fits"):
        psne_sc.tl.ingest(cells[:5].copy(), cells)


def test_none_are_found_where_there_are_none():
    assert n_found(with_rare_types(sizes=())) == 0
    assert n_found(clustered(3000, genes=800, types=1, depth=100)) == 0


def test_wild_cells_hide_no_type(cells):
    rows = [np.flatnonzero(cells.obs["label"] == f"t{class_}")[:3] for class_ in range(3)]
    scales = np.where(np.isin(np.arange(cells.n_obs), rows), 1e4, 1)
    assert n_found(ad.AnnData(sparse.csr_matrix(sparse.diags(scales) @ cells.X, dtype="f4"))) >= 2


def test_the_end_of_a_continuum_is_no_type():
    adata = with_rare_types(sizes=(50, 60, 70), levels=lambda rng, n: rng.uniform(0, 1.3, n))
    assert n_found(adata) == 0


@pytest.mark.filterwarnings("ignore:The batches of")
def test_a_small_batch_is_no_type(cells):
    adata, label = ad.AnnData(cells.X, cells.obs[["label"]].copy()), found(cells)[0]
    for batches, is_type in [(adata.obs["label"] == label, False), (np.arange(3000) % 3, True)]:
        adata.obs["batch"] = batches
        psne_sc.tl.psne(adata, batch_key="batch", max_iter=1)
        assert (label in found(adata)) == is_type
