"""Choose the genes whose counts vary more than Poisson noise explains."""

import numpy as np
from scipy.special import gammaln

from ..arrays import Array
from .survey import Survey

# Taking off all of the expected deviance would rank rare genes by luck in shallow data;
# taking off none would rank genes by abundance.
NOISE_DISCOUNT = 0.75

# Where the usual number of genes leaves a sample with few counts, more are taken, as long as there
# are more with enough counts to estimate their loadings.
USUAL_GENES, MOST_GENES = 2000, 8000  # The field's custom, and a bound on time.
_ENOUGH_PER_SAMPLE = 250
_ENOUGH_PER_GENE = 15  # Among the samples of a fit. Rarer genes' noise would pass for factors.
FEWEST_FITTED = 5000  # Samples that a fit takes if it can. More hardly change the loadings.
_GRID = 1000  # Rates at which the expected deviance is computed.


def select_genes(survey: Survey, n_top_genes: int | None) -> Array:
    """Return the ascending columns of the top genes. A gene with no counts is never one."""
    expressed = np.flatnonzero(survey.gene_totals > 0)
    if len(expressed) <= (n_top_genes or USUAL_GENES):
        return expressed
    totals = survey.gene_totals[expressed]
    rates = totals / survey.sizes.sum()
    deviance = survey.gene_log_terms[expressed] - totals * np.log(rates)
    score = deviance - NOISE_DISCOUNT * expected_deviance(rates, survey.sizes)
    # Rounded, so that the order in which chunks were summed cannot break a tie.
    ranking = np.argsort(-score.astype(np.float32), kind="stable")
    return expressed[np.sort(ranking[: n_top_genes or _genes_needed(totals[ranking], survey)])]


def _genes_needed(ranked_totals: Array, survey: Survey) -> int:
    totals = survey.totals[survey.totals > 0] * survey.count_scale
    shares = ranked_totals / ranked_totals.sum()
    # The depth of the sample that a typical count is in, which empty droplets hardly change.
    depth = np.quantile(totals, 0.25, weights=totals, method="inverted_cdf")
    wanted = np.searchsorted(depth * shares.cumsum(), _ENOUGH_PER_SAMPLE) + 1
    in_the_fit = totals.sum() * min(FEWEST_FITTED / len(totals), 1) * shares
    return int(
        np.clip(min(wanted, np.sum(in_the_fit >= _ENOUGH_PER_GENE)), USUAL_GENES, MOST_GENES)
    )


def expected_deviance(rates: Array, sizes: Array) -> Array:
    """Return E[sum_i y log(y / mu)] for y ~ Poisson(mu = size_i * rate), by gene."""
    means = np.geomspace(1e-12, 50, 400)  # Beyond 50, a term's expectation stays at 1/2.
    y = np.arange(1.0, 150)[:, None]
    probability = np.exp(y * np.log(means) - means - gammaln(y + 1))
    per_sample = (probability * y * np.log(y / means)).sum(axis=0)
    sizes = sizes[sizes > 0]
    # Samples of like size are taken together. Quantiles would miss a few deep ones among many.
    bins = np.unique(np.round(8 * np.log(sizes)), return_inverse=True)[1]
    n_samples = np.bincount(bins)
    # A smooth function of the rate, which is read off a grid.
    grid = np.linspace(np.log(rates.min()), np.log(rates.max()), _GRID)
    log_means = grid[:, None] + np.log(np.bincount(bins, sizes) / n_samples)
    expected = np.interp(log_means, np.log(means), per_sample) @ n_samples
    return np.interp(np.log(rates), grid, expected)
