"""A stored result that no longer fits its object is fitted again, or refused with the way out."""

import pickle
import warnings
from copy import deepcopy
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from helpers import clustered, snapshot
from scipy import sparse

import psne_sc
from psne_sc._results import contents, entries

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1.h5ad"
WAY_OUT = r"psne_sc\.tl\.psne\(adata_ref"
CELLS = clustered(150, genes=60)
NEW = CELLS[135:].copy()


@cache
def _mapped(start, stop, flavor):
    cells = psne_sc.tl.psne(CELLS[start:stop], flavor=flavor, max_iter=40, copy=True)
    psne_sc.pp.neighbors(cells)
    return cells


def mapped(start=0, stop=75, flavor="fitted"):
    return _mapped(start, stop, flavor).copy()


def places(reference, new=NEW, **options):
    return psne_sc.tl.ingest(new, reference, copy=True, **options).obsm["X_psne"]


def scores(adata):
    return psne_sc.tl.score(adata, copy=True).obs["psne_score"].to_numpy()


def bare(adata):
    """The counts and the coordinates, without what was stored beside them."""
    return ad.AnnData(adata.X, adata.obs[[]], adata.var, obsm={"X_psne": adata.obsm["X_psne"]})


def assert_refused(reference, match=WAY_OUT, new=NEW):
    before = snapshot(new)
    with pytest.raises(ValueError, match=match):
        psne_sc.tl.ingest(new, reference)
    assert snapshot(new) == before


@pytest.mark.parametrize("uns_merge", [None, "same", "unique", "first", "only"])
@pytest.mark.parametrize("join", [{}, {"join": "outer"}, {"join": "outer", "fill_value": 0}])
@pytest.mark.parametrize("second", ["mapped", "ingested"])
def test_joined_objects_are_fitted_again_or_refused(second, join, uns_merge):
    first, other = mapped(), mapped(75, 135)
    if second == "ingested":
        other = psne_sc.tl.ingest(CELLS[75:135], first, copy=True)
    joined = ad.concat([first, other], uns_merge=uns_merge, **join)
    assert_refused(joined)
    fresh = mapped(0, 135)
    refitted = fresh.copy()
    refitted.obsm["X_psne"] = joined.obsm["X_psne"]
    np.testing.assert_array_equal(scores(joined), scores(refitted))
    psne_sc.tl.psne(joined, max_iter=40)
    psne_sc.pp.neighbors(joined)
    np.testing.assert_array_equal(joined.obsm["X_psne"], fresh.obsm["X_psne"])
    assert (joined.obsp["distances"] != fresh.obsp["distances"]).nnz == 0


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
@pytest.mark.parametrize("fill_value", [None, 0])
def test_one_padded_row_is_refused_and_dropping_it_is_enough(flavor, fill_value):
    reference = mapped(flavor=flavor)
    options = {"join": "outer", "uns_merge": "first", "fill_value": fill_value}
    joined = ad.concat([reference, CELLS[75:76]], **options)
    assert_refused(joined, "1 of the 76 rows")
    np.testing.assert_array_equal(places(joined[:75]), places(reference))


def test_two_maps_of_counts_are_not_one_reference():
    halves = [mapped(flavor="counts"), mapped(75, 135, "counts")]
    assert_refused(ad.concat(halves, uns_merge="first"), "60 of the 135 rows")


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_cells_and_genes_may_be_reordered_renamed_and_recast(flavor):
    reference, rng = mapped(flavor=flavor), np.random.default_rng(0)
    changed = reference[rng.permutation(75), rng.permutation(60)].copy()
    changed.obs_names = "other" + changed.obs_names
    changed.obsm = {key: values.astype(np.float64) for key, values in changed.obsm.items()}
    np.testing.assert_allclose(places(changed), places(reference), atol=1e-3)
    labelled = psne_sc.tl.ingest(NEW, changed[:50], obs="label", copy=True)
    assert labelled.obs["label"].equals(NEW.obs["label"])


def test_a_subset_keeps_its_rates():
    subset = mapped()[::-2, :10].copy()
    psne_sc.tl.score(subset)
    assert subset.uns["psne_score"]["params"]["rates_from"] == "psne"


@pytest.mark.parametrize(
    "overwrite",
    [
        lambda factors: 2 * factors,
        lambda factors: factors[::-1],
        lambda factors: factors[:, :-1],
        lambda factors: factors[:, 0],
        lambda factors: factors.astype(str),
        np.zeros_like,
        sparse.csr_matrix,
    ],
    ids=range(7),
)
def test_overwritten_factors(overwrite):
    adata = mapped()
    adata.obsm["psne_factors"] = overwrite(adata.obsm["psne_factors"])
    assert_refused(adata)
    np.testing.assert_array_equal(scores(adata), scores(mapped()))


@pytest.mark.parametrize(
    ("part", "field", "overwrite"),
    [
        ("rates", "loadings", lambda values: -values),
        ("rates", "baseline", lambda values: values[1:]),
        ("rates", "overdispersion", lambda _: "high"),
        ("rates", "ceilings", lambda values: 2 * values),
        ("genes", "names", lambda values: values[1:]),
    ],
)
def test_overwritten_fields(part, field, overwrite):
    adata = mapped()
    adata.uns["psne"][part][field] = overwrite(adata.uns["psne"][part][field])
    assert_refused(adata)
    np.testing.assert_array_equal(scores(adata), scores(mapped()))


