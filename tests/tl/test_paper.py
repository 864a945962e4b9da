"""`flavor="paper"` against the authors' package."""

import numpy as np
import psne as authors
import pytest
from helpers import embed
from scipy import stats

import psne_sc

SETTINGS = {
    "sharpness": ({"sharpness": 2.0}, {"weight_exp": 2.0}),
    "perplexity": ({"perplexity": 30}, {"s_mode": "perplexity", "perplexity": 30.0}),
    "group lasso": ({"group_lasso": 1e-3}, {"gamma": 1e-3}),
}


def both(counts, n_components, steps, ours, theirs):
    oracle = authors.PSNE(n_components, eta=100.0, max_iter=steps, verbose=False, **theirs)
    oracle.fit(counts.T.astype(float))
    start = stats.t.rvs(3, size=(n_components, len(counts)), random_state=42).T
    model = psne_sc.PSNE(
        flavor="paper", n_components=n_components, max_iter=steps, init_pos=start, **ours
    )
    return model.fit(counts), oracle, start


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("n_components", [2, 3, 5])
@pytest.mark.parametrize("data", [psne_sc.datasets.angular, psne_sc.datasets.sparse_sequential])
def test_follows_the_authors_for_15_steps(data, n_components, setting):
    model, oracle, start = both(data().X, n_components, 15, *SETTINGS[setting])
    expected = oracle.embedding_.T
    assert np.linalg.norm(model.embedding_ - expected) < 1e-3 * np.linalg.norm(expected - start)
    np.testing.assert_allclose(model.cost_history_, oracle.hellinger_history_, rtol=1e-4)


def test_ends_at_the_authors_cost():
    model, oracle, _ = both(psne_sc.datasets.angular().X, 2, 500, {}, {})
    assert model.cost_history_[-1] == pytest.approx(oracle.hellinger_history_[-1], rel=0.03)


def test_averages_over_all_genes_as_published():
    counts = psne_sc.datasets.angular().X
    padded = np.hstack([counts, 0 * counts])
    expected = embed(counts, flavor="paper", max_iter=15)
    np.testing.assert_allclose(embed(padded, flavor="paper", sharpness=2, max_iter=15), expected)
