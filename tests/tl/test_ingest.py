from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import as_adata, as_reads, clustered, recording, run_python, snapshot
from scipy.spatial.distance import cdist

import psne_sc
from psne_sc._core.model.model import project

DATA = Path(__file__).parents[1] / "data"


def split(max_iter=None, **options):
    cells = clustered(400)
    cells.obs["size"] = cells.X.sum(axis=1).A1
    reference, new = cells[:300].copy(), cells[300:].copy()
    psne_sc.tl.psne(reference, max_iter=max_iter, **options)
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
    reference, new = split(max_iter=1)
    with pytest.raises(ValueError, match="Too few genes are shared: 10 of the 120"):
        ingested(new[:, :10], reference)
    new.var_names = ["g1", *new.var_names[1:]]
    with pytest.raises(ValueError, match="'g1' is repeated"):
        psne_sc.tl.ingest(new, reference)


def test_confidence_is_that_of_the_labelled_neighbours():
    reference, new = split(key_added="atlas", max_iter=1)
    rng, truth = np.random.default_rng(0), new.obs["label"].to_numpy(str)
    labels = reference.obs["label"].to_numpy(str)
    reference.obs["coin"] = rng.choice(["a", "b"], 300)
    reference.obs["some"] = np.where(rng.random(300) < 0.3, labels, "Unknown")
    reference.obs["two"] = np.where(labels == "t2", "unassigned", labels)
    psne_sc.tl.ingest(new, reference, obs=["label", "coin", "some", "two"])
    assert new.obs["coin_confidence"].mean() < 0.7
    assert (new.obs[["label_confidence", "some_confidence"]].mean() > 0.95).all()
    np.testing.assert_array_equal(new.obs["some"], truth)
    np.testing.assert_array_equal(new.obs["two"].isna(), truth == "t2")
    np.testing.assert_allclose(new.obs["two_confidence"], truth != "t2", atol=1e-5)
    assert new.obsm["atlas"].shape == (100, 2)


def test_numbers_are_carried_as_numbers():
    reference, new = split(max_iter=1)
    types, truth = (cells.obs["label"].cat.codes.astype(int) for cells in (reference, new))
    time = types + np.random.default_rng(0).random(300) / 2
    numbers = {
        "time": time.where(np.arange(300) % 4 > 0).astype(np.float32),
        "nullable": time.astype("Float64").where(np.arange(300) % 4 > 0),
        "count": (1000 * time).astype(int),
        "wait": pd.to_timedelta(time, unit="s"),
        "day": types.astype(float),
        "is_first": types == 0,
        "maybe": (types == 0).astype("boolean").where(types < 2),
    }
    reference.obs = reference.obs.assign(**numbers, cluster=7 * types)
    psne_sc.tl.ingest(new, reference, obs=[*numbers, "cluster"])
    found = new.obs
    assert found.dtypes[list(numbers)].equals(reference.obs.dtypes[list(numbers)])
    seconds = found["wait"].dt.total_seconds()
    for values in (found["time"], found["nullable"], found["count"] / 1000, seconds):
        np.testing.assert_allclose(values.to_numpy(float), truth + 0.25, atol=0.25)
    assert found["time_confidence"].between(0.7, 1).all()
    assert found["day"].equals(truth.astype(float)) and found["is_first"].equals(truth == 0)
    assert found["maybe"].isna().equals(truth == 2)
    assert found["cluster"].cat.categories.tolist() == [0, 7, 14]


@pytest.mark.filterwarnings("ignore:.*(have no counts|look new)")
def test_a_query_in_another_unit_is_told():
    reference, new = recording(600), recording(200, seed=1)
    options = {"smooth_width": 0.4, "max_iter": 1}
    psne_sc.tl.psne(reference, smooth_over="time", **options)
    model = psne_sc.PSNE(**options).fit(reference.X, smooth_over=reference.obs["time"])
    lost, times = reference.copy(), new.obs["time"].copy()
    del lost.obs["time"]
    for scale, result in ((1e-3, "too widely"), (1 / 60, "too widely"), (1e3, "hardly pooled")):
        new.obs["time"] = scale * times
        for known in (reference, lost):
            with pytest.warns(UserWarning, match=f"{result}.*reference's unit"):
                psne_sc.tl.ingest(new, known)
        with pytest.warns(UserWarning, match=f"{result}.*reference's unit"):
            model.transform(new.X, smooth_over=new.obs["time"])
    new.obs["time"] = times + 1e6
    for known in (reference, lost, reference[::10]):
        for rows in (slice(None, None, 2), slice(1)):
            psne_sc.tl.ingest(new[rows], known, copy=True)
    with pytest.raises(ValueError, match="2 columns for the new samples, and 1"):
        model.transform(new.X, smooth_over=[times, times])


