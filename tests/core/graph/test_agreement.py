import numpy as np
import pytest

from psne_sc._core.graph import agreement
from psne_sc._core.graph.divergence import RateDivergence


def squared_distance(truth):
    squares, ones = (truth**2).sum(axis=1), np.ones(len(truth))
    return RateDivergence(np.c_[-2 * truth, ones, squares], np.c_[truth, squares, ones])


@pytest.mark.parametrize(
    ("n", "k", "n_sampled", "chance"),
    [(3000, 5, 3000, 0.02), (3000, 5, 600, 0.02), (400, 10, 400, 0.1), (90, 15, 90, 1 / 3)],
)
def test_a_random_map_scores_the_neighbourhoods_share(
    n, k, n_sampled, chance, workers, monkeypatch
):
    monkeypatch.setattr(agreement, "_MOST_SAMPLED", n_sampled)
    rng = np.random.default_rng(0)
    truth, points = rng.normal(size=(2, n, 2))
    scores = agreement.agreement(squared_distance(truth), points, k, rng, workers)
    assert scores.mean() == pytest.approx(chance, rel=0.2)


def test_a_sample_is_not_its_own_neighbour_where_points_coincide(workers):
    truth = np.arange(300.0)[:, None]
    points = np.c_[np.arange(300) % 100, np.zeros(300)]  # Triples of samples that are far apart.
    scores = agreement.agreement(
        squared_distance(truth), points, 2, np.random.default_rng(0), workers
    )
    assert not scores.any()


def test_equal_samples_agree_despite_rounding(workers):
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.normal(size=(10, 12)), 50, axis=0)
    exact = squared_distance(truth)
    rounded = RateDivergence(exact.queries.astype(np.float32), exact.keys.astype(np.float32))
    assert agreement.agreement(rounded, truth[:, :2], 5, rng, workers).min() == 1