def test_a_map_that_was_turned_is_taken_with_a_warning():
    reference = mapped()
    reference.obsm["X_psne"] = -reference.obsm["X_psne"]
    with pytest.warns(UserWarning, match="has changed since the map was made"):
        np.testing.assert_allclose(places(reference), -places(mapped()), atol=1e-4)


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_an_entry_without_any_one_field_gives_the_right_answer_or_the_way_out(flavor):
    adata = mapped(flavor=flavor)
    whole, expected = adata.uns["psne"], (places(adata), scores(adata))
    parts = [part for part, value in whole.items() if isinstance(value, dict)]
    paths = [(None, field) for field in whole] + [(p, field) for p in parts for field in whole[p]]
    for part, field in paths:
        adata.uns["psne"] = entry = deepcopy(whole)
        del (entry if part is None else entry[part])[field]
        np.testing.assert_array_equal(scores(adata), expected[1], err_msg=field)
        try:
            found = places(adata)
        except ValueError as error:
            assert "psne_sc.tl.psne(adata_ref" in str(pickle.loads(pickle.dumps(error)))
        else:
            np.testing.assert_array_equal(found, expected[0], err_msg=field)


@pytest.mark.parametrize(
    "foreign",
    [
        "text",
        np.arange(3),
        {"params": {"n_neighbors": 15}, "distances_key": "distances"},
        {"format_version": "1.0", "params": {}},
        {"format_version": 1, "params": "none"},
        {"format_version": 1, "params": {}},
    ],
    ids=range(6),
)
def test_foreign_entries_under_our_keys(foreign):
    adata = mapped()
    adata.uns.update(dict.fromkeys(["psne", "neighbors", "psne_score"], foreign))
    assert_refused(adata)
    np.testing.assert_array_equal(scores(adata), scores(mapped()))
    psne_sc.pp.neighbors(adata)
    psne_sc.tl.psne(adata, max_iter=40)
    np.testing.assert_array_equal(places(adata), places(mapped()))


def test_another_map_does_not_stand_in_for_a_damaged_default():
    adata = mapped()
    psne_sc.tl.psne(adata, key_added="other", max_iter=1)
    del adata.uns["psne"]
    assert_refused(adata, r"without their entry.*choose one of \['other'\]")


def test_a_new_map_removes_what_joining_left_of_the_old():
    halves = [psne_sc.tl.score(half, copy=True) for half in (mapped(), mapped(75, 135))]
    joined = ad.concat(halves)
    psne_sc.tl.psne(joined, flavor="counts", max_iter=1)
    assert list(joined.obs) == ["label"]
    assert set(joined.obsm) == {"X_psne", "neighbors_factors", "neighbors_points"}


def test_a_new_map_leaves_the_users_own_keys():
    adata = CELLS.copy()
    adata.obs["nmf_score"], adata.obsm["nmf_factors"] = 1.0, np.ones((150, 2))
    for _ in range(2):
        psne_sc.tl.psne(adata, flavor="counts", key_added="nmf", max_iter=1)
    assert "nmf_score" in adata.obs
    assert "nmf_factors" in adata.obsm


def test_format_1_is_migrated_without_being_changed():
    old = ad.read_h5ad(FORMAT_1)
    before = snapshot(old)
    assert entries.read_entry(old, "psne")["format_version"] == entries.FORMAT_VERSION
    assert contents.read_rates(old, "psne").uncorrected is None
    assert contents.unpack_rates(old, "neighbors").parts[""].factors.shape == (90, 6)
    np.testing.assert_array_equal(
        contents.read_rates(old[::-2], "by_batch").uncorrected,
        old.obsm["by_batch_factors_uncorrected"][::-2],
    )
    assert snapshot(old) == before


@pytest.mark.filterwarnings("ignore:.*exact copies")
@pytest.mark.parametrize("fill_value", [None, 0])
@pytest.mark.parametrize("second", ["ingested", "mapped"])
def test_format_1_is_checked_too(second, fill_value):
    old = ad.read_h5ad(FORMAT_1)
    new = ad.AnnData(old.X[::2], var=old.var)
    new.obs_names = "new" + new.obs_names
    if second == "ingested":
        psne_sc.tl.ingest(new, old)
    else:
        psne_sc.tl.psne(new, n_factors=6, max_iter=1)
    joined = ad.concat([old, new], join="outer", uns_merge="first", fill_value=fill_value)
    assert_refused(joined, new=new)
    np.testing.assert_array_equal(scores(joined), scores(bare(joined)))


def test_a_lazy_object_is_checked_and_cleared_like_any_other(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        psne_sc.tl.score(mapped(), copy=True).write_zarr(tmp_path / "map.zarr")
        lazy = ad.experimental.read_lazy(tmp_path / "map.zarr")
    np.testing.assert_array_equal(places(lazy), places(mapped()))
    psne_sc.tl.psne(lazy, max_iter=1)
    assert list(lazy.obs.columns) == ["label"]
