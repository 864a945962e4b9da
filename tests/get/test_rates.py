import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import as_adata, recording, snapshot
from scipy import sparse

import psne_sc

LABELS = np.where(np.arange(600) < 12, 3, np.arange(600) % 3)
# Ten markers for each of three types and a rare one, a faint marker, a silent gene, and flat ones.
TRUTH = np.tile(np.exp(np.random.default_rng(0).normal(0, 1, 400)), (4, 1))
TRUTH[:, :40] = 5 * np.repeat(np.eye(4), 10, axis=1)
TRUTH[:, 40], TRUTH[:, 41] = [0.2, 0, 0, 0], 0
DEPTHS = np.random.default_rng(1).lognormal(0, 0.5, (600, 1))
DEPTHS /= np.median(DEPTHS)


@pytest.fixture(scope="module")
def fitted():
    counts = np.random.default_rng(2).poisson(TRUTH[LABELS] * DEPTHS)
    adata = as_adata(sparse.csr_matrix(counts, dtype=np.float32), LABELS)
    adata.var["highly_variable"] = (np.arange(400) < 38) | (np.arange(400) >= 300)
    psne_sc.tl.psne(adata, mask_var="highly_variable", max_iter=20)
    return adata


@pytest.fixture
def cells(fitted):
    return fitted.copy()


def test_markers_keep_their_level_and_do_not_bleed(cells):
    before = snapshot(cells)
    table = psne_sc.get.rates(cells, ["g40", "g39", "g0", "g41"])
    assert snapshot(cells) == before
    assert table.index.equals(cells.obs_names)
    # The first two are not in the model.
    for gene, label, level in [("g40", 0, 0.2), ("g39", 3, 5), ("g0", 0, 5)]:
        assert table[gene][label == LABELS].mean() == pytest.approx(level, rel=0.25)
        assert table[gene][label != LABELS].mean() < 0.02 * level
        assert table[gene][label != LABELS].quantile(0.99) < 0.1 * level
    assert not table["g41"].any()


def test_flat_genes_stay_flat_at_any_depth(cells):
    table = psne_sc.get.rates(cells, cells.var_names[250:350])  # Half of them are in the model.
    assert np.mean(table.nunique() == 1) > 0.85
    assert (table.std() / table.mean()).max() < 0.3
    assert np.median(table.mean() / TRUTH[0, 250:350]) == pytest.approx(1, abs=0.05)


def test_a_wild_cell_does_not_light_up_its_neighbours(cells):
    expected = psne_sc.get.rates(cells, ["g0", "g200"])
    cells.X = cells.X.toarray()
    cells.X[100, [0, 200]] = 1e5
    change = psne_sc.get.rates(cells, ["g0", "g200"]) - expected
    assert (change.drop("c100").abs().max() < 0.3 * expected.max()).all()
    assert (change.abs().mean() < 0.02 * expected.max()).all()


def test_a_few_counts_a_sample_are_not_repeated_as_rates():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, (1500, 1))
    truth = 0.05 * np.exp(2 * np.cos(angles - np.arange(16) * np.pi / 8))
    counts = rng.poisson(truth)
    keep = counts.any(axis=1)
    bins = as_adata(counts[keep])
    psne_sc.tl.psne(bins, size_factors=False, max_iter=1)
    errors = psne_sc.get.rates(bins, bins.var_names).to_numpy() - truth[keep]
    assert np.mean(errors**2) < 0.2 * np.mean((counts - truth)[keep] ** 2)


def test_a_smoothed_recording_shows_its_tuning_and_no_noise():
    """Some bins are empty, which is no reason to warn here."""
    tuned, noise = recording(), np.random.default_rng(0).poisson([0.05, 0.3], (2000, 2))
    bins = as_adata(np.hstack([tuned.X, noise]))
    bins.obs = tuned.obs
    psne_sc.tl.psne(bins, smooth_over="time", size_factors=False, max_iter=1)
    rates = psne_sc.get.rates(bins, bins.var_names).to_numpy()
    offsets = bins.obs["angle"].to_numpy()[:, None] - 2 * np.pi * np.arange(24) / 24
    true = 0.5 * np.exp(2 * (np.cos(offsets) - 1)) + 0.02
    assert np.mean((rates[:, :24] - true) ** 2) < 0.4 * true.var(axis=0).mean()
    assert np.all(rates[:, 24:].std(axis=0) < 0.1 * rates[:, 24:].mean(axis=0))


def test_counts_are_found_where_they_are_held(cells, tmp_path):
    expected = psne_sc.get.rates(cells, ["g0", "g40"], n_jobs=1)
    cells.var["symbol"] = cells.var_names.str.upper()
    cells.raw, cells.layers["counts"], cells.X = cells.copy(), cells.X, cells.X.log1p()
    with pytest.raises(ValueError, match="layer='counts'"):
        psne_sc.get.rates(cells, "g0")
    cells.write_h5ad(tmp_path / "a.h5ad")
    for held, options in [
        (cells, {"layer": "counts", "n_jobs": 3}),
        (cells[:, 100:].copy(), {"use_raw": True}),
        (ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), {"use_raw": True}),
        (ad.experimental.read_lazy(tmp_path / "a.h5ad"), {"layer": "counts"}),
    ]:
        table = psne_sc.get.rates(held, ["G0", "g40"], gene_symbols="symbol", **options)
        np.testing.assert_array_equal(table, expected)


