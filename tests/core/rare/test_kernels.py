"""The search for rare types, piece by piece against NumPy."""

import numpy as np
from scipy import sparse, stats

from psne_sc._core import tallies
from psne_sc._core.arrays import Samples
from psne_sc._core.rare import outliers, profiles
from psne_sc._input.sources import as_source


def samples_of(counts, sizes):
    return Samples(as_source(counts), counts.sum(axis=1), sizes)


def test_outliers_are_the_largest_excesses(workers):
    rng = np.random.default_rng(0)
    rates, sizes = rng.gamma(1, size=(3, 900)).astype(np.float32), rng.uniform(0.2, 3, 90)
    clusters = (np.arange(90) % 4 - 1).astype(np.int32)
    means = sizes[:, None] * rates[clusters]
    counts = rng.poisson(means * rng.gamma(1, size=means.shape))
    background = outliers.Background(clusters, rates, 0.1)
    found = outliers.find_outliers(samples_of(counts, sizes), background, workers).toarray()
    excess = (np.sqrt(counts) - np.sqrt(means)) / np.sqrt(1 + 0.1 * means) * (counts > 1)
    least = np.sort(excess)[:, -outliers.MOST_PER_SAMPLE, None]
    expected = (excess > outliers.EXCESS) & (excess >= least) & (clusters[:, None] >= 0)
    assert expected.sum(axis=1).max() == outliers.MOST_PER_SAMPLE
    np.testing.assert_array_equal(found, expected)


def test_the_log_likelihood_ratio_is_poissons_for_an_excess():
    observed = np.array([0, 2, 3, 40])
    expected = stats.poisson.logpmf(observed, observed) - stats.poisson.logpmf(observed, 2.5)
    found = outliers.log_likelihood_ratio(observed, np.full(4, 2.5))
    np.testing.assert_allclose(found, expected * (observed > 2.5))


def test_cores_are_the_samples_that_share_genes(workers):
    rng = np.random.default_rng(0)
    marks = rng.random((5000, 600)) < 0.01
    assert not outliers.candidate_cores(sparse.csr_matrix(marks, dtype=np.int8), workers)
    marks[100:140, 40:56] |= rng.random((40, 16)) < 0.7
    (core,) = outliers.candidate_cores(sparse.csr_matrix(marks, dtype=np.int8), workers)
    assert len(core) >= 36
    assert set(core) <= set(range(100, 140))


def test_scores_are_log_likelihood_ratios_near_the_type(workers):
    rng = np.random.default_rng(0)
    genes, usual = np.array([[1, 4, 7], [4, 2, 9]]), rng.uniform(0.2, 0.5, (2, 3))
    rates = usual * [[8, 5, 1], [4, 6, 9]]
    centres, codes = np.array([[0.0], [1]]), np.eye(2)
    types = profiles.RareTypes(genes, rates, usual, np.array([-3, -4]), centres, np.ones(2), codes)
    counts, sizes = rng.poisson(2, (200, 10)), rng.uniform(0.5, 2, 200)
    factors = np.float32(np.arange(200)[:, None] >= 150) * 9
    scores = profiles.marker_scores(samples_of(counts, sizes), factors, np.eye(1), types, workers)
    capped = np.minimum(counts[:, genes], 2 * sizes[:, None, None] * rates + 1)
    ratios = (capped * np.log(rates / usual) - sizes[:, None, None] * (rates - usual)).sum(axis=2)
    odds = profiles.member_log_odds(scores, sizes, types).tocoo()
    np.testing.assert_allclose(odds.data, (ratios + types.log_odds)[odds.coords], atol=1e-4)
    assert scores[:150].toarray()[ratios[:150] > 0].all()
    assert not scores[150:].nnz


def test_tallies_match_numpy():
    dense = np.random.default_rng(0).poisson(0.5, (50, 30)).astype(np.float32)
    counts, rows = sparse.csr_matrix(dense), np.array([49, 3, 7, 3])
    genes = np.array([29, -1, 0, 11, -1])
    np.testing.assert_array_equal(tallies.gene_totals(counts, rows), dense[rows].sum(axis=0))
    expected = dense[np.ix_(rows, genes)] * (genes >= 0)
    np.testing.assert_array_equal(tallies.submatrix(counts, rows, genes), expected)
