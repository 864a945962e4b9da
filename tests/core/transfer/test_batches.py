"""Batches meet where they hold the same types, and nowhere else."""

import numpy as np
import pytest
from helpers import purity
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from psne_sc._core.kmeans import squared_distances
from psne_sc._core.runtime.threads import Workers
from psne_sc._core.transfer import field
from psne_sc._core.transfer.anchors import whole_shifts
from psne_sc._core.transfer.batches import correct_batches
from psne_sc._core.transfer.clusters import Clusters, batch_members
from psne_sc._core.transfer.overlap import LEAST_OVERLAP, overlap

TWO = np.arange(1200) % 2


def test_squared_distances_are_scipys(rng):
    points, others = rng.normal(size=(30, 5)), rng.normal(size=(20, 5))
    assert np.allclose(squared_distances(points, others), cdist(points, others, "sqeuclidean"))


def test_the_field_is_the_penalised_least_squares_fit(rng, workers):
    means, sizes = rng.normal(size=(3, 5, 2)), rng.uniform(0.1, 30, (3, 5))
    prior = field.prior_covariance(rng.normal(size=(5, 4)), sizes.sum(axis=0))
    design = np.hstack([np.tile(np.eye(5), (3, 1)), np.eye(15)])  # Centres, then shifts.
    weighted = design.T * sizes.ravel()
    penalty = block_diag(np.zeros((5, 5)), *[np.linalg.inv(prior)] * 3)
    expected = np.linalg.solve(weighted @ design + penalty, weighted @ means.reshape(15, 2))
    centres, shifts = field.centres_and_shifts(means, sizes, prior, False, workers)
    assert np.allclose(np.vstack([centres, *shifts]), expected, atol=1e-5)


def test_unequal_shares_of_types_are_no_shift(clouds, rng, workers):
    points = clouds((rng.random(1200) < 0.04 + 0.92 * TWO).astype(int)) + np.float32(TWO[:, None])
    shifts = whole_shifts(points, batch_members(TWO), False, rng, workers)
    assert np.abs(points[1::2].mean(axis=0) - points[::2].mean(axis=0) - 1).max() > 3
    assert np.abs(shifts[1] - shifts[0] - 1).max() < 1


@pytest.mark.parametrize("strength", [0.5, 2])
def test_common_types_mix_and_the_others_stay_apart(clouds, rng, workers, strength):
    labels = rng.integers(5, size=1200)
    labels += 2 * TWO * (labels >= 3)
    points, common = clouds(labels, TWO, strength), labels < 3
    correction = correct_batches(points, TWO, rng, workers)
    assert purity(points[common], TWO[common]) > 0.7
    assert purity(correction.points[common], TWO[common]) < 0.55
    assert purity(correction.points, labels) > 0.99
    assert correction.overlaps[0] > 0.85
    assert np.allclose(correction.points.mean(axis=0), points.mean(axis=0), atol=1e-3)


def test_a_loose_type_of_one_batch_is_not_drawn_in(rng, workers):
    is_own, distances = (TWO == 1) & (np.arange(1200) < 120), []
    for points in rng.normal(size=(6, 1200, 16)).astype(np.float32):
        points[:, 0] += 3 * TWO
        points[is_own] *= 2.5
        points[is_own, :2] += [-4.5, 8]
        corrected = correct_batches(points, TWO, rng, workers).points
        distances.append(corrected[is_own, 1].mean() - corrected[::2, 1].mean())
    assert np.mean(distances) > 6.8


def test_batches_mix_where_noise_is_slight_beside_their_effect(clouds, rng, workers):
    labels = rng.integers(6, size=1200)
    corrected = correct_batches(clouds(labels, TWO, 2, noise=0.2), TWO, rng, workers).points
    assert purity(corrected, TWO) < 0.6
    assert purity(corrected, labels) > 0.99


def test_a_batch_may_share_no_type_with_the_largest(clouds, rng, workers):
    """As in a time course, where each day overlaps with the next."""
    days = np.repeat([0, 1, 2], [500, 400, 300])
    effects = 0.7 * rng.normal(size=(3, 16)).astype(np.float32)
    points = clouds(3 * days + rng.integers(6, size=1200)) + effects[days]
    shifts = whole_shifts(points, batch_members(days), False, rng, workers)
    assert np.abs(shifts - (effects - effects[0])).max() < 1


def test_an_effect_that_samples_take_unevenly_is_damped(clouds, rng, workers):
    points = clouds(rng.integers(4, size=1200))
    points[:, 0] += TWO * rng.normal(8, 2, 1200)
    scales = np.diag(correct_batches(points, TWO, rng, workers).damping)
    assert scales[0] < 0.4
    assert scales[1:].min() > 0.9


@pytest.mark.parametrize("part", ["LINEAR", "LOCAL"])
def test_a_lone_cluster_takes_the_shift_of_those_like_it(workers, part):
    """The second batch is stretched, or one lineage of it is moved. It lacks the last cluster."""
    centres = np.array([-8.0, -4, 0, 4, 8] if part == "LINEAR" else [-8, -7.5, 8, 7.5, 0, 0.5])
    effect = centres / 8 if part == "LINEAR" else 1.0 * (np.abs(centres) < 1)
    means, sizes = (
        np.stack([centres, centres + effect])[..., None],
        np.full((2, len(centres)), 200.0),
    )
    means[1, -1], sizes[1, -1] = 99, 1e-9
    prior = field.prior_covariance(centres[:, None], sizes[0])
    shifts = field.centres_and_shifts(means, sizes, prior, True, workers)[1]
    assert not shifts[0].any()
    np.testing.assert_allclose(shifts[1, :, 0], effect, atol=0.1)


