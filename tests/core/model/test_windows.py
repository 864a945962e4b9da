import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from psne_sc._core.arrays import load_rows
from psne_sc._core.model import windows
from psne_sc._input.sources import as_source


@pytest.mark.parametrize("n_dimensions", [1, 2])
def test_pooled_counts_match_a_dense_product(n_dimensions, workers, monkeypatch):
    monkeypatch.setattr(windows, "_MOST_BAND_ROWS", 300)
    rng = np.random.default_rng(0)
    places = windows.Places(rng.uniform(0, 40, (1000, n_dimensions)), rng.integers(3, size=1000))
    counts = rng.poisson(1, (1000, 8))
    weights = windows.falloff(cdist(places.coordinates, places.coordinates) / 2)
    weights *= places.groups[:, None] == places.groups
    weights *= (weights.sum(axis=1) / (weights**2).sum(axis=1))[:, None]
    pooled = windows.PooledCounts(as_source(counts), KDTree(places.in_units(2)), 8)
    rows = np.arange(3, 1000, 7)
    expected = weights @ counts
    np.testing.assert_allclose(load_rows(pooled, workers, rows).toarray(), expected[rows], 1e-4)
    (mapped,) = pooled.map(sparse.csr_matrix.toarray, workers=workers, stage="")
    np.testing.assert_allclose(mapped, expected, 1e-4)


def test_pooled_counts_have_their_mean_as_variance():
    points = KDTree(np.arange(30.0)[:, None] / 4)
    counts = np.random.default_rng(0).poisson(0.5, (30, 20_000))
    pooled = windows.window_weights(points.data, points) @ counts
    np.testing.assert_allclose(pooled.var(axis=1), pooled.mean(axis=1), rtol=0.05)
