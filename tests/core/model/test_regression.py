"""The solver and its kernels, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from psne_sc._core.model import exponentials, regression
from psne_sc._core.model.noise import Noise


def regression_problem(correlation=0.0, unsure=0.0):
    rng = np.random.default_rng(0)
    values = 0.3 * rng.normal(size=(200, 5)) + correlation * rng.normal(size=(200, 1))
    counts = rng.poisson(np.exp(1 + values @ [1, -1, 0.5, 0, -0.5]))
    parts = values, np.full(values.shape, unsure), np.ones(200), np.ones(5)
    return counts, regression.Design(*(part.astype(np.float32) for part in parts), Noise())


def solved(counts, design, start, n_steps):
    matrix, start = sparse.csr_matrix(counts[None], dtype=np.float32), np.float32([start])
    return regression.solve_block(
        matrix, np.arange(1), np.zeros(1), start, design, n_steps
    ).coefficients[0]


def root_of_the_slope(counts, design):
    def slope(x):
        means = np.exp(design.offsets + design.values @ x)
        return (counts - means) @ design.values - (1 + means @ design.variances) * x

    return optimize.root(slope, np.zeros(5)).x


@pytest.mark.parametrize("is_amplified", [False, True])
@pytest.mark.parametrize("overdispersion", [0.003, 1.0])
def test_regression_finds_the_optimum_that_finite_differences_do(overdispersion, is_amplified):
    rng = np.random.default_rng(0)
    values = (0.4 * rng.normal(size=(150, 4))).astype(np.float32)
    offsets, row_offsets = rng.normal(size=150).astype(np.float32), np.float32([0, 1, -2])
    counts = rng.poisson(
        np.exp(row_offsets[:, None] + offsets + rng.normal(size=(3, 4)) @ values.T)
    )
    noise = Noise(overdispersion, is_amplified)
    design = regression.Design(values, 0 * values, offsets, np.ones(4, np.float32), noise)
    matrix, start = sparse.csr_matrix(counts, dtype=np.float32), np.zeros((3, 4), np.float32)
    solution = regression.solve_block(matrix, np.arange(3), row_offsets, start, design, 13)
    solved, variances = solution.coefficients, solution.variances

    for row in range(3):

        def means(x, row=row):
            return np.exp(row_offsets[row] + offsets + values @ x)

        def log_likelihoods(means, y=counts[row]):
            if not is_amplified:
                return stats.nbinom.logpmf(y, 1 / overdispersion, 1 / (1 + overdispersion * means))
            shape = y + 2 / overdispersion
            return stats.nbinom.logpmf(y, shape, shape / (shape + means)) / (
                overdispersion * shape / 2
            )

        def loss(x):
            return x @ x / 2 - log_likelihoods(means(x)).sum()

        best = optimize.minimize(loss, np.zeros(4), jac="3-point").x
        np.testing.assert_allclose(solved[row], best, atol=2e-3)
        weights = means(best) / (1 + overdispersion * means(best))
        if is_amplified:
            around = [log_likelihoods(means(best) * np.exp(step)) for step in (-0.01, 0, 0.01)]
            weights = -np.diff(around, 2, axis=0)[0] / 0.01**2
        np.testing.assert_allclose(variances[row], 1 / (weights @ values**2 + 1), rtol=0.01)


@pytest.mark.parametrize("problem", [{"unsure": 0.1}, {"correlation": 1.0}], ids=str)
def test_regression_on_unsure_or_correlated_values(problem):
    counts, design = regression_problem(**problem)
    best = root_of_the_slope(counts, design)
    np.testing.assert_allclose(solved(counts, design, np.zeros(5), 25), best, atol=0.005)
    np.testing.assert_allclose(solved(counts, design, best, 1), best, atol=0.001)


def test_a_step_towards_a_huge_count_does_not_overshoot():
    ones = np.ones((1, 1), np.float32)
    design = regression.Design(ones, 0 * ones, 0 * ones[0], 0.001 * ones[0], Noise())
    assert solved(np.array([1000]), design, [0], 25)[0] == pytest.approx(np.log(1000), abs=0.01)


def test_a_row_that_starts_from_zero_does_not_depend_on_the_others():
    rng = np.random.default_rng(0)
    values, offsets, start, row_offsets = (
        rng.standard_normal(shape, "f4") for shape in [(50, 3), 50, (2, 3), 2]
    )
    design, start[0] = regression.Design(values, values**2, offsets, np.ones(3), Noise()), 0
    together = design.log_means(start, row_offsets)
    expected = start @ values.T + offsets + row_offsets[:, None]
    np.testing.assert_allclose(together[:, :50], expected, atol=1e-5)
    np.testing.assert_array_equal(design.log_means(start[:1], row_offsets[:1]), together[:1])


def test_the_kernels_means_are_numpys():
    log_means = np.linspace(-100, 100, 5000, dtype=np.float32)[None]
    scores, means = np.empty_like(log_means), np.empty_like(log_means)
    Noise().derivatives(np.zeros_like(means), log_means, scores, means)
    bound = exponentials.LARGEST_LOG_MEAN
    np.testing.assert_allclose(means, np.exp(np.clip(log_means, -bound, bound)), rtol=5e-6)


@pytest.mark.parametrize("tempering", [0.25, 1])
def test_tempered_rates_are_numpys(tempering):
    rng = np.random.default_rng(0)
    log_rates, weights = 3 * rng.standard_normal((5, 77), "f4"), rng.random(77, "f4")
    rates, beyond = log_rates.copy(), np.empty(5, "f4")
    exponentials.tempered_rates(rates, np.float32(tempering), beyond, weights)
    expected = np.exp(np.minimum(log_rates, tempering * log_rates), dtype=float)
    np.testing.assert_allclose(rates, expected, rtol=2e-6)
    np.testing.assert_allclose(beyond, np.maximum(expected - 1, 0) @ weights, rtol=2e-6)
