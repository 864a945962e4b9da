from dataclasses import replace

import numpy as np
import pytest
from helpers import as_reads, clustered, purity
from scipy import optimize, sparse, special, stats

from psne_sc._core.model import exponentials, regression
from psne_sc._core.model import features as genes
from psne_sc._core.model.fit import fit_model
from psne_sc._core.model.geometry import metric_root
from psne_sc._core.model.modality import Modality
from psne_sc._core.model.model import project
from psne_sc._core.model.noise import Noise
from psne_sc._core.model.survey import survey
from psne_sc._core.options import RateOptions
from psne_sc._input.sources import as_source


def fit(counts, workers, n_top_genes=2000):
    source = as_source(counts)
    found = survey(source, None, workers)
    options = RateOptions(n_top_genes, None, 0)
    model = fit_model(Modality(source, found), options, workers)
    return model, project(source, found.totals, model, workers)


def low_rank_rates(rank, rng, n=800, m=300):
    return np.exp(1 + 0.3 * rng.normal(size=(n, rank)) @ rng.normal(size=(rank, m)))


def test_survey_matches_numpy(workers):
    counts = np.random.default_rng(0).poisson(0.7, (2500, 30)).astype(float)
    counts[7, 3] = 0.5
    found = survey(as_source(counts), None, workers)
    totals = counts.sum(axis=1)
    np.testing.assert_array_equal(found.totals, totals)
    np.testing.assert_array_equal(found.gene_totals, counts.sum(axis=0))
    expected = special.xlogy(counts, counts / totals[:, None]).sum(axis=0)
    np.testing.assert_allclose(found.gene_log_terms, expected, rtol=1e-6)
    assert np.flatnonzero(found.fractional).tolist() == [7]
    assert found.n_nonzero == np.count_nonzero(counts)


def test_hashes_differ_exactly_when_rows_do(workers):
    counts = np.random.default_rng(0).integers(0, 4, (20_000, 7))
    hashes = survey(as_source(counts), None, workers).hashes
    both = np.column_stack([counts.astype(np.uint64), hashes])
    assert len(np.unique(counts, axis=0)) == len(np.unique(hashes)) == len(np.unique(both, axis=0))


@pytest.mark.parametrize("mean", [1e-4, 0.3, 4, 300])
def test_expected_deviance_matches_scipy(mean):
    y = np.arange(1000)
    expected = stats.poisson.pmf(y, mean) @ special.xlogy(y, y / mean)
    found = genes.expected_deviance(np.array([mean]), np.ones(10))
    np.testing.assert_allclose(found, 10 * expected, rtol=0.01)


def test_varying_genes_beat_abundant_flat_ones(workers):
    rng = np.random.default_rng(0)
    varying = rng.poisson(np.outer(np.arange(500) % 2, np.full(10, 2)))
    counts = np.hstack([rng.poisson(50, (500, 90)), varying])
    assert fit(counts, workers, 10)[0].genes.tolist() == list(range(90, 100))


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


@pytest.mark.parametrize("rank", [2, 12])
def test_rank_and_rates_are_recovered(rank, workers):
    rng = np.random.default_rng(0)
    truth = low_rank_rates(rank, rng)
    counts = rng.poisson(truth)
    model, factors = fit(counts, workers)
    assert rank + 3 <= factors.shape[1] <= 2 * rank + 4
    sizes = counts.sum(axis=1, keepdims=True) / model.typical_size
    fitted = sizes * np.exp(model.baseline + factors @ model.loadings.T)
    raw_error = np.abs(counts - truth).mean()
    assert np.abs(fitted - truth).mean() < 0.4 * raw_error


@pytest.mark.parametrize("overdispersion", [0.1, 1.0])
def test_overdispersion_is_estimated(overdispersion, workers):
    rng = np.random.default_rng(0)
    truth = 3 * low_rank_rates(3, rng)
    counts = rng.poisson(rng.gamma(1 / overdispersion, overdispersion * truth))
    assert fit(counts, workers)[0].noise.overdispersion == pytest.approx(overdispersion, rel=0.25)


def test_reads_are_told_from_molecules_and_their_outliers_are_bounded(workers, monkeypatch):
    cells = clustered(400, genes=300, depth=120, types=6)
    reads, labels = as_reads(cells.X), cells.obs["label"]
    assert not fit(cells.X, workers)[0].noise.is_amplified
    model, factors = fit(reads, workers)
    assert model.noise.is_amplified
    monkeypatch.setattr("psne_sc._core.model.modality._AMPLIFIED", 1e9)
    unbounded, its_factors = fit(reads, workers)
    found = purity(factors @ metric_root(model), labels)
    assert found > purity(its_factors @ metric_root(unbounded), labels) + 0.1


def test_factors_do_not_depend_on_the_other_samples(workers):
    counts = clustered(300).X
    model, factors = fit(counts, workers)
    for rows in ([130], [299, 5, 130], np.random.default_rng(0).permutation(300)):
        alone = project(as_source(counts[rows]), counts[rows].sum(axis=1).A1, model, workers)
        np.testing.assert_array_equal(alone, factors[rows])


def test_posterior_variances_are_the_inverse_of_the_fisher_information(workers):
    model, factors = fit(clustered(100).X, workers)
    model, sizes = replace(model, noise=Noise(0.3)), np.geomspace(0.01, 10, 100, dtype="f4")
    means = sizes[:, None] * np.exp(model.baseline + factors @ model.loadings.T)
    information = means / (1 + 0.3 * means) @ (model.loadings**2 + model.loading_variances)
    found = model.posterior_variances(factors, sizes, workers)
    np.testing.assert_allclose(found, 1 / (1 + information), rtol=0.1)


@pytest.mark.parametrize("depth", [200, 100_000])
def test_projection_stops_within_the_posteriors_deviation(depth, workers, monkeypatch):
    counts = clustered(300, types=8, depth=depth).X
    model, factors = fit(counts, workers)
    monkeypatch.setattr("psne_sc._core.model.model._TOLERANCE", -1)
    settled = project(as_source(counts), counts.sum(axis=1).A1, model, workers)
    assert np.quantile(((factors - settled) ** 2 * model.information).mean(axis=1), 0.9) < 0.1


@pytest.mark.parametrize(
    ("n", "depth", "fewest", "most"),
    [(3000, 60, 3500, 5000), (3000, 1500, 2000, 2000), (300, 60, 2000, 2000)],
)
def test_more_genes_are_taken_where_counts_are_spread_thin(n, depth, fewest, most, workers):
    rng = np.random.default_rng(0)
    entries = np.repeat(np.arange(n), depth), rng.integers(5000, size=n * depth)
    found = survey(as_source(sparse.csr_matrix((np.ones(n * depth), entries))), None, workers)
    assert fewest <= len(genes.select_genes(found, None)) <= most
    assert len(genes.select_genes(found, 2000)) == 2000
