import numpy as np
import pytest

from psne_sc._core.graph.affinities import as_graph, sparse_affinities
from psne_sc._core.graph.neighbors import Neighbors
from psne_sc._core.graph.symmetry import symmetric


@pytest.mark.parametrize(("n", "k"), [(2, 1), (40, 39), (2500, 17)])
def test_the_sum_with_the_transpose_is_scipys(n, k, workers):
    rng = np.random.default_rng(0)
    steps = 1 + rng.random((n, min(n - 1, 40))).argsort(axis=1)[:, :k]
    rows = np.arange(n)[:, None]
    indices = ((rows + steps * (-1) ** rows) % n).astype(np.int32)
    weights = rng.uniform(0.1, 1, (n, k)).astype(np.float32)
    directed = as_graph(indices, weights)
    found, expected = symmetric(indices, weights, workers), directed + directed.T
    assert found.nnz == expected.nnz
    assert (found != expected).nnz == 0


def test_long_lists_get_the_same_affinities(workers, monkeypatch):
    divergences = np.random.default_rng(0).random((50, 50), np.float32) + np.eye(50, dtype="f4")
    nearest = divergences.argsort(axis=1)[:, :20].astype(np.int32)
    neighbors = Neighbors(nearest, np.sort(divergences)[:, :20].copy())
    scanned = sparse_affinities(neighbors, 10, workers).toarray()
    monkeypatch.setattr("psne_sc._core.graph.affinities.MOST_SCANNED", 0)
    np.testing.assert_allclose(sparse_affinities(neighbors, 10, workers).toarray(), scanned, 1e-5)
