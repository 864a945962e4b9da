import numpy as np
from helpers import map_neighbors
from scipy.stats import spearmanr

from psne_sc._core.layout.start import unfolded


def test_a_folded_start_is_unfolded(workers):
    rng = np.random.default_rng(0)
    places = rng.random((12_000, 2), np.float32)
    folded = np.column_stack([np.sin(2.4 * places[:, 0]), places[:, 1]])
    assert spearmanr(folded[:, 0], places[:, 0])[0] < 0.7
    start = unfolded(folded, places, map_neighbors(places, 60), rng, workers)
    for axis in range(2):
        assert spearmanr(start[:, axis], places[:, axis])[0] > 0.97


def test_a_start_stays_if_the_graph_has_no_shape(workers):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(12_000, 3)).astype(np.float32) * np.float32([1, 1, 0])
    start = unfolded(points, points, rng.integers(12_000, size=(12_000, 60)), rng, workers)
    np.testing.assert_allclose(start / start.std(), points / points.std(), atol=1e-3)
