import numpy as np
import pytest

from psne_sc._core import covariates, screening


def test_a_region_is_a_weighted_least_squares_fit_with_a_level_for_each_batch():
    rng = np.random.default_rng(0)
    points, values, weights = rng.normal(size=(3000, 4)), rng.random((3000, 2)), rng.random(3000)
    batches = np.arange(3000) % 3
    values += batches[:, None] / 3
    points += values @ rng.normal(size=(2, 4)) + 5 * batches[:, None]
    slopes = covariates._slopes(points, values, weights[:, None], batches)
    design = np.column_stack([values, np.eye(3)[batches]]) * np.sqrt(weights[:, None])
    expected = np.linalg.lstsq(design, points * np.sqrt(weights[:, None]))[0]
    np.testing.assert_allclose(slopes[0], expected[:2], atol=1e-3)


@pytest.mark.parametrize("batch_size", [2, 30, 600])
def test_noise_has_no_effect_however_small_the_batches(batch_size):
    rng, batches = np.random.default_rng(0), np.arange(600) // batch_size
    points = rng.normal(size=(600, 20)) + rng.normal(size=(300, 20))[batches]
    values = rng.normal(size=(600, 50)) + 3 * rng.normal(size=(300, 50))[batches]
    values[:, 0] += points[:, 0]
    values[:, 1] = batches
    has_effect = screening.screened(points, values, batches, np.arange(600) % 5)[1]
    assert np.flatnonzero(has_effect).tolist() == [0]


def test_each_type_loses_its_own_slope_and_keeps_its_place(workers):
    rng = np.random.default_rng(0)
    types, values = np.arange(3000) % 3, rng.random((3000, 1))
    clean = 20 * np.eye(3, 6)[types] + rng.normal(size=(3000, 6))
    slopes = 8 * rng.normal(size=6) + 2 * rng.normal(size=(3, 6))
    points = (clean + (values - 0.5) * slopes[types]).astype(np.float32)
    effects = covariates.fit_effects(points, values, 0 * types, np.ones(3000), rng, workers)
    found = effects.removed(points, values, workers)
    assert np.sqrt(np.mean((found - clean) ** 2)) < 0.5 and not effects.tells_types[0]
    np.testing.assert_allclose(effects.removed(points[7:8], values[7:8], workers), found[7:8], 1e-5)
