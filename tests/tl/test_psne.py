import warnings

import anndata as ad
import numpy as np
import pytest
from helpers import clustered, embed, purity, snapshot

import psne_sc
from psne_sc import _running
from psne_sc._core.graph import search

FLAVORS = ["fitted", "counts", "paper"]


def saved_and_read(adata, path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*[Zz]arr.*")
        adata.write_zarr(path) if path.suffix == ".zarr" else adata.write_h5ad(path)
        return ad.read_zarr(path) if path.suffix == ".zarr" else ad.read_h5ad(path)


@pytest.mark.parametrize("n_components", [1, 2, 3, 20])
@pytest.mark.parametrize("flavor", FLAVORS)
def test_types_are_found(adata, flavor, n_components):
    counts = adata.X.copy()
    assert psne_sc.tl.psne(adata, flavor=flavor, n_components=n_components) is None
    points, entry = adata.obsm["X_psne"], adata.uns["psne"]
    assert points.shape == (240, n_components)
    assert points.std(axis=0).min() > 1e-3
    assert purity(points, adata.obs["label"]) > (0.7 if n_components == 1 else 0.95)
    assert entry["n_iter"] == len(entry["cost"])
    assert 0 < entry["cost"][-1] < entry["cost"][0] < 1
    assert (counts != adata.X).nnz == 0


def test_params_are_resolved(mapped):
    entry = mapped.uns["psne"]
    assert entry["format_version"] == 4
    assert entry["params"] == {
        "flavor": "fitted",
        "use_raw": False,
        "check_values": True,
        "n_components": 2,
        "perplexity": 16,
        "tightness": 1,
        "group_lasso": 0,
        "learning_rate": 240,
        "momentum": [0.5, 0.8],
        "early_exaggeration": 12,
        "max_iter": 120,
        "tol": 1e-6,
        "init_pos": "pca",
        "random_state": 0,
        "n_top_genes": 120,
        "n_rare_types": 0,
        "n_factors": mapped.obsm["psne_factors"].shape[1],
        "size_factors": "totals",
    }


@pytest.mark.parametrize(
    ("flavor", "option"),
    [
        *[
            (flavor, option)
            for flavor in FLAVORS
            for option in [
                {"perplexity": 8},
                {"learning_rate": 30},
                {"momentum": 0.2},
                {"early_exaggeration": 3},
                {"group_lasso": 1e-4},
                {"random_state": 1},
            ]
        ],
        ("fitted", {"n_top_genes": 50}),
        ("fitted", {"n_factors": 3}),
        ("fitted", {"size_factors": False}),
        ("fitted", {"init_pos": "random"}),
        ("counts", {"epsilon": 1.0}),
        ("counts", {"tightness": 2}),
        ("paper", {"sharpness": 2}),
        ("paper", {"init_pos": "pca"}),
    ],
    ids=str,
)
def test_every_option_takes_effect_and_is_recorded(adata, flavor, option):
    changed = psne_sc.tl.psne(adata, flavor=flavor, max_iter=30, copy=True, **option)
    assert not np.array_equal(changed.obsm["X_psne"], embed(adata, flavor=flavor, max_iter=30))
    ((name, value),) = option.items()
    assert np.all(np.asarray(changed.uns["psne"]["params"][name]) == value)


@pytest.mark.parametrize("flavor", FLAVORS)
def test_tol(adata, flavor):
    def n_iter(tol):
        return psne_sc.PSNE(flavor=flavor, tol=tol, max_iter=400).fit(adata.X).n_iter_

    assert n_iter(0.01) < n_iter(0) == 400


def test_a_start_by_key_or_array_is_followed(adata):
    corners = np.array([[0, 0, 7], [0, 1, 7], [1, 0, 7]])[adata.obs["label"].cat.codes]
    adata.obsm["X_start"] = corners
    points = embed(adata, init_pos="X_start")
    np.testing.assert_array_equal(points, embed(adata, init_pos=corners[:, :2]))
    assert all(np.corrcoef(points[:, axis], corners[:, axis])[0, 1] > 0.8 for axis in range(2))


@pytest.mark.parametrize("flavor", FLAVORS)
def test_group_lasso_switches_dimensions_off(flavor):
    adata = psne_sc.datasets.angular()
    psne_sc.tl.psne(adata, flavor=flavor, n_components=10, group_lasso=3e-3)
    points, active = adata.obsm["X_psne"], adata.uns["psne"]["active_dimensions"]
    assert 1 <= len(active) <= 7
    off = np.abs(np.delete(points, active, axis=1)).max()
    assert off < 0.2 * np.abs(points).max() if flavor == "paper" else off == 0
    assert purity(points[:, active], adata.obs["label"], 5) > 0.55  # Chance is a third.


def test_too_strong_a_group_lasso_is_told():
    with pytest.raises(ValueError, match="every dimension"):
        embed(psne_sc.datasets.angular(), group_lasso=10)
    with pytest.warns(UserWarning, match="every dimension"):
        embed(psne_sc.datasets.angular(), flavor="paper", group_lasso=0.1)


def test_totals_are_signal_without_size_factors():
    loud = np.arange(200) % 2
    adata = clustered(200, types=1, depth=200 * (1 + loud))
    adata.obs["size"] = 1.0 + loud
    assert purity(embed(adata, size_factors=False), loud) > 0.95
    assert purity(embed(adata), loud) < 0.65
    assert purity(embed(adata, size_factors="size"), loud) < 0.65


def test_copy_and_key_added(adata):
    before = snapshot(adata)
    result = psne_sc.tl.psne(adata, key_added="mine", copy=True)
    assert snapshot(adata) == before
    assert set(result.obsm) == {"mine", "mine_factors"}
    assert set(result.uns) == {"mine"}


def test_a_second_run_leaves_nothing_stale(mapped):
    psne_sc.tl.score(mapped)
    psne_sc.tl.psne(mapped, flavor="paper", max_iter=5)
    fresh = psne_sc.tl.psne(clustered(), flavor="paper", max_iter=5, copy=True)
    assert snapshot(mapped)[:4] == snapshot(fresh)[:4]
    np.testing.assert_equal(dict(mapped.uns), dict(fresh.uns))


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {"random_state": None, "batch_key": "label"},
        {"random_state": 2**200, "momentum": (0.1, 0.2), "flavor": "counts"},
        {"random_state": np.random.default_rng(0), "mask_var": [True, False] * 60},
        {"random_state": np.random.RandomState(0), "size_factors": None, "mask_var": None},
        {"random_state": np.uint8(3), "init_pos": np.eye(240, 2), "flavor": "paper"},
    ],
    ids=range(5),
)
@pytest.mark.filterwarnings("ignore:The batches of")
def test_results_survive_saving_and_the_saved_seed_repeats_them(adata, options, suffix, tmp_path):
    psne_sc.tl.psne(adata, max_iter=10, **options)
    read = saved_and_read(adata, tmp_path / f"map{suffix}")
    np.testing.assert_equal(read.uns["psne"], adata.uns["psne"])
    options = options | {"random_state": read.uns["psne"]["params"]["random_state"]}
    np.testing.assert_array_equal(embed(read, max_iter=10, **options), read.obsm["X_psne"])


