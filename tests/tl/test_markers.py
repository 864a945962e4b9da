import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import as_adata, snapshot
from scipy import sparse

import psne_sc

N_PLANTED = 5


def simulate(n=300, fold=4.0, depths=1.0, shifts=1.0, seed=0):
    """Three groups of overdispersed cells. Group t has genes 5t to 5t + 4 raised by `fold`."""
    rng = np.random.default_rng(seed)
    labels, rates = np.arange(n) % 3, np.tile(np.exp(rng.normal(0, 1, 300)), (n, 1))
    rates[:, : 3 * N_PLANTED] = 0.5
    for group in range(3):
        rates[labels == group, N_PLANTED * group : N_PLANTED * (group + 1)] *= fold
    rates *= shifts * rng.gamma(5, 0.2, rates.shape) * rng.lognormal(0, 0.4, (n, 1))
    counts = rng.poisson(rates * np.reshape(depths, (-1, 1)))
    return as_adata(sparse.csr_matrix(counts, dtype=np.float32), labels)


def ranked(adata, groupby="label", **options):
    psne_sc.tl.markers(adata, groupby, **options)
    return adata.uns["rank_genes_groups"]


def best_score(result):
    return pd.DataFrame(result["scores"]).abs().to_numpy().max()


def assert_planted(result):
    for group in range(3):
        expected = {f"g{N_PLANTED * group + gene}" for gene in range(N_PLANTED)}
        assert set(result["names"][f"t{group}"][:N_PLANTED]) == expected
        scores = result["scores"][f"t{group}"]
        assert scores[N_PLANTED - 1] > 0.4 > 0.15 > scores[N_PLANTED]