def test_the_maps_layer_and_mask_give_the_depth(cells):
    expected = psne_sc.get.rates(cells, "g0")["g0"][LABELS == 0].mean()
    counts = cells.X.toarray()
    counts[:, 399] = 5000 * (LABELS == 0)  # An antibody.
    cells.layers["counts"], cells.X = counts, None
    psne_sc.tl.psne(cells, layer="counts", mask_var=np.arange(400) < 399, max_iter=1)
    table = psne_sc.get.rates(cells, ["g0", "g399"])[LABELS == 0].mean()
    assert table["g0"] == pytest.approx(expected, rel=0.05)
    assert table["g399"] > 3000


def test_depth_is_not_taken_from_the_genes_that_were_kept(cells):
    genes = ["g0", "g1", "g2", "g200"]
    expected, few = psne_sc.get.rates(cells, genes), cells[:, genes].copy()
    few.obs["total_counts"] = np.ravel(few.X.sum(axis=1))  # Taken too late.
    with pytest.raises(ValueError, match="Only 4 of the map's 400 genes"):
        psne_sc.get.rates(few, genes)
    with pytest.warns(UserWarning, match="Only 138 of the map's 400 genes"):
        psne_sc.get.rates(cells[:, cells.var["highly_variable"]], "g0")
    with pytest.warns(UserWarning, match="totals of only 138 genes"):
        psne_sc.tl.markers(cells[:, cells.var["highly_variable"]].copy(), "label")
    few.raw = cells
    np.testing.assert_allclose(psne_sc.get.rates(few, genes), expected, rtol=1e-5)
    few.raw = ad.AnnData(cells.X.log1p(), var=cells.var)
    few.obs["total_counts"] = np.ravel(cells.X.sum(axis=1))
    np.testing.assert_allclose(psne_sc.get.rates(few, genes), expected, rtol=1e-5)


def test_a_rate_is_that_of_the_cells_own_batch():
    rng, rows = np.random.default_rng(0), np.arange(600)
    is_treated, is_tiny = rows % 2 == 1, (rows >= 100) & (rows < 106)
    truth = TRUTH[LABELS]
    truth[:, 50] = np.where(is_treated, 20, 0.5)
    truth[:, 51] = np.where(is_treated == (LABELS == 0), 3, 0.3)  # Types respond in opposite ways.
    truth[:, 52] = np.where(is_tiny, 20, 1)
    adata = as_adata(rng.poisson(truth * DEPTHS))
    adata.obs["treated"], adata.obs["run"] = is_treated, is_tiny
    adata.var["highly_variable"] = ~np.isin(np.arange(400), [51, 52])
    options = {"batch_key": ["treated", "run"], "mask_var": "highly_variable", "max_iter": 1}
    with warnings.catch_warnings(action="ignore"):  # Six cells show little of what batches share.
        psne_sc.tl.psne(adata, **options)
    table = psne_sc.get.rates(adata, ["g50", "g51", "g52", "g0"])
    for gene in ("g50", "g51", "g52"):
        means = table[gene].groupby(truth[:, int(gene[1:])]).mean()
        np.testing.assert_allclose(means, means.index, rtol=0.35)
    np.testing.assert_allclose(table["g0"][is_tiny], truth[is_tiny, 0], rtol=0.7, atol=0.3)
    del adata.obs["treated"]
    with pytest.warns(UserWarning, match=r"\['treated'\], are no longer in"):
        means = psne_sc.get.rates(adata, "g50")["g50"].groupby(is_treated).mean()
    assert means[True] > 10 * means[False]


def test_the_plot_shows_the_same_values_and_says_what_they_are(cells):
    options = {"rates": True, "sort_order": False, "show": False}
    labels, *genes = psne_sc.pl.psne(cells, color=["label", "g0", "g200", "g41"], **options)
    expected = psne_sc.get.rates(cells, ["g0", "g200", "g41"])
    for ax, gene in zip(genes, expected, strict=True):
        dots = ax.collections[0]
        np.testing.assert_array_equal(dots.get_array(), expected[gene])
        assert (ax.get_title(), dots.get_clim()[0]) == (gene, 0)
        assert dots.get_clim()[1] >= expected[gene].max()
        assert dots.colorbar.ax.get_ylabel() == "estimated rate at equal depth"
    assert labels.get_legend() and len(cells.uns["label_colors"]) == 4
    assert psne_sc.pl.psne(cells, color="g0", vmin=1, **options).collections[0].norm.vmin == 1
    with pytest.raises(ValueError, match="names none"):
        psne_sc.pl.psne(cells, color="label", **options)