def test_a_reference_with_batches_takes_cells_of_either():
    batches = np.arange(600) // 3 % 2
    shifts = np.outer(batches, np.random.default_rng(0).normal(0, 0.6, 120))
    cells = clustered(600, shifts=shifts)
    cells.obs["batch"] = batches
    reference = psne_sc.tl.psne(cells[:480], batch_key="batch", copy=True)
    assert_well_placed(ingested(cells[480:], reference), cells[480:], reference)
    # Only the uncorrected factors tell the batches apart.
    psne_sc.tl.ingest(new := cells[480:].copy(), reference, obs="batch")
    np.testing.assert_array_equal(new.obs["batch"], batches[480:])
    assert new.obs["batch_confidence"].mean() > 0.98


@pytest.mark.filterwarnings("ignore:.*look new")
def test_size_factors_are_those_of_the_map():
    loud = np.arange(300) % 2
    cells = clustered(300, types=1, depth=200 * (1 + loud))
    cells.obs["label"], cells.obs["size"] = loud, 1.0
    for size_factors in (False, "size"):
        reference = psne_sc.tl.psne(cells[:200], size_factors=size_factors, max_iter=1, copy=True)
        np.testing.assert_array_equal(ingested(cells[200:], reference).obs["label"], loud[200:])
    for scale, ratio in ((10, "10 times fewer"), (0.2, "5 times more")):
        cells.obs["size"] = scale
        with pytest.warns(UserWarning, match=f"have {ratio}.*reference's unit"):
            ingested(cells[200:], reference)


def test_totals_are_scaled_up_for_the_missing_genes(monkeypatch):
    levels = np.arange(600) % 3
    shifts = np.outer(0.4 * levels, np.arange(120) < 30)  # Only their level tells types apart.
    cells = clustered(600, types=1, depth=3000, shifts=shifts)
    cells.obs["label"] = levels
    reference = psne_sc.tl.psne(cells[:450], max_iter=1, copy=True)
    calls = []
    monkeypatch.setattr(
        "psne_sc._core.newcomers.project", lambda *args: calls.append(args) or project(*args)
    )
    with pytest.warns(UserWarning, match="missing"):
        result = ingested(cells[450:, :45], reference)
    assert calls[0][1].mean() == pytest.approx(3000, rel=0.02)
    assert np.mean(result.obs["label"].to_numpy() == levels[450:]) > 0.9


@pytest.fixture(scope="module")
def numbered():
    cells = clustered(200, genes=400, depth=1500)
    cells.var_names = np.arange(400).astype(str)
    return psne_sc.tl.psne(cells[:150], max_iter=1, copy=True), cells[150:].copy()


@pytest.mark.parametrize(
    "columns",
    [np.r_[0:400:2], np.r_[0:340, 341:400], np.r_[0, 0:400]],
    ids=["fewer", "one fewer near the end", "one more"],
)
def test_genes_that_were_numbered_anew_are_refused(numbered, columns):
    reference, new = numbered
    with pytest.raises(ValueError, match=f"numbered, not named.*400 in the .* {len(columns)} in"):
        ingested(ad.AnnData(new.X[:, columns]), reference)


@pytest.mark.filterwarnings("ignore:.*look new")
def test_other_genes_under_the_same_numbers_are_told(numbered):
    reference, new = numbered
    other = ad.AnnData(new.X[:, ::-1])
    with pytest.warns(UserWarning, match="not those that are in the reference"):
        ingested(other, reference)
    with pytest.raises(ValueError, match="numbered, not named"):
        ingested(other[:, np.arange(400) % 5 > 0], reference)


@pytest.mark.parametrize("kept", [np.r_[0:300], np.r_[100:400], np.r_[399:0:-2]], ids=range(3))
def test_a_subset_that_kept_its_numbers_works(numbered, kept):
    reference, new = numbered
    with pytest.warns(UserWarning, match="genes are missing"):
        assert ingested(new[:, kept], reference).obs["label"].equals(new.obs["label"])
    narrow = psne_sc.tl.psne(reference[:, kept], max_iter=1, copy=True)
    assert ingested(new, narrow).obs["label"].equals(new.obs["label"])


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_a_renamed_reference_tells_its_stored_names(flavor):
    reference, new = split(flavor=flavor, max_iter=1)
    reference.var_names = new.var_names = new.var_names.str.upper()
    with pytest.raises(ValueError, match=r"stored names like 'g0', 'g1'.* again"):
        ingested(new, reference)
    psne_sc.tl.psne(reference, flavor=flavor, max_iter=1)
    assert ingested(new, reference).obs["label"].equals(new.obs["label"])