def test_planted_markers_come_first_with_their_folds_and_shares():
    adata = simulate()
    adata.var["highly_variable"] = np.arange(300) > 100
    before = snapshot(adata)[:-1]
    assert_planted(result := ranked(adata))
    assert snapshot(adata)[:-1] == before
    table = sc.get.rank_genes_groups_df(adata, "t1")
    assert len(table) == 300
    assert table["scores"].is_monotonic_decreasing
    assert table["pvals"].isna().all()
    np.testing.assert_allclose(table["logfoldchanges"][:N_PLANTED].mean(), 2, atol=0.15)
    detected, inside = adata[:, table["names"]].X.toarray() > 0, adata.obs["label"] == "t1"
    ranked(adata, pts=True)
    with_shares = sc.get.rank_genes_groups_df(adata, "t1")
    for column, rows in [("pct_nz_group", inside), ("pct_nz_reference", ~inside)]:
        np.testing.assert_allclose(result[column]["t1"], detected[rows].mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(with_shares[column], result[column]["t1"], rtol=1e-6)
    assert result["format_version"] >= 1


def test_depth_alone_gives_no_markers():
    adata = simulate(fold=1, depths=np.tile([0.1, 1, 10], 100))
    result = ranked(adata)
    assert best_score(result) < 0.1
    assert np.count_nonzero(pd.DataFrame(result["scores"])) < 9
    assert best_score(ranked(adata, size_factors=False)) > 10
    adata.obs["depth"] = np.tile([0.1, 1, 10], 100)
    assert best_score(ranked(adata, size_factors="depth")) < 0.3


@pytest.mark.parametrize("fold", [1, 4])
def test_batch_alone_gives_no_markers(fold):
    rng = np.random.default_rng(1)
    batches = (rng.random(900) < np.tile([0.85, 0.15, 0.15], 300)).astype(int)
    effects = np.ones((2, 300))
    effects[1, 100:130] = 5
    adata = simulate(900, fold, shifts=effects[batches])
    adata.obs["batch"] = batches
    assert 100 <= int(ranked(adata)["names"]["t0"][0][1:]) < 130
    result = ranked(adata, batch_key="batch")
    if fold == 1:
        assert best_score(result) < 0.1
    else:
        assert_planted(result)


def test_a_group_with_a_batch_to_itself_is_not_ranked():
    adata = simulate()
    adata.obs["batch"] = adata.obs["label"] == "t0"
    with pytest.warns(UserWarning, match=r"\['t0'\] cannot be compared"):
        assert ranked(adata, batch_key="batch")["names"].dtype.names == ("t1", "t2")
    with pytest.raises(ValueError, match="leave `batch_key` out"):
        ranked(adata, batch_key="label")


@pytest.mark.parametrize("size_factors", ["totals", False])
@pytest.mark.parametrize(("genes", "count"), [([50], 300), ([50], 1e6), (range(50, 150), 5000)])
def test_one_wild_cell_neither_makes_markers_nor_hides_them(genes, count, size_factors):
    adata = simulate()
    adata.X = adata.X.toarray()
    adata.X[0, genes] = count
    assert_planted(ranked(adata, size_factors=size_factors))


def test_groups_and_reference():
    adata = simulate()
    adata.obs["number"] = adata.obs["label"].cat.codes
    result = ranked(adata, "number", groups=[0, 1], reference=1)
    assert result["names"].dtype.names == ("0",)
    assert set(result["names"]["0"][-N_PLANTED:]) == {"g5", "g6", "g7", "g8", "g9"}
    alone = ranked(adata[adata.obs["number"] < 2].copy(), groups="t0")
    assert list(alone["names"]["t0"]) == list(result["names"]["0"])
    whole = ranked(adata)
    adata.obs["label"] = adata.obs["label"].where(adata.obs["label"] == "t0")
    np.testing.assert_allclose(ranked(adata)["scores"]["t0"], whole["scores"]["t0"], rtol=1e-5)


def test_counts_may_be_held_anywhere_and_are_read_twice(tmp_path):
    adata = simulate(2400)
    adata.X[7, adata.X[7].indices] = 0
    expected, reads = ranked(adata, n_jobs=1), []
    adata.write_h5ad(tmp_path / "a.h5ad")
    lazy = adata.copy()
    lazy.X = da.from_array(adata.X.toarray(), chunks=(700, -1)).map_blocks(
        lambda block: reads.append(len(block)) or block, meta=np.empty((0, 0), np.float32)
    )
    moved = adata.copy()
    moved.raw, moved.layers["counts"], moved.X = adata, adata.X, adata.X.log1p()
    assert ranked(adata, n_jobs=3)["scores"].tobytes() == expected["scores"].tobytes()
    for held, options in [
        (ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), {}),
        (lazy, {}),
        (moved, {"layer": "counts"}),
        (moved[:, :9].copy(), {"use_raw": True}),
    ]:
        result = ranked(held, **options)
        assert list(result["names"]["t0"]) == list(expected["names"]["t0"])
        np.testing.assert_allclose(result["scores"]["t0"], expected["scores"]["t0"], rtol=1e-5)
    assert sum(reads) == 2 * 2400  # To check them, and to sum them.


def test_a_mask_is_a_subset_and_copy_leaves_the_object():
    adata, mask = simulate(), np.arange(300) % 2 == 0
    masked = psne_sc.tl.markers(adata, "label", mask_var=mask, key_added="even", copy=True)
    assert not adata.uns
    subset = ranked(adata[:, mask].copy())
    assert masked.uns["even"]["scores"].tobytes() == subset["scores"].tobytes()


