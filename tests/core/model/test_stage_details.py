"""The survey, the choice of genes and the regression where depths and starts are uneven."""

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from psne_sc._core.model import features as genes
from psne_sc._core.model import regression
from psne_sc._core.model.noise import Noise
from psne_sc._core.model.survey import survey
from psne_sc._input.sources import as_source


def test_the_survey_uses_the_given_sizes(workers):
    rng = np.random.default_rng(0)
    counts, sizes = rng.poisson(2, (2500, 6)), rng.uniform(1, 9, 2500)
    expected = special.xlogy(counts, counts / sizes[:, None]).sum(axis=0)
    found = survey(as_source(counts), sizes, workers)
    np.testing.assert_allclose(found.gene_log_terms, expected, rtol=1e-4)


def test_the_survey_marks_what_cannot_be_a_count(workers):
    values = np.array([[1, 1e14, 1e16, np.inf, np.nan, -1]]).T
    assert survey(as_source(values), None, workers).invalid.tolist() == [False] * 2 + [True] * 4


def test_expected_deviance_at_uneven_depths_and_with_empty_samples():
    sizes, y = np.repeat([0, 0.01, 0.1, 1, 30], 40), np.arange(200)
    each = [stats.poisson.pmf(y, mean) @ special.xlogy(y, y / mean) for mean in sizes[40:]]
    assert genes.expected_deviance(np.ones(1), sizes)[0] == pytest.approx(sum(each), rel=0.01)


def test_genes_are_ranked_by_neither_abundance_nor_luck(workers):
    def chosen(*means):
        counts = np.random.default_rng(0).poisson(np.hstack(means))
        sizes = np.ones(len(counts))
        return genes.select_genes(survey(as_source(counts), sizes, workers), 10).tolist()

    marks = np.outer(np.arange(2000) % 10 == 0, np.ones(10))
    flat = np.ones((2000, 100))
    assert chosen(flat, 3 * marks) == list(range(100, 110))
    # With no signal anywhere, the well measured genes are the ones to keep.
    assert min(chosen(0.01 * flat, flat)) >= 100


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


@pytest.mark.parametrize("problem", [{"unsure": 0.1}, {"correlation": 1.0}], ids=str)
def test_regression_on_unsure_or_correlated_values(problem):
    counts, design = regression_problem(**problem)
    best = root_of_the_slope(counts, design)
    np.testing.assert_allclose(solved(counts, design, np.zeros(5), 16), best, atol=0.005)
    np.testing.assert_allclose(solved(counts, design, best, 1), best, atol=0.001)


def test_a_step_towards_a_huge_count_does_not_overshoot():
    ones = np.ones((1, 1), np.float32)
    design = regression.Design(ones, 0 * ones, 0 * ones[0], 0.001 * ones[0], Noise())
    assert solved(np.array([1000]), design, [0], 25)[0] == pytest.approx(np.log(1000), abs=0.01)
