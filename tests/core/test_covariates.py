import numpy as np

from psne_sc._core import covariates


def test_a_region_is_a_weighted_least_squares_fit():
    rng = np.random.default_rng(0)
    points, values, weights = rng.normal(size=(3000, 4)), rng.random((3000, 2)), rng.random(3000)
    points += values @ rng.normal(size=(2, 4)) + 5
    _, slopes = covariates._regress(points, values, weights[:, None])
    design = np.column_stack([values, np.ones(3000)]) * np.sqrt(weights[:, None])
    expected = np.linalg.lstsq(design, points * np.sqrt(weights[:, None]))[0]
    np.testing.assert_allclose(slopes[0], expected[:2], atol=1e-3)


def test_each_type_loses_its_own_slope_and_keeps_its_place(workers):
    rng = np.random.default_rng(0)
    types, values = np.arange(3000) % 3, rng.random((3000, 1))
    clean = 20 * np.eye(3, 6)[types] + rng.normal(size=(3000, 6))
    slopes = 8 * rng.normal(size=6) + 2 * rng.normal(size=(3, 6))
    points = (clean + (values - 0.5) * slopes[types]).astype(np.float32)
    effects = covariates.fit_effects(points, values, rng, workers)
    found = effects.removed(points, values, workers)
    assert np.sqrt(np.mean((found - clean) ** 2)) < 0.5 and not effects.tells_types[0]
    np.testing.assert_allclose(effects.removed(points[7:8], values[7:8], workers), found[7:8], 1e-5)