def test_real_markers_survive_saving_with_slashes_in_group_names(tmp_path):
    adata = psne_sc.datasets.pbmc()
    ranked(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    table = sc.get.rank_genes_groups_df(ad.read_h5ad(tmp_path / "a.h5ad"), None)
    best = table.groupby("group", observed=True)["names"].agg(lambda names: set(names[:10]))
    assert "CD79A" in best["CD19+ B"]
    assert "GNLY" in best["CD56+ NK"]
    assert "CD3D" in best["CD4+/CD25 T Reg"]


@pytest.mark.filterwarnings("ignore")  # Scanpy's own, about its dependencies.
def test_scanpys_tools_read_a_saved_result(tmp_path):
    adata = simulate(90, fold=9)[:, :60].copy()
    ranked(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    best = [adata.uns["rank_genes_groups"]["names"][group][0] for group in ("t0", "t1", "t2")]
    plot = sc.pl.rank_genes_groups_dotplot(
        adata, n_genes=1, values_to_plot="logfoldchanges", return_fig=True
    )
    assert set(plot.var_names) == set(best)
    assert plot.dot_color_df.loc["t1", best[1]] > 2
    panels = sc.pl.rank_genes_groups(adata, n_genes=1, show=False)
    assert [ax.texts[0].get_text() for ax in panels] == best
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=0.7)
    assert adata.uns["rank_genes_groups_filtered"]["names"]["t0"][0] == best[0]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("renamed", [["1", "2", "3"], ["B", "T", "NK"]])
def test_a_result_follows_rename_categories(renamed):
    adata = simulate(90, fold=9)
    adata.obs["label"] = np.array(["2", "9", "10"], object)[np.arange(90) % 3]  # Text, as yet.
    ranked(adata)
    adata.rename_categories("label", renamed)
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=0.7)
    for group, name in enumerate(renamed):
        table = sc.get.rank_genes_groups_df(adata, name, key="rank_genes_groups_filtered")
        assert set(table["names"][:5]) == {f"g{5 * group + gene}" for gene in range(5)}


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([3, 1, 2], ["3", "1", "2"]),
        (pd.Categorical([0, 1, 2]), ["0", "1", "2"]),
        ([1, 2, np.nan], ["1.0", "2.0"]),
        ([True, False, False], ["True", "False"]),
        (["", "a/b", "."], ["(blank)", "a/b", "."]),
    ],
)
def test_groups_of_any_type_are_saved_and_found_by_scanpy(values, names, tmp_path):
    adata = simulate(90, fold=9)[:, :60].copy()
    adata.obs["c"] = pd.Series(values).iloc[np.arange(90) % 3].array
    before = adata.obs["c"].copy()
    assert ranked(adata, "c", groups=values[0])["names"].dtype.names == (names[0],)
    ranked(adata, "c")
    pd.testing.assert_series_equal(adata.obs["c"], before)
    assert list(adata.obs) == ["label", "c", "c_groups"]
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    column = adata.obs[adata.uns["rank_genes_groups"]["params"]["groupby"]]
    assert list(column[: len(names)]) == names
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=0.7)
    kept = adata.uns["rank_genes_groups_filtered"]["names"][names[0]]
    assert set(kept[:5]) == {f"g{gene}" for gene in range(5)}


def test_a_list_of_columns_gives_their_combinations(adata):
    obs = adata.obs
    obs["dose"] = pd.array([*np.arange(239) % 2, None], "Int64")
    obs["both"] = (obs["label"].astype(str) + "_" + obs["dose"].astype(str))[:239]
    psne_sc.tl.markers(adata, "both", key_added="one")
    psne_sc.tl.markers(adata, ["label", "dose"])
    found = adata.uns["rank_genes_groups"]
    np.testing.assert_array_equal(found["scores"], adata.uns["one"]["scores"])
    assert adata.obs[found["params"]["groupby"]].equals(adata.obs["both"])


def test_a_clone_among_singletons():
    adata = simulate()
    adata.obs["clone"] = np.where(np.arange(300) % 6 == 0, "big", adata.obs_names)
    adata.X = adata.X.toarray()
    adata.X[1, :5] = 1e5  # Wild, and alone in its group.
    names = ranked(adata, "clone", groups="big")["names"]["big"]
    assert set(names[:5]) == {f"g{gene}" for gene in range(5)}
    with pytest.warns(UserWarning, match=r"\['c2'\] have one sample"):
        ranked(adata, "clone", groups=["big", "c2"])


