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
    return design.solve(matrix, np.zeros(1), start, n_steps)[0][0]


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
    solved = design.solve(matrix, row_offsets, start, 13)[0]
    variances = design.solve(matrix, row_offsets, solved, 0)[1]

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
    # The penalty for unsure values is that at the start, so a second run corrects it.
    near = solved(counts, design, np.zeros(5), 12)
    np.testing.assert_allclose(
        solved(counts, design, solved(counts, design, near, 4), 4), best, atol=0.005
    )
    np.testing.assert_allclose(solved(counts, design, best, 1), best, atol=0.001)


def test_a_step_towards_a_huge_count_does_not_overshoot():
    ones = np.ones((1, 1), np.float32)
    design = regression.Design(ones, 0 * ones, 0 * ones[0], 0.001 * ones[0], Noise())
    assert solved(np.array([1000]), design, [0], 25)[0] == pytest.approx(np.log(1000), abs=0.01)


def many_rows(seed):
    rng = np.random.default_rng(seed)
    values, offsets = 0.3 * rng.standard_normal((300, 6), "f4"), rng.standard_normal(300, "f4")
    row_offsets = rng.uniform(-3, 2, 70)
    log_means = row_offsets[:, None] + offsets + rng.normal(size=(70, 6)) @ values.T
    counts = sparse.csr_matrix(rng.poisson(np.exp(log_means)), dtype=np.float32)
    return counts, row_offsets, regression.Design(values, 0 * values, offsets, np.ones(6), Noise())


def test_no_row_depends_on_the_others_or_on_when_they_stop():
    counts, row_offsets, design = many_rows(0)
    start = np.outer(np.arange(70) % 3, np.full(6, 0.1))
    together = design.solve(counts, row_offsets, start, 20, 0.01)
    for row in range(70):
        alone = design.solve(counts[row], row_offsets[[row]], start[[row]], 20, 0.01)
        np.testing.assert_array_equal(np.array(alone)[:, 0], np.array(together)[:, row])


@pytest.mark.parametrize("seed", range(3))
def test_rows_stop_well_within_their_posterior(seed):
    counts, row_offsets, design = many_rows(seed)
    best = design.solve(counts, row_offsets, np.zeros((70, 6)), 30)[0]
    deviations = np.sqrt(design.solve(counts, row_offsets, best, 0)[1])
    errors = (design.solve(counts, row_offsets, 0 * best, 30, 0.2 * 6)[0] - best) / deviations
    assert 1e-3 < np.sqrt(np.mean(errors**2)) < 0.25


def test_counts_of_another_shape_are_refused_before_the_kernel_reads_them():
    counts, row_offsets, design = many_rows(0)
    with pytest.raises(ValueError, match="Cannot regress"):
        design.solve(counts[:, :-1], row_offsets, np.zeros((70, 6)), 1)


def test_the_kernels_exponential_is_numpys():
    log_means = np.linspace(-100, 100, 5000, dtype=np.float32)[None]
    means, bound = log_means.copy(), exponentials.LARGEST_LOG_MEAN
    exponentials.tempered_rates(means, np.float32(1), np.empty(1, "f4"), np.zeros(5000, "f4"))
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
