"""Awkward data give a finite, sensible map, or an early error."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import as_adata, clustered, embed, purity
from scipy import sparse
from scipy.spatial.distance import pdist

import psne_sc

FAST = ["fitted", "counts"]


def fills_the_plot(points):
    return np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0).max() > 0.3 * np.ptp(points)


@pytest.mark.parametrize("flavor", [*FAST, "paper"])
def test_empty_cells_keep_their_rows_and_are_marked_while_there_are_any(adata, flavor):
    adata.X = adata.X.toarray()
    adata.X[:4, 1:] = 0
    with pytest.warns(UserWarning, match=r"4 of 240 samples have no counts.*`obs\['psne_empty'\]`"):
        psne_sc.tl.psne(adata, mask_var=np.arange(120) > 0, flavor=flavor)
    assert np.isfinite(adata.obsm["X_psne"]).all()
    assert purity(adata.obsm["X_psne"][4:], adata.obs["label"][4:]) > 0.95
    assert adata.obs["psne_empty"].dtype == bool
    np.testing.assert_array_equal(adata.obs["psne_empty"], np.arange(240) < 4)
    assert "psne_empty" not in psne_sc.tl.psne(adata[4:], max_iter=1, copy=True).obs


@pytest.mark.parametrize("flavor", FAST)
def test_many_duplicates(adata, flavor):
    rows = np.r_[np.arange(240), np.zeros(1500, int)]
    with pytest.warns(UserWarning, match="1,500 of 1,740 samples are exact copies"):
        points = embed(adata.X[rows], flavor=flavor)
    assert purity(points, adata.obs["label"].to_numpy()[rows]) > 0.99


@pytest.mark.parametrize("flavor", [*FAST, "paper"])
def test_all_cells_equal(flavor):
    with pytest.warns(UserWarning, match="equal counts"):
        assert np.isfinite(embed(np.tile(np.arange(20), (100, 1)), flavor=flavor)).all()


@pytest.mark.parametrize("shape", [(0, 5), (1, 5), (5, 0)])
def test_nothing_to_map(shape, no_work):
    with pytest.raises(ValueError, match="at least 2 samples"):
        embed(np.ones(shape))


def test_only_zeros():
    with pytest.raises(ValueError, match="only zeros"):
        embed(np.zeros((9, 9)))


@pytest.mark.parametrize("flavor", [*FAST, "paper"])
@pytest.mark.parametrize("n", [2, 3, 4, 7, 16, 31])
@pytest.mark.filterwarnings("ignore:The layout diverged")  # The paper's step is long for so few.
def test_few_cells(n, flavor):
    adata = clustered(n)
    points = embed(adata, flavor=flavor)
    assert np.isfinite(points).all()
    assert pdist(points).min() > 0
    if n >= 16 and flavor != "paper":
        assert purity(points, adata.obs["label"], 3) > 0.8


@pytest.mark.parametrize("n", [2, 5])
def test_few_cells_in_every_tool(n):
    adata = clustered(n)
    psne_sc.tl.psne(adata, batch_key="label")
    psne_sc.pp.neighbors(adata, like="psne")
    psne_sc.tl.score(adata)
    assert adata.obsp["distances"].nnz == n * (n - 1)
    assert adata.obs["psne_score"].between(0, 1).all()
    assert np.isfinite(psne_sc.tl.ingest(clustered(1), adata, copy=True).obsm["X_psne"]).all()


@pytest.mark.parametrize(("name", "asked", "used"), [("perplexity", 30, 10), ("n_factors", 40, 31)])
def test_options_shrink_with_a_warning_if_the_user_set_them(name, asked, used):
    adata = clustered(31)
    with pytest.warns(UserWarning, match=f"{name}={asked}.*using {used}"):
        psne_sc.tl.psne(adata, **{name: asked})
    assert adata.uns["psne"]["params"][name] == used


def test_values_far_below_one_count(adata):
    with pytest.warns(UserWarning, match="not whole numbers"):
        assert purity(embed(adata.X * 1e-6), adata.obs["label"]) > 0.99


def test_wild_size_factors_spoil_only_their_cells(adata):
    adata.obs["size"] = np.r_[1e-30, 1e30, np.ones(238)]
    assert purity(embed(adata, size_factors="size"), adata.obs["label"]) > 0.97


def test_one_gene():
    levels = np.arange(300) % 3
    counts = np.random.default_rng(0).poisson(np.array([15, 60, 200])[levels])[:, None]
    with pytest.warns(UserWarning, match="one gene"):
        assert purity(embed(counts), levels) > 0.95


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"n": 120, "genes": 70_000, "depth": 5000}, 0.99),
        ({"n": 600, "depth": 30}, 0.8),
        ({"depth": 100 * 1000 ** (np.arange(240) % 2)}, 0.97),
        ({"depth": np.geomspace(100, 100_000, 240)}, 0.97),
        ({"depth": 1e10}, 0.99),
    ],
    ids=["70,000 genes", "30 counts", "two depths", "all depths", "huge counts"],
)
def test_extreme_shapes_and_depths(options, least):
    adata = clustered(**options)
    assert purity(embed(adata), adata.obs["label"]) > least


@pytest.mark.parametrize("options", [{}, {"size_factors": False}, {"flavor": "counts"}], ids=str)
@pytest.mark.parametrize(("n_types", "count"), [(1, 1e14), (3, 1e7)])
def test_one_outlier_spoils_nothing(n_types, count, options):
    adata = clustered(1200, types=n_types)
    adata.X.data[0] = count
    points = embed(adata, **options)
    assert purity(points, adata.obs["label"]) > 0.99
    assert fills_the_plot(points)


@pytest.mark.parametrize("flavor", FAST)
def test_disconnected_groups(flavor):
    sizes, rng = (500, 100, 70), np.random.default_rng(0)
    counts = sparse.block_diag([sparse.csr_matrix(rng.poisson(2, (n, 40))) for n in sizes], "csr")
    with pytest.warns(match="no feature in common") if flavor == "fitted" else nullcontext():
        points = embed(counts, flavor=flavor)
    assert purity(points, np.repeat(range(3), sizes)) == 1
    assert np.ptp(points[:500], axis=0).max() > 0.1 * np.ptp(points)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_repeated_names(adata):
    expected, new = embed(adata), as_adata(adata.X[:5])
    adata.obs_names, adata.var_names = ["cell"] * 240, ["gene"] * 120
    new.var_names = adata.var_names
    psne_sc.tl.psne(adata)
    psne_sc.tl.score(adata)
    psne_sc.tl.ingest(new, adata, obs="label")
    np.testing.assert_array_equal(adata.obsm["X_psne"], expected)
    assert new.obs["label"].tolist() == ["t0", "t1", "t2", "t0", "t1"]
