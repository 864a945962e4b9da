"""Batches, alignment, novelty and guidance, through the public calls."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, embed, purity, snapshot
from sklearn.metrics import roc_auc_score

import psne_sc


def shifted(*columns, strength=0.6, labels=None, types=4):
    """Cells of some types, with an effect for each value of each column."""
    rng, n = np.random.default_rng(5), len(columns[0])
    shifts = sum(strength * rng.normal(size=(c.max() + 1, 200))[c] for c in columns)
    labels = rng.integers(types, size=n) if labels is None else labels
    return clustered(n, 200, 500, types, labels=labels, shifts=shifts)


def right(new, reference, **options):
    placed = psne_sc.tl.ingest(new, reference, obs="label", copy=True, **options)
    return np.mean(placed.obs["label"].astype(str) == new.obs["label"].astype(str))


@pytest.fixture(scope="module")
def two_columns():
    donor, kit = np.arange(900) % 3, np.arange(900) // 450
    adata = shifted(donor, kit)
    adata.obs["donor"], adata.obs["kit"] = donor, kit
    return psne_sc.tl.psne(adata, batch_key=["donor", "kit"], copy=True)


def test_several_columns_are_all_taken_out(two_columns):
    points, obs = two_columns.obsm["X_psne"], two_columns.obs
    assert purity(points, obs["label"]) > 0.99
    assert purity(points, obs["donor"]) < 0.45
    assert purity(points, obs["kit"]) < 0.62
    assert purity(embed(two_columns, batch_key="donor"), obs["kit"]) > 0.9
    table = obs[["donor", "kit"]]
    np.testing.assert_array_equal(
        psne_sc.PSNE().fit_transform(two_columns.X, batches=table), points
    )


def test_several_columns_survive_saving_and_serve_every_tool(two_columns, tmp_path):
    two_columns.write_h5ad(tmp_path / "map.h5ad")
    read = ad.read_h5ad(tmp_path / "map.h5ad")
    assert list(read.uns["psne"]["params"]["batch_key"]) == ["donor", "kit"]
    assert right(two_columns, read, align=True, batch_key=["donor", "kit"]) > 0.99
    psne_sc.tl.markers(read, "label", batch_key=["donor", "kit"])
    expected = psne_sc.tl.score(read, copy=True).obs["psne_score"]
    del read.obsm["psne_factors"]
    pd.testing.assert_series_equal(psne_sc.tl.score(read, copy=True).obs["psne_score"], expected)


def test_batches_without_common_types_are_told_each_time():
    adata = clustered(800, types=4)
    adata.obs["batch"] = np.arange(800) % 2
    for call in (psne_sc.tl.psne, psne_sc.pp.neighbors):
        with pytest.warns(UserWarning, match="may have removed biology"):
            call(adata, batch_key="batch")


@pytest.fixture(scope="module")
def split():
    is_new = np.arange(1400) >= 800
    cells = shifted(is_new.astype(int), types=5)
    reference = cells[~is_new & (cells.obs["label"] != "t4")]
    return psne_sc.tl.psne(reference, copy=True), cells[is_new].copy()


def test_alignment_makes_another_batch_look_known(split):
    reference, new = split
    new, before = new[new.obs["label"] != "t4"].copy(), snapshot(reference)
    with pytest.warns(UserWarning, match="look new.*align=True"):
        psne_sc.tl.ingest(new, reference)
    assert right(new, reference, align=True) > 0.99
    psne_sc.tl.ingest(new, reference, align=True)
    assert (new.obs["psne_novelty"] > 0.95).mean() < 0.1
    assert new.uns["psne"]["params"]["align"]
    assert snapshot(reference) == before


def test_a_missing_type_stands_out(split):
    reference, new = split
    with pytest.warns(UserWarning, match="types that it lacks"):
        placed = psne_sc.tl.ingest(new, reference, align=True, copy=True)
    assert roc_auc_score(new.obs["label"] == "t4", placed.obs["psne_novelty"]) > 0.97


@pytest.mark.filterwarnings("ignore:.*look new")
def test_a_query_of_one_type_is_not_spread(split):
    reference, new = split
    with pytest.warns(UserWarning, match="cover few"):
        assert right(new[new.obs["label"] == "t1"], reference, align=True) > 0.97


@pytest.mark.parametrize("flavor", ["fitted", "counts", "paper"])
def test_novelty_goes_under_the_maps_key_and_with_the_places(flavor):
    cells = clustered(600, types=4)
    reference = cells[:400][cells.obs["label"][:400] != "t3"]
    reference = psne_sc.tl.psne(reference, flavor=flavor, max_iter=20, key_added="map", copy=True)
    with pytest.warns(UserWarning, match="map_novelty"):
        new = psne_sc.tl.ingest(cells[400:], reference, copy=True)
    novelty, is_missing = new.obs["map_novelty"], new.obs["label"] == "t3"
    assert novelty[is_missing].min() > 0.95
    assert novelty[~is_missing].mean() == pytest.approx(0.45, abs=0.25)
    psne_sc.tl.psne(new, max_iter=1, key_added="map")
    assert "map_novelty" not in new.obs


def test_alignment_needs_a_model_and_batches_need_alignment(adata, no_work, split):
    with pytest.raises(ValueError, match="align=True"):
        psne_sc.tl.ingest(adata, split[0], batch_key="label")
    reference = split[0].copy()
    reference.uns["psne"]["params"] |= {"flavor": "counts", "epsilon": 0.01}
    with pytest.raises(ValueError, match="needs a rate model"):
        psne_sc.tl.ingest(adata, reference, align=True)


@pytest.fixture(scope="module")
def faint_types():
    """Two types that differ by less than their cells' states do."""
    rng, labels = np.random.default_rng(0), np.arange(1500) % 2
    states = rng.normal(size=(1500, 8)) @ (0.25 * rng.normal(size=(8, 200)))
    adata = clustered(
        1500, 200, 600, 1, shifts=states + np.outer(labels, 0.2 * rng.normal(size=200))
    )
    adata.obs["label"] = pd.Categorical(labels)
    adata.obs["some"] = adata.obs["label"].where(rng.random(1500) < 0.2)
    return adata


