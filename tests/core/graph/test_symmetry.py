import numpy as np
import pytest

from psne_sc._core.graph.symmetry import as_graph, symmetric


@pytest.mark.parametrize(("n", "k"), [(2, 1), (40, 39), (2500, 17), (400, 150), (400, 151)])
def test_the_sum_with_the_transpose_is_scipys(n, k, workers):
    rng = np.random.default_rng(0)
    steps = 1 + rng.random((n, min(n - 1, 200))).argsort(axis=1)[:, :k]
    rows = np.arange(n)[:, None]
    indices = ((rows + steps * (-1) ** rows) % n).astype(np.int32)
    weights = rng.uniform(0.1, 1, (n, k)).astype(np.float32)
    directed = as_graph(indices, weights)
    found, expected = symmetric(indices, weights, workers), directed + directed.T
    assert found.nnz == expected.nnz
    assert (found != expected).nnz == 0