def test_a_continuum_that_batches_cover_unevenly_keeps_its_order(rng, workers):
    places = 40 * rng.beta(1 + TWO, 2 - TWO)
    points = rng.normal(size=(1200, 10)).astype(np.float32)
    points[:, 0] += places
    points[:, 1] += 12 * TWO
    corrected = correct_batches(points, TWO, rng, workers).points
    gaps = corrected[1::2].mean(axis=0) - corrected[::2].mean(axis=0)
    assert gaps[0] > 0.85 * (places[1::2].mean() - places[::2].mean())
    middle = np.abs(places - 20) < 5
    assert purity(corrected[middle], TWO[middle]) < 0.55


def test_crossed_columns_are_both_taken_out(clouds, rng, workers):
    labels, donors = rng.integers(4, size=1200), 2 + rng.integers(5, size=1200)
    points = (clouds(labels, donors, 2) + clouds(labels, TWO, 3)) / 2
    correction = correct_batches(points, np.column_stack([donors, TWO]), rng, workers)
    assert purity(correction.points, donors) < 0.25
    assert purity(correction.points, TWO) < 0.55
    assert purity(correction.points, labels) > 0.99
    assert correction.overlaps.min() > 0.9


def test_a_hundred_small_batches_mix(clouds, rng, workers):
    labels, batches = rng.integers(6, size=2800), np.arange(2800) // 28
    points = clouds(labels, batches, 1.5)
    correction = correct_batches(points, batches, rng, workers)
    assert purity(points, batches) > 0.2
    assert purity(correction.points, batches) < 0.02
    assert purity(correction.points, labels) > 0.99
    assert correction.overlaps[0] > 0.85


@pytest.mark.parametrize("types_per_batch", [1, 2, 5])
def test_batches_without_common_types_have_little_overlap(clouds, rng, workers, types_per_batch):
    labels = rng.integers(types_per_batch, size=1200) + types_per_batch * TWO
    assert correct_batches(clouds(labels), TWO, rng, workers).overlaps[0] < LEAST_OVERLAP


def test_batches_that_vary_along_other_axes_have_little_overlap(rng, workers):
    points = rng.normal(size=(1200, 10)).astype(np.float32)
    points[np.arange(1200), TWO] *= 4
    assert correct_batches(points, TWO, rng, workers).overlaps[0] < LEAST_OVERLAP


def test_batches_that_only_touch_have_little_overlap(rng):
    """A tenth of the samples lie in a common cluster, and the others in their batch's own."""
    points, centres = rng.normal(size=(1200, 2)), np.array([[0.0, 0], [99, 0], [0, 99]])
    points += centres[(1 + TWO) * (np.arange(1200) >= 120)]
    sizes = np.array([[60, 540, 0], [60, 0, 540]])
    clusters = Clusters(centres, np.zeros((2, 3, 2)), sizes, np.ones(3), np.eye(2), False)
    assert 0.15 < overlap(points, points, batch_members(TWO), clusters, rng) <= 0.25


@pytest.mark.parametrize(("is_anchored", "share"), [(False, 0.01), (True, 0.5)])
def test_a_reference_counts_as_half_of_the_shifts(is_anchored, share):
    shifts, sizes = np.array([[[0.0, 0]], [[2, 1]]]), np.array([[990.0], [10]])
    clusters = Clusters(np.zeros((1, 2)), shifts, sizes, np.ones(1), np.eye(2), is_anchored)
    expected = np.cov(shifts[:, 0].T, aweights=[1 - share, share], ddof=0)
    np.testing.assert_allclose(clusters.shift_covariance(), expected)


def test_empty_dimensions_change_nothing(clouds, workers):
    points = clouds(np.arange(1200) % 5, TWO, 1)
    narrow, wide = (
        correct_batches(np.pad(points, ((0, 0), (0, n))), TWO, np.random.default_rng(0), workers)
        for n in (0, 100)
    )
    assert np.allclose(wide.points[:, : points.shape[1]], narrow.points, atol=0.05)


@pytest.mark.parametrize("batches", [[7] * 6, range(6), [0, 0, 0, 0, 0, 9], [0, 1] * 3])
@pytest.mark.parametrize("scale", [0, 1e-6, 1e6])
def test_degenerate_input_stays_finite(rng, workers, batches, scale):
    points = (scale * rng.normal(size=(6, 3))).astype(np.float32)
    correction = correct_batches(points, np.array(batches), rng, workers)
    assert np.abs(correction.points).max() <= 2 * np.abs(points).max()
    assert 0 <= correction.overlaps[0] <= 1


def test_threads_change_no_byte(clouds):
    batches = np.minimum(np.arange(5000) % 40, 19)
    points, results = clouds(np.arange(5000) % 7, batches, 1), []
    for n_jobs in (1, 3):
        with Workers(n_jobs) as workers:
            correction = correct_batches(points, batches, np.random.default_rng(0), workers)
        results.append(correction.points.tobytes())
    assert results[0] == results[1]