@pytest.mark.parametrize("was_plotted", [False, True])
def test_a_label_has_one_colour_in_both_plots(was_plotted):
    def colours(adata):
        points = psne_sc.pl.psne(adata, color="label", show=False).collections[0]
        return dict(zip(adata.obs["label"], map(tuple, points.get_facecolors()), strict=True))

    reference = clustered(260, types=13)
    reference.obs["label"] = [f"c{cell % 13 + 1}" for cell in range(260)]
    psne_sc.tl.psne(reference, max_iter=1)
    if was_plotted:
        psne_sc.pl.psne(reference, color="label", palette="Set3", show=False)
    new = as_adata(reference.X[[1, 9, 12]])
    new.uns["label_colors"] = ["black"] * 13
    psne_sc.tl.ingest(new, reference, obs="label")
    assert (reference.obs["label"].dtype == "category") == was_plotted
    expected = colours(reference)
    assert colours(new) == {label: expected[label] for label in ("c2", "c10", "c13")}


def test_empty_cells_are_marked_under_the_maps_key():
    reference, new = split(key_added="atlas", max_iter=1)
    emptied = as_adata(new.X.toarray() * (np.arange(100) >= 2)[:, None])
    with pytest.warns(UserWarning, match=r"2 of 100 .* `obs\['atlas_empty'\]`"):
        psne_sc.tl.ingest(emptied, reference)
    np.testing.assert_array_equal(emptied.obs["atlas_empty"], np.arange(100) < 2)
    assert "atlas_empty" not in ingested(emptied[2:], reference).obs


def test_mistakes_say_what_to_do(adata):
    reference, new = split(max_iter=1)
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


def test_a_saved_map_of_reads_projects_its_own_cells_as_before(tmp_path):
    reference = clustered()
    reference.X = as_reads(reference.X)
    new = reference.copy()
    psne_sc.tl.psne(reference)
    reference.write_h5ad(tmp_path / "reads.h5ad")
    saved = ad.read_h5ad(tmp_path / "reads.h5ad")
    assert_well_placed(placed := ingested(new, saved), new, saved)
    np.testing.assert_array_equal(placed.obsm["X_psne"], ingested(new, reference).obsm["X_psne"])
    del saved.uns["psne"]["rates"]["is_amplified"]
    with pytest.raises(ValueError, match="no longer fits"):
        ingested(new, saved)


def test_format_1_opens_whole():
    """The file is a simulation that the first release saved. It must never be made again."""
    reference = ad.read_h5ad(DATA / "format1.h5ad")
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


def test_format_2_opens_whole():
    """As above, with rare types, two batch columns, guiding labels, smoothing and markers."""
    reference = ad.read_h5ad(DATA / "format2.h5ad")
    assert {entry["format_version"] for entry in reference.uns.values()} == {2}
    assert {"rare_types", "damping", "batch_overlaps", "guide"} < set(
        reference.uns["psne"]["rates"]
    )
    assert reference.uns["smoothed"]["params"]["smoothed"]
    new = ad.AnnData(reference.X, obs=reference.obs[["label", "time"]], var=reference.var)
    is_rare = (new.obs["label"] == "rare").to_numpy()
    for align in (False, True):
        assert_well_placed(placed := ingested(new, reference, align=align), new, reference)
        assert np.mean(placed.obs["label"][is_rare] == "rare") > 0.9
    for key in ("smoothed", "by_counts"):
        labels = ingested(new, reference, key=key).obs["label"]
        assert np.mean(labels == new.obs["label"]) > 0.9
    scores = psne_sc.tl.score(reference, copy=True).obs["psne_score"]
    np.testing.assert_allclose(scores, reference.obs["psne_score"], atol=0.15)
    assert len(reference.uns["rank_genes_groups"]["names"]["rare"]) == reference.n_vars
    assert psne_sc.get.rates(reference, ["g0"]).shape == (reference.n_obs, 1)


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_the_estimator_gives_what_the_tools_do(flavor):
    reference, new = split(flavor=flavor, max_iter=8)
    model = psne_sc.PSNE(flavor=flavor, max_iter=8)
    np.testing.assert_array_equal(model.fit_transform(reference.to_df()), reference.obsm["X_psne"])
    expected = ingested(new, reference).obsm["X_psne"]
    np.testing.assert_array_equal(model.transform(new.X), expected)
    np.testing.assert_array_equal(model.transform(new.to_df().iloc[:, ::-1]), expected)
    with pytest.raises(ValueError, match="expecting 120 features"):
        model.transform(pd.DataFrame(new.X.toarray()).to_numpy()[:, 1:])
