import numpy as np
import pytest
from helpers import clustered

import psne_sc
from psne_sc._core.genes.rates import neighbor_weights
from psne_sc._core.graph import search
from psne_sc._results import contents


@pytest.mark.parametrize("most_exact", [1000, 10])
def test_weights_fall_on_a_sample_and_its_nearest(workers, monkeypatch, most_exact):
    adata = clustered()
    psne_sc.tl.psne(adata, max_iter=1)
    divergence = contents.unpack_rates(adata, "psne").divergence(workers)
    monkeypatch.setattr(search, "MOST_EXACT_SEARCH", most_exact)  # The other search reorders.
    weights = neighbor_weights(divergence, workers).toarray()
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(weights.diagonal(), weights.max(axis=1))
    between = divergence.block(slice(0, 240), slice(0, 240))
    np.fill_diagonal(between, np.inf)
    np.fill_diagonal(weights, 0)
    assert np.mean(weights[np.arange(240), between.argmin(axis=1)] > 1 / 30) > 0.95
    labels = adata.obs["label"].cat.codes.to_numpy()
    assert weights[labels[:, None] != labels].max() < 1e-3