def test_the_filter_finds_the_zeros_in_raw_once_x_is_scaled():
    adata = simulate(90, fold=9)
    adata.raw, adata.layers["counts"], adata.X = adata, adata.X, adata.X.toarray() - 0.5
    best = ranked(adata, layer="counts")["names"]["t0"][0]
    sc.tl.filter_rank_genes_groups(adata, max_out_group_fraction=0.7)
    assert adata.uns["rank_genes_groups_filtered"]["names"]["t0"][0] == best


def test_a_reference_needs_no_warning_and_is_filtered_in_the_table():
    adata = psne_sc.datasets.pbmc()
    ranked(adata, reference="CD19+ B")
    kept = set(sc.get.rank_genes_groups_df(adata, "CD56+ NK", log2fc_min=1)["names"])
    assert "GNLY" in kept and "CD79A" not in kept


def test_what_could_mislead_is_told():
    adata = simulate()
    adata.obs["state"] = adata.obs["label"].cat.rename_categories(["run", "rest", "sleep"])
    ranked(adata, "state")
    with pytest.warns(UserWarning, match="not with the group 'rest'"):
        ranked(adata, "state", reference="rest")
    adata.var["feature_types"] = ["Gene Expression"] * 298 + ["Antibody Capture"] * 2
    with pytest.warns(UserWarning, match="mixed types"):
        ranked(adata)
    adata.var = pd.DataFrame(index=["g1", *adata.var_names[1:]])
    with pytest.warns(UserWarning, match="share a name, such as 'g1'"):
        ranked(adata)
    assert len(sc.get.rank_genes_groups_df(adata, "t0")) == 300
    with pytest.raises(ValueError, match="needs unique gene names"):
        ranked(adata, pts=True)
    many = simulate(2400)[:, :30].copy()
    many.obs["pair"] = (np.arange(2400) // 2).astype(str)
    with pytest.warns(UserWarning, match="too wide for `write_h5ad`"):
        ranked(many, "pair")


def test_depth_is_not_taken_from_a_few_genes():
    def folds(adata, **options):
        result = ranked(adata, **options)
        return pd.Series(result["logfoldchanges"]["t0"], result["names"]["t0"])[few.var_names]

    adata, mask = simulate(fold=9), np.isin(np.arange(300), [0, 1, 2, 3, 4, 20])
    few, totals = adata[:, mask].copy(), np.ravel(adata.X.sum(axis=1))
    expected = folds(adata)
    np.testing.assert_allclose(folds(adata, mask_var=mask), expected, rtol=1e-5)
    with pytest.warns(UserWarning) as told:
        folds(few)
        few.obs["total_counts"] = totals
        folds(few)
    first, second = (str(w.message) for w in told if "totals of only 6 genes" in str(w.message))
    assert "a rise in some" in first and "size_factors='total_counts'" in second
    few.raw = adata
    np.testing.assert_allclose(folds(few), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("groupby", "options", "message"),
    [
        ("absent", {}, "`groupby='absent'` is not in"),
        ("barcode", {}, "300 different values"),
        ("mixed", {}, "both written '1'"),
        ("same", {}, "two groups or more"),
        ("label", {"groups": ["t9"]}, "The choices are 't0', 't1', 't2'"),
        ("label", {"reference": "t9"}, "`reference='t9'`"),
        ("label", {"groups": "t0", "reference": "t0"}, "not the `reference`"),
        ("label", {"layer": "logs"}, "log-transformed"),
        ("label", {"layer": "negative"}, "negative"),
        ("label", {"layer": "zeros"}, "only zeros"),
        ("label", {"key_added": "psne"}, "another kind"),
    ],
)
def test_mistakes_leave_the_object_as_it_was(groupby, options, message):
    adata = simulate()
    adata.obs["barcode"], adata.obs["same"] = adata.obs_names, "one"
    adata.obs["mixed"] = np.array([1, "1", "2"] * 100, object)
    adata.layers.update(logs=adata.X.log1p(), negative=-adata.X, zeros=0 * adata.X)
    adata.uns["psne"] = {"format_version": 1, "params": {}, "basis": "X_psne"}
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        psne_sc.tl.markers(adata, groupby, **options)
    assert snapshot(adata) == before
