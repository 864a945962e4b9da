import numpy as np
import pytest
from helpers import clustered, sheet
from scipy import sparse, special, stats

from psne_sc import PSNE
from psne_sc._core.graph import affinities
from psne_sc._core.graph.divergence import CountDivergence, RateDivergence
from psne_sc._core.graph.inverted_file import InvertedFile
from psne_sc._core.graph.neighbors import exact_neighbors


def fitted_rates(counts):
    return PSNE(max_iter=1).fit(counts)._reference.parts[""].rates


def count_divergences(counts, epsilon):
    a, b = counts[:, None], counts[None]
    return (a * np.log((a + epsilon) / (b + epsilon)) + b - a).sum(axis=2)


@pytest.mark.parametrize("epsilon", [0.01, 1.0])
def test_count_divergence_is_the_papers(epsilon):
    counts = np.random.default_rng(0).poisson(0.8, (40, 25)).astype(np.float32)
    matrix = sparse.csr_matrix(counts)
    found = CountDivergence(matrix, matrix, epsilon).block(slice(3, 30), slice(5, 40))
    np.testing.assert_allclose(found, count_divergences(counts, epsilon)[3:30, 5:], atol=1e-3)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (33, 32), (129, 2), (2100, 61)])
def test_running_top_k_matches_a_sort(n, k, workers):
    queries, keys = np.random.default_rng(0).normal(size=(2, n, 5)).astype(np.float32)
    found = exact_neighbors(RateDivergence(queries, keys), k, workers, np.arange(n))
    full = queries @ keys.T
    np.fill_diagonal(full, np.inf)
    np.testing.assert_allclose(found.divergences, np.sort(full)[:, :k], atol=1e-5)
    np.testing.assert_allclose(
        np.take_along_axis(full, found.indices, 1), found.divergences, 0, 1e-5
    )


@pytest.mark.filterwarnings("ignore:.*copies")
@pytest.mark.parametrize("kind", ["types", "sheet", "duplicates"])
def test_approximate_search_finds_the_affinity_mass(kind, workers):
    counts = sheet(5000)[0] if kind == "sheet" else clustered(5000, types=20).X.toarray()
    if kind == "duplicates":
        counts[:3000] = counts[0]
    divergence = fitted_rates(counts).divergence(workers)
    everyone = np.arange(5000)
    index = InvertedFile(divergence, 60, np.random.default_rng(0), workers)
    found = index.search(divergence.queries, workers, everyone)
    truth = exact_neighbors(divergence, 60, workers, everyone).divergences
    mass = affinities.conditional_affinities(truth, 30, workers)
    is_found = np.abs(truth[:, :, None] - found.divergences[:, None]).min(axis=2) < 1e-6
    assert (mass * is_found).sum(axis=1).mean() > 0.95
    assert all(len({row, *near}) == 61 for row, near in enumerate(found.indices))
    again = divergence.pairs(everyone, found.indices)
    np.testing.assert_allclose(again, found.divergences, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_affinities_are_a_softmax_of_the_asked_perplexity(scale, workers):
    divergences = np.random.default_rng(0).gamma(2, scale, (50, 60)).astype(np.float32)
    weights = affinities.conditional_affinities(divergences, 20, workers)
    np.testing.assert_allclose(np.exp(stats.entropy(weights, axis=1)), 20, rtol=2e-3)
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    assert np.corrcoef(np.log(weights[0]), divergences[0])[0, 1] == pytest.approx(-1)


def test_sparse_affinities_are_a_symmetric_distribution(workers):
    divergence = fitted_rates(clustered().X).divergence(workers)
    neighbors = exact_neighbors(divergence, 40, workers, np.arange(240))
    joint = affinities.sparse_affinities(neighbors, 20, workers).toarray()
    np.testing.assert_allclose(joint, joint.T, rtol=1e-6)
    assert joint.sum(axis=1).std() < 0.1 / 240  # No sample is a hub.
    assert joint.sum() == pytest.approx(1)
    assert not joint.diagonal().any()


def test_dense_affinities_survive_divergences_that_would_underflow(workers):
    counts = np.random.default_rng(0).poisson(300, (70, 40)).astype(float)
    matrix = sparse.csr_matrix(counts)
    divergence = CountDivergence(matrix, matrix, 0.01, np.float64)
    found = affinities.dense_affinities(divergence, sharpness=50, perplexity=None, workers=workers)
    exponents = -50 * count_divergences(counts, 0.01)
    np.fill_diagonal(exponents, -np.inf)
    conditional = special.softmax(exponents, axis=1)
    np.testing.assert_allclose(found, (conditional + conditional.T) / 140, atol=1e-8)


def test_connectivities_are_umaps(workers):
    distances = np.sort(np.random.default_rng(0).gamma(3, size=(20, 7)).astype(np.float32))
    # A ring that points one way, so that no pair is joined twice.
    indices = (np.arange(20)[:, None] + np.arange(1, 8)) % 20
    graph = affinities.fuzzy_connectivities(indices, distances, workers).toarray()
    weights = np.take_along_axis(graph, indices, axis=1)
    np.testing.assert_array_equal(graph, graph.T)
    np.testing.assert_allclose(weights[:, 0], 1)
    np.testing.assert_allclose(weights.sum(axis=1), np.log2(8), rtol=1e-3)
