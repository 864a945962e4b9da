from dataclasses import replace

import numpy as np
import pytest
from helpers import clustered
from scipy import special
from scipy.spatial.distance import cdist

from psne_sc import PSNE
from psne_sc._core.model.geometry import gene_weights


def fitted_rates(counts):
    return PSNE(max_iter=1).fit(counts)._reference.parts[""].rates


@pytest.mark.parametrize("spread", [0.1, 2])
def test_rate_divergence_is_poisson_kl_up_to_the_ceilings(spread, workers):
    fit = fitted_rates(clustered(40).X)
    fit.factors[:] *= spread
    model, weights = fit.model, fit.model.gene_weights.copy()
    rates = np.exp(model.baseline + fit.factors.astype(float) @ model.loadings.T)
    weights /= weights @ model.mean_rates
    rates *= weights
    ceilings = weights * model.ceilings
    assert (rates > ceilings).any() == (spread > 1)
    expected = special.kl_div(rates[:, None], rates[None]).sum(axis=2)
    tolerances = {"atol": 1e-5}
    if spread > 1:  # A Bregman divergence is the integral of the slope's rise.

        def slopes(share):
            between = rates[:, None] ** (1 - share) * rates[None] ** share
            return np.minimum(between, ceilings * (between / ceilings) ** model.tempering)

        mean_slopes = sum(slopes(share) for share in (np.arange(200) + 0.5) / 200) / 200
        expected = ((mean_slopes - slopes(0)) * np.log(rates[None] / rates[:, None])).sum(axis=2)
        tolerances["rtol"] = 1e-4  # For the numerical integral.
    divergence = fit.divergence(workers)
    np.testing.assert_allclose(divergence.block(slice(None), slice(None)), expected, **tolerances)
    columns = np.array([[4, 9], [0, 7]])
    pairs = np.take_along_axis(expected[2:4], columns, axis=1)
    np.testing.assert_allclose(divergence.pairs(slice(2, 4), columns), pairs, **tolerances)


def test_points_are_as_far_apart_as_the_divergence_says_near_the_mean(workers):
    fit = fitted_rates(clustered(40).X)
    fit.factors[:] *= 0.1
    # The mean rates stand in for those at the mean factors, which are a little lower.
    fit = replace(fit, model=replace(fit.model, baseline=np.log(fit.model.mean_rates)))
    found = fit.divergence(workers).block(slice(None), slice(None))
    expected = cdist(fit.points(), fit.points(), "sqeuclidean")
    np.testing.assert_allclose(found, expected, rtol=0.15, atol=1e-5)


def test_no_gene_weighs_more_than_five_average_ones():
    mean_rates = np.r_[np.ones(999), 1000]
    weighted = gene_weights(mean_rates) * mean_rates
    assert 4.9 < weighted[-1] / mean_rates.mean() < 5
    assert weighted[0] > 0.9
