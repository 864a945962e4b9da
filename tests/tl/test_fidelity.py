"""The map shows what is there, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from helpers import clumping, clustered, embed, map_neighbors, purity, sheet
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr
from sklearn.metrics import silhouette_score

import psne_sc


def test_real_cell_types_are_found():
    adata = psne_sc.datasets.pbmc()
    assert purity(embed(adata), adata.obs["label"]) > 0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_continuum_stays_whole(seed):
    counts, places = sheet(2500, seed=seed)
    points = embed(counts)
    assert clumping(points) < 1.8
    assert spearmanr(pdist(points[:500]), pdist(places[:500]))[0] > 0.92


def test_a_sheet_that_its_principal_components_fold_is_not_torn():
    counts, places = sheet(7000, genes=150, curvature=7)
    assert spearmanr(pdist(embed(counts)[:500]), pdist(places[:500]))[0] > 0.92


def test_depth_alone_draws_nothing():
    log_depth = np.random.default_rng(0).random(2000)
    points = embed(clustered(2000, genes=600, types=1, depth=300 * 10**log_depth))
    assert clumping(points) < 1.5
    assert np.corrcoef(log_depth, log_depth[map_neighbors(points)].mean(axis=1))[0, 1] < 0.2
    assert np.linalg.cond(points) < 2


@pytest.mark.parametrize("n", [2000, 6000])
def test_half_a_percent_of_the_cells_stand_apart(n):
    rare = np.arange(n) < n // 200
    points = embed(clustered(n, genes=500, depth=800, labels=rare))
    assert cdist(points[rare], points[~rare]).min() > pdist(points[rare]).mean()


def test_tightness_orders_the_gaps():
    adata = psne_sc.datasets.pbmc()
    spacings = []
    for tightness in (0.5, 1, 2):
        points = embed(adata, tightness=tightness)
        spacings.append(
            np.linalg.norm(points - points[map_neighbors(points)[:, -1]], axis=1).mean()
        )
        spacings[-1] /= points.std()
    assert spacings[0] > spacings[1] > spacings[2]


@pytest.mark.parametrize("strength", [0.3, 0.8])
def test_batches_mix_and_a_type_of_one_batch_stays_apart(strength):
    rng = np.random.default_rng(1)
    batches = np.arange(1200) % 2
    labels = rng.integers(3 + batches)
    # A shared effect, and one of each type's own.
    effects = strength * (rng.normal(size=300) + 0.4 * rng.normal(size=(4, 300)))
    adata = clustered(1200, 300, 800, 4, labels=labels, shifts=effects[labels] * batches[:, None])
    adata.obs["batch"] = batches
    shared = labels < 3
    assert purity(embed(adata)[shared], batches[shared]) > 0.95
    points = embed(adata, batch_key="batch")
    assert purity(points[shared], batches[shared]) < 0.65
    assert purity(points, labels) > 0.99
    assert silhouette_score(points, labels) > 0.5


@pytest.mark.filterwarnings("ignore:.*looks like a barcode")
@pytest.mark.parametrize("batches", [[0] * 240, [1] + [0] * 239, np.arange(240) // 2, range(240)])
def test_odd_batches_do_no_harm(adata, batches):
    adata.obs["batch"] = pd.Categorical(batches, categories=range(-1, 240))
    assert purity(embed(adata, batch_key="batch"), adata.obs["label"]) > 0.95
