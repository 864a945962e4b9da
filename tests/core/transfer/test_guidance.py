"""Labels stretch the directions that part their classes, and no others."""

import numpy as np
import pytest
from helpers import purity

from psne_sc._core.transfer.guidance import guiding_map

LABELS = np.arange(1500) % 3


@pytest.fixture
def points(rng):
    """Classes that differ in two quiet dimensions, beside ten loud ones."""
    points = rng.normal(size=(1500, 12)) * [1, 1, *[4] * 10]
    points[:, :2] += 3.5 * np.eye(3)[LABELS, :2]
    return points.astype(np.float32)


@pytest.mark.parametrize("n_empty", [0, 130])
def test_a_fifth_of_the_labels_part_the_rest(points, rng, workers, n_empty):
    nearly_empty = rng.normal(size=(1500, n_empty)) * (rng.random((1500, n_empty)) < 0.01)
    points = np.hstack([points, nearly_empty], dtype=np.float32)
    shown = rng.random(1500) < 0.2
    guided = points @ guiding_map(points, np.where(shown, LABELS, -1), rng, workers)
    assert purity(points[~shown], LABELS[~shown]) < 0.6
    assert purity(guided[~shown], LABELS[~shown]) > 0.8
    assert guided.var(axis=0).sum() == pytest.approx(points.var(axis=0).sum(), rel=0.05)


def test_other_directions_keep_their_proportions(points, rng, workers):
    scales = np.linalg.eigvalsh(guiding_map(points, LABELS, rng, workers))
    assert np.allclose(scales[:10], scales[0], rtol=1e-3)
    assert scales[10] > 3 * scales[0]


@pytest.mark.parametrize("n_classes", [2, 5, 300])
@pytest.mark.parametrize("n_samples", [30, 1500])
def test_shuffled_labels_change_nothing(points, rng, workers, n_samples, n_classes):
    labels = rng.integers(n_classes, size=n_samples)
    assert np.array_equal(guiding_map(points[:n_samples], labels, rng, workers), np.eye(12))


@pytest.mark.parametrize("labels", [LABELS * 0, LABELS * 0 - 1, np.arange(1500)])
def test_labels_without_two_classes_change_nothing(points, rng, workers, labels):
    assert np.array_equal(guiding_map(points, labels, rng, workers), np.eye(12))


def test_equal_points_change_nothing(rng, workers):
    assert np.array_equal(guiding_map(np.ones((1500, 2)), LABELS, rng, workers), np.eye(2))
