import numpy as np
import pytest
from scipy import stats

from psne_sc._core.graph.neighbors import Neighbors
from psne_sc._core.layout import placement


def test_a_sample_joins_the_heavier_group_and_is_not_left_between(workers):
    reference = np.random.default_rng(0).normal(size=(30, 2)).astype(np.float32)
    reference[15:, 0] += 100
    weights = np.tile([0.6, 0.4], (2, 15)) / 15
    in_turn = np.arange(30).reshape(2, 15).T
    indices = np.array([in_turn.ravel(), in_turn[:, ::-1].ravel()])
    placed = placement.place(indices, weights, reference, workers)
    np.testing.assert_allclose(placed, [[0, 0], [100, 0]], atol=1)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_a_sample_settles_among_its_neighbours_and_not_on_one(scale, workers):
    angles = np.arange(30) * 2 * np.pi / 30
    ring = scale * np.column_stack([np.cos(angles), np.sin(angles)])
    placed = placement.place(np.arange(30)[None], np.full((1, 30), 1 / 30), ring, workers)
    assert np.linalg.norm(placed) / scale < 0.7


@pytest.mark.parametrize(("n_reference", "k"), [(200, 30), (24, 8)])
def test_votes_are_by_affinities_of_half_the_neighbours(n_reference, k, workers):
    assert placement.n_neighbors(n_reference) == k
    divergences = np.sort(np.random.default_rng(0).random((1, k), np.float32))
    found = Neighbors(np.arange(k)[None], divergences)
    labels = [np.where(np.arange(k) == voter, 0, 1) for voter in range(k)]
    votes = placement.placed(found, np.zeros(1), np.ones((k, 2)), labels, workers)
    weights = np.where(votes.carried == 0, votes.confidences, 1 - votes.confidences)
    assert np.exp(stats.entropy(weights[0])) == pytest.approx(k / 2, rel=0.01)


def test_draws_choose_among_the_neighbours_of_the_heavier_group(workers):
    reference = np.random.default_rng(0).normal(size=(10, 2)).astype(np.float32)
    reference[7:, 0] += 1000
    indices, draws = np.tile(np.arange(10), (500, 1)), np.linspace(0.001, 0.999, 500)
    placed = placement.place(indices, np.full(indices.shape, 0.1), reference, workers, draws)
    gaps = np.linalg.norm(placed[:, None] - reference, axis=2)
    assert gaps.min(axis=1).max() < 1e-4
    assert set(gaps.argmin(axis=1)) == set(range(7))