@pytest.mark.parametrize("n", [search.MOST_EXACT_IF_SURE, search.MOST_EXACT_IF_SURE + 1])
def test_both_sides_of_the_switch_in_search(n):
    adata = clustered(n, genes=80, types=6)
    points = embed(adata, max_iter=100, n_jobs=3)
    assert purity(points, adata.obs["label"]) > 0.99
    np.testing.assert_array_equal(points, embed(adata, max_iter=100, n_jobs=1))


def test_messages_follow_verbosity(mapped, capsys, scanpy_settings):
    capsys.readouterr()
    psne_sc.tl.psne(mapped, progress=False)
    assert capsys.readouterr() == ("", "")
    scanpy_settings.verbosity = 3
    psne_sc.tl.psne(mapped)
    assert "added obsm['X_psne']" in capsys.readouterr().err


@pytest.mark.parametrize(("progress", "verbosity"), [(True, 1), (False, 1), (True, 0)])
def test_progress_bar(adata, progress, verbosity, capsys, monkeypatch, scanpy_settings):
    monkeypatch.setattr(_running, "QUIET_SECONDS", 0)
    scanpy_settings.verbosity = verbosity
    psne_sc.tl.psne(adata, progress=progress)
    assert ("laying out" in capsys.readouterr().err) == (progress and verbosity > 0)