def test_mistakes_are_named(cells):
    mixed = cells.copy()
    mixed.var["feature_types"] = np.where(np.arange(400) < 398, "Gene Expression", "Antibody")
    with pytest.warns(UserWarning, match="mixed types"):
        psne_sc.get.rates(mixed, "g0")
    with pytest.raises(KeyError, match="'CD4' is not among the genes"):
        psne_sc.get.rates(cells, ["g0", "CD4"])
    cells.var["symbol"] = pd.Categorical(["A"] * 400)
    with pytest.raises(ValueError, match="400 genes are named 'A'"):
        psne_sc.get.rates(cells, "A", gene_symbols="symbol")
    psne_sc.tl.psne(cells, flavor="counts", mask_var=None, max_iter=1)
    with pytest.raises(ValueError, match="flavor='fitted'"):
        psne_sc.get.rates(cells, "g0")


def panel(n_features, seed=0):
    """Four types in deep, overdispersed counts. The first feature is abundant and noisy."""
    rng, labels = np.random.default_rng(seed), np.arange(800) % 4
    truth = np.tile(rng.lognormal(3, 0.5, n_features), (4, 1))
    truth[:, 1:9] *= 1 + 7 * np.tile(np.eye(4), 2)
    truth[:, 0] = [30, 60, 90, 140]
    spread = np.r_[0.6, [0.05] * (n_features - 1)]
    means = truth[labels] * rng.gamma(1 / spread, spread, (800, n_features))
    adata = as_adata(rng.poisson(means), labels)
    adata.obs["depth"] = 1.0
    psne_sc.tl.psne(adata, size_factors="depth", max_iter=1)
    return adata


@pytest.mark.parametrize("n_features", [12, 40])
def test_a_well_measured_feature_keeps_its_fold_in_a_small_panel(n_features):
    adata = panel(n_features)
    rates = psne_sc.get.rates(adata, adata.var_names)
    means = rates.groupby(adata.obs["label"], observed=True).mean()
    folds = means.max() / means.min()
    assert folds["g0"] > 0.6 * 140 / 30
    assert (folds.iloc[1:9] > 0.6 * 8).all()
    assert (folds.iloc[9:] < 1.15).all()


def test_other_features_confirm_neither_noise_nor_depth():
    rng = np.random.default_rng(0)
    means = rng.lognormal(3, 0.3, 40) * rng.lognormal(0, 0.7, (800, 1))
    adata = as_adata(rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)))
    psne_sc.tl.psne(adata, max_iter=1)
    assert np.mean(psne_sc.get.rates(adata, adata.var_names).nunique() == 1) > 0.7


def test_chance_gives_batches_no_levels_of_their_own(cells):
    cells.obs["run"] = np.arange(600) // 150
    psne_sc.tl.psne(cells, batch_key="run", mask_var="highly_variable", max_iter=1)
    assert np.mean(psne_sc.get.rates(cells, cells.var_names[100:200]).nunique() == 1) > 0.85


@pytest.mark.parametrize("options", [{}, {"vmax": "p99"}, {"split_by": "label"}])
def test_a_gene_without_a_pattern_is_grey_and_says_so(cells, options):
    cells.X = cells.X.toarray()
    cells.X[:, 42] = np.isin(np.arange(600), [100, 200])
    for gene, note in [("g42", "no pattern"), ("g200", "no pattern"), ("g41", "no counts")]:
        ax = np.ravel(psne_sc.pl.psne(cells, color=gene, rates=True, show=False, **options))[0]
        dots = ax.collections[-1]
        assert np.ptp(dots.to_rgba(dots.get_array())[:, :3]) == 0
        assert note in ax.texts[0].get_text()
    assert not psne_sc.pl.psne(cells, color="g0", rates=True, show=False).texts


def test_a_slight_pattern_is_not_drawn_bright(cells):
    cells.X = cells.X.toarray()
    cells.X[:, 42] = np.random.default_rng(0).poisson(DEPTHS[:, 0] * np.where(LABELS, 10, 14))
    ax = psne_sc.pl.psne(cells, color="g42", rates=True, show=False)
    shades = ax.collections[0].norm(ax.collections[0].get_array()).data
    assert not ax.texts
    assert np.median(shades) < 0.35
    assert np.quantile(shades, 0.9) > 1.2 * np.median(shades)


def test_rates_are_drawn_on_other_coordinates(cells):
    cells.obsm["X_umap"] = cells.obsm["phate"] = np.random.default_rng(0).random((600, 2))
    options = {"color": "g0", "rates": True, "sort_order": False, "show": False}
    for basis, label in [("umap", "UMAP1"), ("X_umap", "UMAP1"), ("phate", "phate1")]:
        ax = psne_sc.pl.psne(cells, basis=basis, **options)
        np.testing.assert_array_equal(ax.collections[0].get_offsets(), cells.obsm["X_umap"])
        assert ax.get_xlabel() == label
    np.testing.assert_array_equal(ax.collections[0].get_array(), psne_sc.get.rates(cells, "g0").g0)
    with pytest.raises(KeyError, match=r"`basis='tsne'` is not in"):
        psne_sc.pl.psne(cells, basis="tsne", **options)
    del cells.uns["psne"]
    with pytest.raises(KeyError, match=r"psne_sc\.tl\.psne\(adata\)"):
        psne_sc.pl.psne(cells, basis="umap", **options)
