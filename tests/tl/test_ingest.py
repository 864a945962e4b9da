from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import clustered, embed, run_python, snapshot
from scipy.spatial.distance import cdist

import psne_sc

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1.h5ad"


def split(**options):
    cells = clustered(400)
    cells.obs["size"] = cells.X.sum(axis=1).A1
    reference, new = cells[:300].copy(), cells[300:].copy()
    psne_sc.tl.psne(reference, **options)
    return reference, new


def ingested(new, reference, **options):
    return psne_sc.tl.ingest(new, reference, obs="label", copy=True, **options)


def assert_well_placed(result, truth, reference):
    assert np.mean(result.obs["label"].to_numpy() == truth.obs["label"].to_numpy()) > 0.97
    nearest = cdist(result.obsm["X_psne"], reference.obsm["X_psne"]).argmin(axis=1)
    assert (
        np.mean(reference.obs["label"].to_numpy()[nearest] == truth.obs["label"].to_numpy()) > 0.97
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"flavor": "counts"},
        {"flavor": "paper"},
        {"n_components": 3, "n_top_genes": 60},
        {"size_factors": "size"},
        {"size_factors": False, "mask_var": np.arange(120) >= 20},
    ],
    ids=range(6),
)
def test_new_cells_join_their_type_and_the_reference_is_unchanged(options):
    reference, new = split(**options)
    before = snapshot(reference)
    result = ingested(new, reference)
    assert_well_placed(result, new, reference)
    assert result.obs["label_confidence"].between(0.5, 1).all()
    assert snapshot(reference) == before


def test_a_place_depends_on_neither_company_nor_gene_order():
    reference, new = split()
    together = ingested(new, reference).obsm["X_psne"]
    extra = clustered(400, genes=30, seed=5)[300:].copy()
    extra.var_names = "other" + extra.var_names
    shuffled = ad.concat([new, extra], axis=1)[:, np.random.default_rng(0).permutation(150)]
    for rows in ([77], [90, 3, 41]):
        alone = ingested(shuffled[rows], reference).obsm["X_psne"]
        np.testing.assert_allclose(alone, together[rows], atol=1e-2)


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_missing_genes_are_not_zeros(flavor):
    reference, new = split(flavor=flavor)
    first = reference.obs["label"].to_numpy() == "t0"
    excess = reference.X[first].mean(axis=0).A1 - reference.X[~first].mean(axis=0).A1
    kept = excess < np.quantile(excess, 0.7)  # Without the first type's markers.
    with pytest.warns(UserWarning, match="36 of the reference's 120 genes are missing"):
        result = ingested(new[:, kept], reference)
    assert_well_placed(result, new, reference)


def test_too_few_or_unclear_genes_are_refused():
    reference, new = split()
    with pytest.raises(ValueError, match="Too few genes are shared: 10 of the 120"):
        ingested(new[:, :10], reference)
    new.var_names = ["g1", *new.var_names[1:]]
    with pytest.raises(ValueError, match="'g1' is repeated"):
        psne_sc.tl.ingest(new, reference)


def test_confidence_is_low_for_a_label_that_the_counts_do_not_tell():
    reference, new = split(key_added="atlas")
    reference.obs["coin"] = np.random.default_rng(0).choice(["a", "b", None], 300)
    psne_sc.tl.ingest(new, reference, obs=["label", "coin"])
    assert new.obs["coin_confidence"].mean() < 0.6 < 0.95 < new.obs["label_confidence"].mean()
    assert set(new.obs["coin"]) == {"a", "b"}
    assert new.obsm["atlas"].shape == (100, 2)


def test_a_reference_with_batches_takes_cells_of_either():
    batches = np.arange(600) // 3 % 2
    shifts = np.outer(batches, np.random.default_rng(0).normal(0, 0.6, 120))
    cells = clustered(600, shifts=shifts)
    cells.obs["batch"] = batches
    reference = psne_sc.tl.psne(cells[:480], batch_key="batch", copy=True)
    assert_well_placed(ingested(cells[480:], reference), cells[480:], reference)


def test_mistakes_say_what_to_do(adata):
    reference, new = split()
    with pytest.raises(KeyError, match=r"psne_sc.tl.psne\(adata_ref\)"):
        psne_sc.tl.ingest(new, adata)
    with pytest.raises(KeyError, match="'label', 'size'"):
        psne_sc.tl.ingest(new, reference, obs="type")
    with pytest.raises(ValueError, match="original reference"):
        psne_sc.tl.ingest(adata, ingested(new, reference))
    with pytest.raises(ValueError, match="must not change"):
        psne_sc.tl.ingest(reference, reference)
    reference.uns["psne"]["format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        psne_sc.tl.ingest(new, reference)


def test_a_saved_reference_works_in_a_new_process_without_its_counts(tmp_path):
    reference, new = split()
    reference.X = None
    reference.write_h5ad(tmp_path / "reference.h5ad")
    run_python(f"""
        import anndata, helpers, numpy, psne_sc
        new = helpers.clustered(400)[300:].copy()
        psne_sc.tl.ingest(new, anndata.read_h5ad({str(tmp_path / "reference.h5ad")!r}))
        numpy.save({str(tmp_path / "places.npy")!r}, new.obsm["X_psne"])
    """)
    expected = ingested(new, reference).obsm["X_psne"]
    np.testing.assert_array_equal(np.load(tmp_path / "places.npy"), expected)


def test_format_1_opens_whole():
    """The file is a simulation that the first release saved. It must never be made again."""
    reference = ad.read_h5ad(FORMAT_1)
    assert {entry["format_version"] for entry in reference.uns.values()} == {1}
    new = ad.AnnData(reference.X, obs=reference.obs[["label"]], var=reference.var)
    assert_well_placed(ingested(new, reference), new, reference)
    for key in ("by_batch", "by_counts"):
        assert ingested(new, reference, key=key).obs["label"].equals(new.obs["label"])
    scores = psne_sc.tl.score(reference, copy=True).obs["psne_score"]
    np.testing.assert_allclose(scores, reference.obs["psne_score"], atol=0.15)
    line = psne_sc.pl.cost(reference, show=False).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), reference.uns["psne"]["cost"])
    assert psne_sc.pl.psne(reference, show=False).get_xlabel() == "p-SNE1"


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_the_estimator_gives_what_the_tools_do(flavor):
    reference, new = split(flavor=flavor)
    model = psne_sc.PSNE(flavor=flavor)
    np.testing.assert_array_equal(
        model.fit_transform(reference.to_df()), embed(reference, flavor=flavor)
    )
    expected = ingested(new, reference).obsm["X_psne"]
    np.testing.assert_array_equal(model.transform(new.X), expected)
    np.testing.assert_array_equal(model.transform(new.to_df().iloc[:, ::-1]), expected)
    with pytest.raises(ValueError, match="expecting 120 features"):
        model.transform(pd.DataFrame(new.X.toarray()).to_numpy()[:, 1:])
