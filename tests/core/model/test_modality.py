"""Sizes, sums and features stay in step, and what holds no information changes nothing."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from helpers import as_adata, clustered, recording
from scipy import sparse, stats

import psne_sc
from psne_sc._core.fitted import fit_rates
from psne_sc._core.model.copies import find_originals
from psne_sc._core.model.counts import Counts
from psne_sc._core.model.modality import Modality
from psne_sc._core.model.survey import survey
from psne_sc._core.model.wild import is_wild
from psne_sc._core.options import RateOptions
from psne_sc._core.runtime.threads import Workers
from psne_sc._input.sources import as_source, local


def read(counts, workers, sizes=None):
    source = as_source(counts)
    return Modality(source, survey(source, sizes, workers))


def test_features_are_ranked_with_the_sizes_that_smoothing_leaves():
    """The tuned units set the totals, so against those it is the others that seem to vary."""
    rng, adata = np.random.default_rng(0), recording(800)
    gain = np.exp(np.cos(adata.obs["angle"].to_numpy()))[:, None]
    counts = np.hstack([rng.poisson(8 * gain, (800, 20)), rng.poisson(0.8, (800, 40))])
    bins = as_adata(counts)
    bins.obs["time"] = adata.obs["time"].to_numpy()
    psne_sc.tl.psne(bins, smooth_over="time", n_top_genes=20, max_iter=1)
    assert bins.uns["psne"]["params"]["size_factors"] is False
    assert bins.uns["psne"]["rates"]["genes"].tolist() == list(range(20))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_survey_holds_no_sums_by_chunk(is_lazy, monkeypatch):
    monkeypatch.setattr(local, "_MOST_CHUNK_ROWS", 64)
    rng, (n_chunks, n_genes) = np.random.default_rng(0), (100, 50_000)
    counts = sparse.random(64 * n_chunks, n_genes, 1e-4, "csr", np.float32, rng)
    source = as_source(da.from_array(counts, (64, -1), asarray=False) if is_lazy else counts)
    with Workers(2) as workers:
        expected = survey(source, None, workers)
    with Workers(1) as workers:
        tracemalloc.start()
        found = survey(source, None, workers)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.3 * n_chunks * n_genes * 16
    np.testing.assert_array_equal(found.gene_log_terms, expected.gene_log_terms)
    np.testing.assert_allclose(found.gene_totals, counts.sum(axis=0).A1, rtol=1e-5)


def test_empty_genes_change_nothing(workers):
    counts = clustered(genes=300).X
    padded = sparse.hstack([sparse.csr_matrix((240, 30_000)), counts], format="csr")
    for n_top_genes in (None, 100):
        options = RateOptions(n_top_genes, None, 0)
        plain, wide = (
            fit_rates(Counts(read(matrix, workers)), options, workers)
            for matrix in (counts, padded)
        )
        np.testing.assert_array_equal(wide.factors, plain.factors)


def test_no_rates_make_a_sample_more_probable_than_its_bound(workers):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.01, 300, 50)[:, None], (50, 20))
    most = stats.poisson.logpmf(counts, counts).sum(axis=1)
    bounds = read(counts, workers).survey.log_p_bounds
    assert np.all((most <= bounds + 1e-4) & (bounds <= 0.9 * most))


@pytest.mark.parametrize(("genes", "mean"), [(1, 200), (2, 50), (5, 1), (20, 0.1), (3000, 0.001)])
def test_samples_that_are_equal_by_chance_are_no_copies(genes, mean, workers):
    found = read(np.random.default_rng(0).poisson(mean, (4000, genes)), workers).survey
    assert len(np.unique(found.hashes)) < 3900
    assert find_originals(found) is None


@pytest.mark.parametrize(
    ("repeated", "matters"), [([7], False), ([7] * 9, True), (range(20), True)], ids=str
)
def test_copies_are_traced_to_their_first_row_if_they_matter(repeated, matters, workers):
    rows = np.r_[:240, repeated]
    found = find_originals(read(clustered().X[rows], workers).survey)
    np.testing.assert_array_equal(found, rows if matters else None)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_resampled_file_has_the_fit_of_its_originals(is_lazy, monkeypatch):
    monkeypatch.setattr(local, "_MOST_CHUNK_ROWS", 64)  # Some chunks hold only copies.
    cells = clustered(300)
    cells.obs["batch"], cells.obs["size"] = np.arange(300) // 150, np.linspace(1, 2, 300)
    options = {"batch_key": "batch", "size_factors": "size", "n_top_genes": 60}
    rows = np.r_[:100, np.tile(np.arange(20), 12), 100:300]
    resampled = as_adata(cells.X[rows])
    resampled.obs[["batch", "size"]] = cells.obs[["batch", "size"]].to_numpy()[rows]
    if is_lazy:
        resampled.X = da.from_array(resampled.X.toarray(), (100, -1))
    psne_sc.pp.neighbors(cells, **options)
    with pytest.warns(UserWarning, match="240 of 540 samples are exact copies of 20.*'c100'"):
        psne_sc.pp.neighbors(resampled, **options)
    for key in ("neighbors_factors", "neighbors_factors_uncorrected"):
        np.testing.assert_array_equal(resampled.obsm[key], cells.obsm[key][rows])


def test_a_copy_gives_its_label_and_a_batch_of_copies_is_gone(workers):
    originals, batches = np.array([0, 0, 2]), np.array([[0], [1], [2]])
    counts = Counts(read(np.eye(3)[originals], workers), batches, np.array([-1, 1, 0]), originals)
    distinct, rows = counts.without_copies(workers)
    assert (distinct.batches.tolist(), distinct.labels.tolist()) == ([[0], [1]], [1, 0])
    assert rows.tolist() == [0, 0, 1]


def test_a_few_deep_samples_are_wild_and_a_population_is_not():
    totals = np.r_[np.full(5000, 100.0), np.full(3, 1e4), 0]
    assert np.flatnonzero(is_wild(totals, totals)).tolist() == [5000, 5001, 5002]
    assert np.flatnonzero(is_wild(np.full(5004, 9.0), np.r_[1e-3, np.ones(5003)])).tolist() == [0]
    totals[:60] = 1e4
    assert not is_wild(totals, totals).any()