def test_some_labels_part_the_rest_and_new_cells(faint_types, tmp_path):
    known, new = faint_types[:1200].copy(), faint_types[1200:]
    plain = psne_sc.tl.psne(known, copy=True)
    psne_sc.tl.psne(known, labels_key="some")
    assert known.uns["psne"]["params"]["labels_key"] == "some"
    rest = known.obs["some"].isna().to_numpy()
    before, after = (purity(a.obsm["X_psne"][rest], a.obs["label"][rest]) for a in (plain, known))
    assert after > before + 0.05
    known.write_h5ad(tmp_path / "map.h5ad")
    assert right(new, ad.read_h5ad(tmp_path / "map.h5ad")) > right(new, plain)


def test_shuffled_labels_change_nothing(adata):
    adata.obs["shuffled"] = np.random.default_rng(0).integers(5, size=240)
    with pytest.warns(UserWarning, match="no better than shuffled"):
        np.testing.assert_array_equal(embed(adata, labels_key="shuffled"), embed(adata))


@pytest.mark.parametrize(
    ("values", "message"),
    [([None] * 240, "two labels"), (["a"] * 240, "two labels"), (np.linspace(0, 1, 240), "qcut")],
    ids=range(3),
)
def test_columns_that_are_no_labels(adata, no_work, values, message):
    adata.obs["some"] = values
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.psne(adata, labels_key="some")


@pytest.mark.parametrize("rest", ["unassigned", None])
def test_one_class_beside_cells_without_a_label_is_ignored(adata, rest):
    adata.obs["some"] = np.where(adata.obs["label"] == "t0", "tumour", rest)
    with pytest.warns(UserWarning, match="at least two labels.*so it is ignored") as told:
        guided = embed(adata, labels_key="some", max_iter=2)
    assert len(told) == 1
    np.testing.assert_array_equal(guided, embed(adata, max_iter=2))
