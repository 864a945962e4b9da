"""The rank, the fit and the projection, on counts whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import as_reads, clustered, purity

from psne_sc._core.model.fit import fit_model
from psne_sc._core.model.geometry import metric_root
from psne_sc._core.model.modality import Modality
from psne_sc._core.model.model import project
from psne_sc._core.model.noise import Noise
from psne_sc._core.model.rank import _values_of_noise, leading_directions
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


@pytest.mark.parametrize("rank", [2, 12])
def test_rank_and_rates_are_recovered(rank, workers):
    rng = np.random.default_rng(0)
    truth = low_rank_rates(rank, rng)
    counts = rng.poisson(truth)
    model, factors = fit(counts, workers)
    assert rank + 3 <= factors.shape[1] <= 2 * rank + 5
    sizes = counts.sum(axis=1, keepdims=True) / model.typical_size
    fitted = sizes * np.exp(model.baseline + factors @ model.loadings.T)
    raw_error = np.abs(counts - truth).mean()
    assert np.abs(fitted - truth).mean() < 0.4 * raw_error


def test_genes_of_unequal_noise_add_no_factors(workers):
    rng = np.random.default_rng(0)
    dispersions = np.geomspace(0.01, 0.3, 200)
    means = rng.gamma(1 / dispersions, 20 * dispersions, (500, 200))
    assert fit(rng.poisson(means), workers)[1].shape[1] <= 6


def types_of(rng, n_types, n, genes, depth, change, overdispersion=1e-4):
    labels = rng.integers(n_types, size=n)
    rates = np.exp(rng.normal(size=genes) + change * rng.normal(size=(n_types, genes)))
    means = (depth * rates / rates.sum(axis=1, keepdims=True))[labels]
    return rng.poisson(rng.gamma(1 / overdispersion, overdispersion * means)), labels


def test_strong_factors_of_a_panel_do_not_hide_the_weaker_ones(workers):
    counts = types_of(np.random.default_rng(0), 40, 2000, 30, 300, 0.7)[0]
    assert fit(counts, workers)[1].shape[1] >= 25


@pytest.mark.parametrize(("genes", "depth", "overdispersion"), [(25, 5, 1e-4), (60, 300, 0.5)])
def test_a_panel_of_noise_gets_few_factors(genes, depth, overdispersion, workers):
    counts = types_of(np.random.default_rng(0), 1, 2000, genes, depth, 0, overdispersion)[0]
    assert fit(counts, workers)[1].shape[1] <= 9


def test_hundreds_of_types_get_many_factors_though_none_stands_out(workers):
    counts, labels = types_of(np.random.default_rng(0), 600, 3000, 600, 1000, 0.33)
    model, factors = fit(counts, workers)
    assert factors.shape[1] >= 30
    assert purity(factors @ metric_root(model), labels, 2) > 0.25  # By chance, 0.002.


@pytest.mark.parametrize("shape", [(900, 300), (200, 1000)])
def test_the_values_of_noise_are_those_found_in_a_gaussian_matrix(shape):
    rng = np.random.default_rng(0)
    noise, start = rng.normal(size=shape), rng.normal(size=(shape[1], 60))
    found = leading_directions(noise.dot, noise.T.dot, start)[1]
    np.testing.assert_allclose(_values_of_noise(shape, 60, rng), found, rtol=0.025)


def test_factors_are_standard_and_those_without_signal_shrink(workers):
    rng = np.random.default_rng(0)
    model, factors = fit(rng.poisson(low_rank_rates(2, rng, 400, 200)), workers)
    np.testing.assert_allclose(np.cov(factors[:, :2].T), np.eye(2), atol=0.1)
    weighted = model.loadings.T * model.noise.information(model.mean_rates)
    np.testing.assert_allclose(weighted @ model.loadings, np.diag(model.information), atol=0.01)
    assert model.information[1] > 20
    assert model.information[-1] < 1.3


def test_a_plain_population_keeps_several_factors_of_like_weight(workers):
    """With one left, it would be drawn as a string."""
    information = fit(clustered(400, genes=300, types=1).X, workers)[0].information
    assert 0.2 < 0.6 * information[0] < information[2] < 1.5


def test_shallow_samples_spread_as_far_as_deep_ones(workers):
    is_deep = np.arange(600) % 2 == 1
    factors = fit(clustered(600, types=1, depth=np.where(is_deep, 900, 100)).X, workers)[1]
    assert factors[~is_deep].std() == pytest.approx(factors[is_deep].std(), rel=0.35)


def test_wild_and_all_but_empty_samples_do_not_enter_the_fit(workers):
    counts, odd = clustered().X.toarray(), np.zeros((31, 120))
    odd[0, 0], odd[1:, 1] = 1e6, 2
    alone, beside = (fit(rows, workers)[0] for rows in (counts, np.vstack([counts, odd])))
    np.testing.assert_array_equal(beside.loadings, alone.loadings)


def test_values_far_below_one_are_scaled_to_counts(workers):
    cells = clustered()
    model, factors = fit(cells.X / 1000, workers)
    assert model.information[1] > 5
    np.testing.assert_allclose(factors[:, :2].std(axis=0), 1, atol=0.2)
    assert purity(factors @ metric_root(model), cells.obs["label"]) > 0.99


@pytest.mark.parametrize("overdispersion", [0.1, 1.0])
def test_overdispersion_is_estimated(overdispersion, workers):
    rng = np.random.default_rng(0)
    truth = 3 * low_rank_rates(3, rng)
    counts = rng.poisson(rng.gamma(1 / overdispersion, overdispersion * truth))
    assert fit(counts, workers)[0].noise.overdispersion == pytest.approx(overdispersion, rel=0.25)


def test_bursts_of_rare_genes_do_not_set_the_overdispersion(workers):
    rng, is_abundant = np.random.default_rng(0), np.arange(300) < 60
    truth = low_rank_rates(3, rng) * np.where(is_abundant, 4, 0.05)
    dispersions = np.where(is_abundant, 0.1, 4)
    counts = rng.poisson(rng.gamma(1 / dispersions, dispersions * truth))
    assert fit(counts, workers)[0].noise.overdispersion == pytest.approx(0.1, rel=0.25)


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
