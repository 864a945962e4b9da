"""The regions' distances, their stress, and the walk that smooths over the graph."""

import numpy as np
import pytest
from helpers import map_neighbors
from scipy import optimize, sparse
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

from psne_sc._core.layout.attraction import Edges
from psne_sc._core.layout.links import shared_affinity, stiffness
from psne_sc._core.layout.regions import Regions, target_distances
from psne_sc._core.layout.spacing import undo_swelling
from psne_sc._core.layout.start import region_start
from psne_sc._core.layout.stress import Stress
from psne_sc._core.layout.walk import Walk


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def edges_of(walk):
    n, k = walk.targets.shape
    graph = np.ones(n * k, np.float32), walk.targets.ravel(), k * np.arange(n + 1)
    return Edges.of(sparse.csr_matrix(graph, (n, n)))


def test_regions_share_the_sum_of_the_affinities_between_them(rng, workers):
    joint, labels = rng.random((300, 300), np.float32) ** 4, np.arange(300) % 3
    joint *= np.where(labels[:, None] == labels, 5, 1)
    joint, members = joint + joint.T, np.eye(3)[labels]
    roots, expected = sparse.csr_matrix(np.sqrt(joint)), members.T @ joint @ members
    np.testing.assert_allclose(shared_affinity(labels, Edges.of(roots)), expected, rtol=1e-5)
    sampled = shared_affinity(labels, Edges.sampled(roots, 12, workers))
    np.testing.assert_allclose(sampled, expected, rtol=0.15)


def test_a_thread_gets_springs_but_no_crowd_and_no_stray_edge():
    shared = np.eye(20) + np.eye(20, k=1) + np.eye(20, k=-1)
    shared[10:, 10:] = 1
    shared[0, 5] = shared[5, 0] = 0.01
    found = stiffness(shared)
    assert (np.diag(found, 1)[:10] == 1).all()
    assert found[10:, 10:].max() < 0.05
    assert found[0, 5] == 0


def test_stress_and_its_steps_follow_the_formula(rng):
    sizes, points = rng.integers(1, 9, 12).astype(float), rng.normal(size=(12, 2))
    distances = cdist(*[rng.normal(size=(12, 5))] * 2)
    weights = np.outer(sizes, sizes) / (distances + np.diag(np.full(12, np.inf)))

    def raw(flat):
        lengths = cdist(*[flat.reshape(12, 2)] * 2)
        scale = (weights * lengths * distances).sum() / (weights * distances**2).sum()
        return (weights * (lengths - scale * distances) ** 2).sum()

    stress = Stress(distances, sizes)
    most = (weights * cdist(points, points) ** 2).sum()
    assert stress(points) == pytest.approx(raw(points) / most)
    gradient = optimize.approx_fprime(points.ravel(), raw, 1e-7).reshape(12, 2)
    expected = -gradient / (4 * weights.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(stress.displacements(points), expected, atol=1e-5)


def test_flat_distances_are_recovered(rng):
    truth = rng.normal(size=(30, 2))
    stress = Stress(cdist(truth, truth), rng.integers(1, 50, 30).astype(float))
    np.testing.assert_allclose(pdist(stress.classical(40)), pdist(truth), atol=1e-5)
    start = truth + 0.5 * rng.normal(size=truth.shape)
    assert stress(stress.minimised(start, 2)) < 1e-4 < stress(start)


def test_distances_are_divergences_that_level_off(rng, workers):
    centres, sizes = np.vstack([rng.normal(size=(20, 6)), np.full(6, 1e3)]), np.r_[[50.0] * 20, 1]
    found = target_distances(centres, sizes, np.eye(21) > 0, workers)
    divergences = cdist(centres, centres) ** 2
    is_near = divergences < np.median(divergences)
    np.testing.assert_allclose(found[is_near], divergences[is_near], rtol=0.1)
    assert found[:20, :20].max() < found[20, 0] < 2 * found[:20, :20].max()


@pytest.mark.parametrize("is_random", [False, True])
def test_a_rolled_sheet_starts_flat(is_random, rng, workers):
    places = rng.random((4000, 2), np.float32)
    rolled = np.column_stack(
        [np.cos(5.6 * places[:, 0]), np.sin(5.6 * places[:, 0]), 4 * places[:, 1]]
    )
    walk = Walk(map_neighbors(places, 12), workers)
    regions = Regions.of(rolled, edges_of(walk), workers)
    start = region_start(regions, walk, 3, is_random, rng)
    assert spearmanr(pdist(rolled[:300]), pdist(places[:300]))[0] < 0.9
    assert spearmanr(pdist(start[:300]), pdist(places[:300]))[0] > 0.95


def test_a_sheet_that_changes_faster_at_one_end_starts_even(rng, workers):
    places = rng.random((4000, 2), np.float32)
    fan = np.exp(1.5 * places @ [1, 1j])
    rolled = np.column_stack([np.cos(fan.real), np.sin(fan.real), fan.imag]).astype(np.float32)
    walk = Walk(map_neighbors(places, 12), workers)
    start = region_start(Regions.of(rolled, edges_of(walk), workers), walk, 2, False, rng)
    assert procrustes(start, places)[2] < 0.04  # Plain geodesics leave over 0.1.


def test_equal_samples_feel_no_stress(rng, workers):
    walk = Walk(rng.integers(50, size=(50, 4)), workers)
    regions = Regions.of(np.ones((50, 3)), edges_of(walk), workers)
    assert not regions.pull(rng.normal(size=(2, 50))).any()


def test_the_walk_averages_over_its_targets(rng, workers):
    targets, values = rng.integers(40, size=(40, 5)), rng.normal(size=(40, 2))
    expected = values[targets].mean(axis=1)[targets].mean(axis=1)
    np.testing.assert_allclose(Walk(targets, workers).mean(values, 2), expected, atol=1e-6)


def test_a_cluster_that_swelled_shrinks_back_and_no_other_moves(rng, workers):
    clusters = np.arange(400) // 200
    walk = Walk(200 * clusters[:, None] + rng.integers(200, size=(400, 12)), workers)
    offsets, centres = 30 * rng.normal(size=(2, 400)), 1000 * clusters
    swollen = centres + offsets * np.where(clusters, 0.8, 3)
    points = swollen.copy()
    undo_swelling(points, centres + offsets, walk)
    assert points[:, :200].std() == pytest.approx(offsets[:, :200].std(), rel=0.02)
    np.testing.assert_array_equal(points[:, 200:], swollen[:, 200:])
