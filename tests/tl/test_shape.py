"""The map's shape can be read: branches, families, gaps."""

import numpy as np
import pytest
from helpers import apart, as_adata, clustered, embed, purity, sheet
from scipy import sparse
from scipy.ndimage import median_filter
from scipy.spatial import KDTree, procrustes
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.metrics import silhouette_score

import psne_sc
from psne_sc._core.layout import descent, landmarks


def observed(log_rates, rng):
    rates = np.exp(log_rates + rng.normal(size=log_rates.shape[1]))
    rates *= np.exp(0.15 * rng.normal(size=(len(rates), 3)) @ rng.normal(size=(3, rates.shape[1])))
    return rng.poisson(800 * rates / rates.sum(axis=1, keepdims=True))


def star(seed, n=2400, genes=300):
    """Four branches from one root, and how far each cell has come on each."""
    rng = np.random.default_rng(seed)
    progress = np.eye(4)[np.arange(n) % 4] * rng.random((n, 1))
    programs = 2 * rng.normal(size=(4, genes)) * (np.arange(genes) % 8 == np.arange(4)[:, None])
    return observed(progress @ programs, rng), progress


def course(seed, n, is_closed, batch_effect=0.0, genes=200):
    """Cells in order along a path or cycle. Some stages hold thirty times as many as others."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, 500)
    density = 30 ** (np.cos(2 * np.pi * (grid - rng.random())) / 2)
    stage = np.interp((np.arange(n) + rng.random(n)) / n, density.cumsum() / density.sum(), grid)
    angles = (2 if is_closed else 1.2) * np.pi * stage[:, None] - rng.uniform(0, 2 * np.pi, genes)
    pulses = rng.uniform(0, 3, genes) * np.exp(rng.uniform(1, 8, genes) * (np.cos(angles) - 1))
    batch = rng.integers(2, size=n)
    adata = as_adata(observed(pulses + batch_effect * np.outer(batch, rng.normal(size=genes)), rng))
    adata.obs["stage"], adata.obs["batch"] = stage, batch.astype(str)
    return adata


def widest_gap(points, is_closed):
    """The widest empty stretch between cells that follow each other, in radii of the map."""
    path = median_filter(points, (9, 1), mode="wrap" if is_closed else "nearest")
    midway = (path + np.roll(path, -1, axis=0))[: None if is_closed else -1] / 2
    return 2 * KDTree(points).query(midway)[0].max() / np.sqrt(points.var(axis=0).sum())


def families(seed, n=1800, genes=300):
    """Three families of four types."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 12
    effects = rng.normal(size=(15, genes)) * (rng.random((15, genes)) < 0.3)
    return observed(1.3 * effects[12 + labels // 4] + 0.6 * effects[labels], rng), labels


@pytest.mark.parametrize("n_components", [2, 3])
def test_branches_are_slender_and_whole(n_components):
    for seed in range(n_components, n_components + 3):
        counts, progress = star(seed)
        points = embed(counts, n_components=n_components)
        assert apart(points, n_spacings=3) == 0
        assert spearmanr(pdist(points[:600]), pdist(progress[:600], "cityblock"))[0] > 0.8
        spreads = [np.linalg.eigvalsh(np.cov(points[way > 0.2].T)) ** 0.5 for way in progress.T]
        assert np.mean([spread[-1] / spread[-2] for spread in spreads]) > 2


@pytest.mark.parametrize(
    ("is_closed", "n", "options"),
    [
        (True, 2500, {}),
        (False, 1000, {}),
        (True, 2500, {"n_components": 3}),
        (True, 2500, {"batch_key": "batch"}),
        (True, 11_000, {}),
    ],
    ids=str,
)
def test_a_course_with_sparse_stages_is_whole(is_closed, n, options):
    for seed in range(1 if n > 10_000 else 2):
        adata = course(seed, n, is_closed, batch_effect=0.3 * ("batch_key" in options))
        points = embed(adata, **options)
        assert widest_gap(points[:, :2], is_closed) < 0.15  # As it is seen from above.
        assert apart(points, n_spacings=3) < 0.005


def test_a_course_stays_whole_among_landmarks(monkeypatch):
    monkeypatch.setattr(landmarks, "MOST_LANDMARKS", 4000)
    assert widest_gap(embed(course(0, 6000, True)), True) < 0.15


def test_a_stage_that_is_missing_is_a_gap():
    adata = course(0, 2500, False)
    points = embed(adata[np.abs(adata.obs["stage"] - 0.5) > 0.08].copy())
    assert widest_gap(points, False) > 0.3


@pytest.mark.parametrize("options", [{}, {"init_pos": "random"}, {"max_iter": 500}], ids=str)
def test_gaps_between_families_are_wider_than_those_within(options):
    counts, labels = families(0)
    points = embed(counts, **options)
    assert purity(points, labels) > 0.98
    assert silhouette_score(points, labels // 4) > 0.65


def test_sampled_edges_need_the_stiffer_spring(monkeypatch):
    counts, labels = families(0, n=12_000, genes=100)
    stiff = silhouette_score(embed(counts)[:1800], labels[:1800] // 4)
    monkeypatch.setattr(descent, "STRESS_SPRING_IF_SAMPLED", descent.STRESS_SPRING)
    assert stiff > max(silhouette_score(embed(counts)[:1800], labels[:1800] // 4) + 0.02, 0.62)


def test_the_group_lasso_draws_no_cluster_out_along_the_axes():
    counts, labels = families(0)
    points = embed(counts, group_lasso=3e-4)
    spreads = [np.linalg.eigvalsh(np.cov(points[labels == k].T)) ** 0.5 for k in range(12)]
    assert np.mean([long / short for short, long in spreads]) < 1.85


def test_clusters_open_no_holes_in_a_sheet_beside_them():
    counts, places = sheet(2000, genes=300)
    points = embed(np.vstack([counts, clustered(3000, 300, 800, types=40).X.toarray()]))[:2000]
    pairs = KDTree(places).query_pairs(0.25, output_type="ndarray")[::20]
    gaps = KDTree(points).query(points[pairs].mean(axis=1))[0]
    assert np.quantile(gaps, 0.99) < 3 * np.median(gaps)


def test_seeds_agree_and_a_given_start_is_followed():
    adata = psne_sc.datasets.pbmc()
    points = embed(adata)
    assert spearmanr(pdist(points), pdist(embed(adata, random_state=1)))[0] > 0.95
    turned = points @ [[0, 1], [1, 0]]
    again = embed(adata, init_pos=turned, random_state=2)
    assert procrustes(again, turned)[2] < 0.05
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(again.T, turned.T, strict=True)) > 0.9


@pytest.mark.parametrize("flavor", ["fitted", "counts"])
def test_copies_lie_on_their_originals_and_make_no_islands(flavor):
    distinct = clustered(400, types=2, labels=np.arange(400) < 40)
    rows = np.r_[np.arange(400), np.tile(np.arange(40), 30)]
    with pytest.warns(UserWarning, match="copies"):
        points = embed(sparse.csr_matrix(distinct.X[rows]), flavor=flavor)
    np.testing.assert_array_equal(points, points[rows])
    assert pdist(points[:40]).mean() < pdist(points[40:400]).mean()
    assert purity(points[:400], distinct.obs["label"]) > 0.99


def test_copies_are_not_each_others_neighbours():
    rows = np.r_[np.arange(240), np.tile(np.arange(0, 240, 3), 20)]
    adata = as_adata(clustered().X[rows])
    with pytest.warns(UserWarning, match="copies"):
        psne_sc.pp.neighbors(adata)
    tails, heads = adata.obsp["distances"].nonzero()
    assert (rows[tails] != rows[heads]).all()
    assert (rows[tails] % 3 == rows[heads] % 3).all()
    assert np.bincount(heads).max() < 100  # No original is a hub.
