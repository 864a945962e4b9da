"""New samples come to the reference, and those of a new type stand out."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from psne_sc._core.transfer.novelty import (
    N_NEIGHBORS,
    NOVEL,
    calibrating_rows,
    many_look_new,
    misfits,
    novelty,
)
from psne_sc._core.transfer.query import align_query

KNOWN = np.arange(1000) % 5


def novelties(points, reference, workers, noise=1.0):
    search, rows = NearestNeighbors(n_neighbors=30).fit(reference), calibrating_rows(len(reference))
    own = misfits(reference[rows], search.kneighbors()[1][rows], reference, workers)
    new = misfits(points, search.kneighbors(points)[1], reference, workers)
    return novelty(new, np.full(len(new), noise), own)


def errors(points, labels, clouds):
    """The largest distance of a type's mean from its true centre."""
    residuals = points - clouds(labels, noise=0)
    return max(np.linalg.norm(residuals[labels == t].mean(axis=0)) for t in np.unique(labels))


@pytest.mark.parametrize("n_new", [150, 3000])
def test_a_query_of_any_size_loses_its_effect(clouds, rng, workers, n_new):
    labels = np.arange(n_new) % 5
    reference, points = clouds(np.tile(KNOWN, 3)), clouds(labels, 0, 2)
    before = reference.copy()
    alignment = align_query(points, reference, None, rng, workers)
    assert errors(alignment.points, labels, clouds) < errors(points, labels, clouds) / 3
    assert alignment.trust.min() == 1
    assert np.array_equal(reference, before)


def test_a_query_without_an_effect_stays_where_it_is(clouds, rng, workers):
    points = clouds(KNOWN)
    moves = align_query(points, clouds(KNOWN), None, rng, workers).points - points
    assert np.sqrt(np.mean(moves**2)) < 0.05


def test_each_combination_of_columns_is_aligned_by_itself(clouds, rng, workers):
    columns = rng.integers(2, size=(1000, 2))
    batches = columns @ [1, 2]
    points = clouds(KNOWN, batches, 2)
    aligned = align_query(points, clouds(KNOWN), columns, rng, workers).points
    for rows in batches == np.arange(4)[:, None]:
        before, after = (errors(p[rows], KNOWN[rows], clouds) for p in (points, aligned))
        assert after < before / 2


@pytest.mark.parametrize(("label", "n_new"), [(2, 300), (7, 300), (2, 1)])
def test_a_query_of_one_type_is_left_alone(clouds, rng, workers, label, n_new):
    points = clouds(np.full(n_new, label), 0, 1)
    alignment = align_query(points, clouds(KNOWN), None, rng, workers)
    assert np.array_equal(alignment.points, points)
    assert not alignment.trust.any()


@pytest.mark.parametrize("share", [0.15, 0.4])
def test_alignment_does_not_hide_a_missing_type(clouds, rng, workers, share):
    is_missing = rng.random(1000) < share
    reference, points = clouds(KNOWN), clouds(np.where(is_missing, 7, KNOWN), 0, 1)
    scores = novelties(
        align_query(points, reference, None, rng, workers).points, reference, workers
    )
    assert (novelties(points, reference, workers)[~is_missing] > NOVEL).mean() > 0.4
    assert (scores[~is_missing] > NOVEL).mean() < 0.1
    assert roc_auc_score(is_missing, scores) > 0.99
    assert many_look_new(scores)


def test_misfit_is_the_distance_from_the_neighbours_mean(rng, workers):
    points, reference = rng.normal(size=(600, 4)), rng.normal(size=(50, 4))
    neighbors = rng.integers(50, size=(600, 30))
    means = np.array([reference[near[:N_NEIGHBORS]].mean(axis=0) for near in neighbors])
    expected = np.linalg.norm(points - means, axis=1) ** 2
    assert np.allclose(misfits(points, neighbors, reference, workers), expected)


def test_novelty_is_the_share_that_fits_better():
    scores = novelty(np.array([0.5, 2, 2.5, 9]), np.ones(4), np.array([3.0, 1, 2, 4]))
    assert scores.tolist() == [0, 0.25, 0.5, 1]


def test_known_samples_have_even_novelties(clouds, workers):
    scores = novelties(clouds(KNOWN), clouds(KNOWN), workers)
    assert np.allclose(np.quantile(scores, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.05)
    assert not many_look_new(scores)
    assert not many_look_new(np.array([0.99, 0.2, 0.5, 0.7]))  # One among few is not many.


def test_noise_from_low_depth_is_excused(clouds, workers):
    # Twice the noise, where noise was 40% of a type's spread.
    points, reference = clouds(KNOWN, noise=1.4**0.5), clouds(KNOWN)
    assert (novelties(points, reference, workers) > NOVEL).mean() > 0.2
    assert (novelties(points, reference, workers, noise=2) > NOVEL).mean() < 0.08
