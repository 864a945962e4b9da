"""Which samples are drawn, how far, and around what."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import clustered

from psne_sc._core.fitted import fit_rates
from psne_sc._core.model.counts import Counts, pooled
from psne_sc._core.model.modality import Modality
from psne_sc._core.model.survey import survey
from psne_sc._core.model.windows import Places
from psne_sc._core.options import RateOptions
from psne_sc._core.posterior import Posterior
from psne_sc._input.sources import as_source


def posterior_of(matrix, workers, width=0):
    source, n = as_source(matrix), matrix.shape[0]
    counts = Counts(Modality(source, survey(source, None, workers)))
    counts = pooled(counts, Places(np.arange(1.0 * n)[:, None], np.zeros(n, int)), width, workers)
    rates = fit_rates(counts, RateOptions(None, 4, 0), workers)
    return Posterior.of(counts, rates, np.random.default_rng(0))


def test_only_shallow_or_pooled_samples_are_drawn(workers):
    counts = clustered(depth=40).X
    is_shallow, plain = counts.sum(axis=1).A1 < 40, posterior_of(counts, workers)
    drawn = plain.drawn_factors(1, np.random.default_rng(0), workers)
    np.testing.assert_array_equal((drawn != plain.rates.factors).any(axis=1), is_shallow)
    assert posterior_of(counts, workers, width=2).shares.min() > 0.3


def test_draws_have_their_share_of_the_posterior_variance(workers):
    one = posterior_of(clustered(depth=10).X, workers)[np.zeros(20_000, int)]
    one = replace(one, spreads=np.float32(1e9))
    variances = one.rates.model.posterior_variances(one.rates.factors[:1], one.sizes[:1], workers)
    drawn = one.drawn_factors(0.5, np.random.default_rng(0), workers).astype(float)
    np.testing.assert_allclose(drawn.var(axis=0), 0.5 * one.shares[0] * variances[0], rtol=0.06)


def test_draws_spread_no_further_than_the_samples(workers):
    found = posterior_of(clustered(3000, genes=20, types=1, depth=3).X, workers)
    drawn = found.drawn_factors(1, np.random.default_rng(0), workers)
    np.testing.assert_allclose(drawn.var(axis=0), found.rates.factors.var(axis=0), rtol=0.25)


@pytest.mark.parametrize("n_faint", [230, 400])
def test_faint_samples_join_similar_ones_unless_they_are_the_majority(n_faint, workers):
    cells, genes = clustered(depth=2000).X.toarray(), np.arange(n_faint) % 120
    found = posterior_of(np.vstack([cells, np.eye(120)[genes]]), workers)
    to_cells = found.divergence(workers).block(slice(240, None), slice(240))
    if n_faint > 240:
        assert to_cells.min() > 50
    else:
        assert to_cells.min(axis=1).max() < 1e-4
        assert np.mean((cells / cells.mean(axis=0))[to_cells.argmin(axis=1), genes]) > 1.2
