import numpy as np
import pytest
from scipy import stats
from scipy.sparse import csr_matrix

from psne_sc._core.evidence import valleys
from psne_sc._core.evidence.pvalues import confirmed, p_values
from psne_sc._core.evidence.separation import Centres


@pytest.fixture
def blobs():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 50, 70])
    return rng.normal(size=(150, 4)) + 0.7 * np.eye(4)[groups], groups


def test_a_sample_is_left_out_of_its_own_centre(blobs, workers):
    points, groups = blobs
    expected = [
        [np.sum((x - points[(groups == g) & (np.arange(150) != i)].mean(0)) ** 2) for g in range(3)]
        for i, x in enumerate(points)
    ]
    centres = Centres(points, groups)
    np.testing.assert_allclose(centres.squares(slice(None)), expected, rtol=1e-4)
    np.testing.assert_array_equal(centres.nearest(workers), np.argmin(expected, axis=1))


def test_contrasts_are_the_more_cautious_of_two_t_tests(blobs, workers):
    centres = Centres(*blobs)
    along, groups = centres.squares(slice(None), [0, 2]) @ [1, -1], blobs[1]
    sides = along[groups == 2], along[groups == 0]
    student, welch = (stats.ttest_ind(*sides, equal_var=e).statistic for e in (True, False))
    deviations, z_scores = centres.contrasts(groups, workers)
    assert deviations[0, 2] == pytest.approx(student * np.sqrt(1 / 30 + 1 / 70))
    assert z_scores[2, 0] == pytest.approx(
        stats.norm.isf(stats.t.sf(min(student, welch), 29)), 0.02
    )


def test_the_valley_in_a_graph_is_its_weakest_cut():
    links = np.array([4.0, 8, 6, 1, 5, 5, 2])
    chain = csr_matrix(np.diag(links, 1) + np.diag(links, -1))
    rows = np.arange(8)
    assert valleys.in_graph(chain, rows[:, None] * 1.0, rows, rows >= 4) == pytest.approx(1 / 5)


@pytest.mark.parametrize("is_even", [False, True])
def test_noise_that_fills_a_gap_is_taken_out(is_even):
    rng, rows = np.random.default_rng(0), np.arange(2000)
    states = rng.uniform(-0.5, 1.5, 2000) if is_even else rows % 2
    halves = states[:, None] + 0.4 * rng.normal(size=(2, 2000, 1))
    is_second = halves.mean(axis=0)[:, 0] > 0.5
    centres = [Centres(half, is_second * 1) for half in halves]
    depth = valleys.in_density(centres, [0, 1], rows, is_second)
    assert depth > 0.5 if is_even else depth < 0.1


def test_p_values_take_the_weaker_of_two_tests_that_agree():
    z_scores = confirmed(np.array([5.0, -2, 4, 3]), np.array([3.0, -6, -4, np.nan]))
    plain, adjusted = p_values(z_scores)
    np.testing.assert_allclose(plain, 2 * stats.norm.sf([3, 2, 0, np.nan]))
    np.testing.assert_allclose(adjusted, plain * [3, 3 / 2, 1, 1])
