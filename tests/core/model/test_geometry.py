from dataclasses import replace

import numpy as np
import pytest
from helpers import clustered
from scipy import special

from psne_sc import PSNE


def fitted_rates(counts):
    return PSNE(max_iter=1).fit(counts)._reference.rates


@pytest.mark.parametrize("is_tempered", [False, True])
def test_rate_divergence_is_poisson_kl_unless_a_stored_model_is_tempered(is_tempered, workers):
    fit = fitted_rates(clustered(40).X)
    if is_tempered:
        fit = replace(fit, model=replace(fit.model, ceilings=fit.model.mean_rates, tempering=0.25))
    model, weights = fit.model, fit.model.gene_weights.copy()
    rates = np.exp(model.baseline + fit.factors.astype(float) @ model.loadings.T)
    weights /= weights @ model.mean_rates
    rates *= weights
    ceilings = weights * model.ceilings
    expected = special.kl_div(rates[:, None], rates[None]).sum(axis=2)
    tolerances = {"atol": 1e-5}
    if is_tempered:  # A Bregman divergence is the integral of the slope's rise.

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
