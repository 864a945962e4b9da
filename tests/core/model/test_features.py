"""The first pass over the counts, and the choice of genes."""

import numpy as np
import pytest
from scipy import sparse, special, stats

from psne_sc._core.model import features
from psne_sc._core.model.survey import survey
from psne_sc._input.sources import as_source


@pytest.mark.parametrize("has_sizes", [False, True])
def test_survey_matches_numpy(has_sizes, workers):
    rng = np.random.default_rng(0)
    counts, sizes = rng.poisson(0.7, (2500, 30)).astype(float), rng.uniform(1, 9, 2500)
    counts[7, 3] = 0.5
    found, totals = survey(as_source(counts), sizes if has_sizes else None, workers), counts.sum(1)
    np.testing.assert_array_equal(found.totals, totals)
    np.testing.assert_array_equal(found.gene_totals, counts.sum(axis=0))
    expected = special.xlogy(counts, counts / (sizes if has_sizes else totals)[:, None])
    np.testing.assert_allclose(found.gene_log_terms, expected.sum(axis=0), rtol=1e-6)
    assert np.flatnonzero(found.fractional).tolist() == [7]
    assert found.n_nonzero == np.count_nonzero(counts)
    assert found.mean_log_count == pytest.approx(np.log(counts[counts > 0]).mean(), rel=1e-4)


def test_the_surveys_logs_are_numpys_at_any_size(workers):
    values = np.geomspace(1e-30, 1e15, 3001, dtype=np.float32)
    found = survey(as_source(sparse.diags(values, format="csr")), np.ones(3001), workers)
    logs = np.log(values, dtype=float)
    np.testing.assert_allclose(found.gene_log_terms / values, logs, rtol=3e-7, atol=1e-7)
    bounds = -np.maximum(logs + np.log(2 * np.pi), 0) / 2
    np.testing.assert_allclose(found.log_p_bounds, bounds, rtol=1e-6, atol=1e-6)


def test_the_survey_marks_what_cannot_be_a_count(workers):
    values = np.array([[1, 1e14, 1e16, np.inf, np.nan, -1]]).T
    assert survey(as_source(values), None, workers).invalid.tolist() == [False] * 2 + [True] * 4


def test_hashes_differ_exactly_when_rows_do(workers):
    counts = np.random.default_rng(0).integers(0, 4, (20_000, 7))
    hashes = survey(as_source(counts), None, workers).hashes
    both = np.column_stack([counts.astype(np.uint64), hashes])
    assert len(np.unique(counts, axis=0)) == len(np.unique(hashes)) == len(np.unique(both, axis=0))


@pytest.mark.parametrize("sizes", [[1e-4], [0.3], [4], [300], [0, 0.01, 0.1, 1, 30]], ids=str)
def test_expected_deviance_matches_scipy(sizes):
    y = np.arange(1000)
    each = [stats.poisson.pmf(y, 2 * s) @ special.xlogy(y, y / (2 * s)) for s in sizes if s]
    found = features.expected_deviance(np.array([2.0]), np.repeat(sizes, 10))
    np.testing.assert_allclose(found, 10 * sum(each), rtol=0.01)


def test_genes_are_ranked_by_neither_abundance_nor_luck(workers):
    def chosen(*means):
        counts = np.random.default_rng(0).poisson(np.hstack(means))
        sizes = np.ones(len(counts))
        return features.select_genes(survey(as_source(counts), sizes, workers), 10).tolist()

    markers = np.outer(np.arange(2000) % 50 == 0, np.full(10, 5))
    assert chosen(np.ones((2000, 100)), markers) == list(range(100, 110))
    # With no signal anywhere, the well measured genes are the ones to keep.
    assert chosen(np.full((2000, 300), 0.1), np.full((2000, 10), 0.7)) == list(range(300, 310))


@pytest.mark.parametrize(
    ("n", "depth", "fewest", "most"),
    [(3000, 60, 3500, 5000), (3000, 1500, 2000, 2000), (300, 60, 2000, 2000)],
)
def test_more_genes_are_taken_where_counts_are_spread_thin(n, depth, fewest, most, workers):
    rng = np.random.default_rng(0)
    entries = np.repeat(np.arange(n), depth), rng.integers(5000, size=n * depth)
    found = survey(as_source(sparse.csr_matrix((np.ones(n * depth), entries))), None, workers)
    assert fewest <= len(features.select_genes(found, None)) <= most
    assert len(features.select_genes(found, 2000)) == 2000
