"""The Poisson divergence between a model's rates at equal depth.

Each gene has a weight. Beyond its ceiling, its rate is taken to grow with a power below 1 of
itself, and the divergence is the Bregman divergence that continues Poisson's.
"""

import numpy as np

from ..arrays import Array, with_ones
from ..graph.divergence import RateDivergence
from ..runtime.threads import Workers, blocks
from ..runtime.tiled import TiledMatrix, aligned
from .exponentials import tempered_rates
from .model import RateModel

ABUNDANT = 5.0  # No gene weighs as much as this many average genes.
# A marker that rises a hundredfold would make the cells of its own type far from each other. So its
# rise is tempered beyond a ceiling: a multiple of its own mean, plus some counts.
CEILING_FOLD, CEILING_COUNTS, TEMPERING = 2.0, 8.0, 0.25
_CACHED_ROWS, _BLOCK = 48, 960


def gene_weights(mean_rates: Array) -> Array:
    """Scale abundant genes down, or a handful of them would decide every neighbour."""
    return 1 / (1 + mean_rates / (ABUNDANT * mean_rates.mean()))


def ceilings(mean_rates: Array) -> Array:
    """Return the rates, at the typical size, beyond which a rise is tempered."""
    return CEILING_FOLD * mean_rates + CEILING_COUNTS


def metric_root(model: RateModel) -> Array:
    """Return R such that, near the mean, the divergence is |(u - v) @ R|^2."""
    loadings = model.loadings.astype(np.float64)
    shares = model.gene_weights * model.mean_rates
    metric = (loadings.T * (shares / (2 * shares.sum()))) @ loadings
    ridge = (1e-6 * np.trace(metric) + 1e-15) * np.eye(len(metric))
    return np.linalg.cholesky(metric + ridge).astype(np.float32)


def rate_divergence(model: RateModel, factors: Array, workers: Workers) -> RateDivergence:
    """Reduce each sample's rates to one query and one key."""
    n_samples, n_factors = factors.shape
    # In units of a typical sample's total, so that the terms are near 1 in float32.
    weights = model.gene_weights / (model.gene_weights @ model.mean_rates)
    ceilings = weights * model.ceilings
    baseline = model.baseline + np.log(weights / ceilings)
    to_log_rates = TiledMatrix(np.column_stack([model.loadings, baseline]))
    to_moments = TiledMatrix(ceilings[:, None] * with_ones(model.loadings))
    padded_ceilings = np.pad(ceilings.astype(np.float32), (0, to_moments.length - len(ceilings)))
    tempering = np.float32(model.tempering)
    queries, keys = (np.empty((n_samples, n_factors + 2), np.float32) for _ in range(2))

    def fill(rows: slice) -> None:
        own, room = with_ones(factors[rows]), aligned(_CACHED_ROWS, to_moments.length)
        beyond, moments = np.empty(len(own), np.float32), np.empty(own.shape, np.float32)
        for some in blocks(len(own), _CACHED_ROWS):
            rates = to_log_rates.expand(own[some], room[: len(own[some])])  # Over the ceilings.
            tempered_rates(rates, tempering, beyond[some], padded_ceilings)
            moments[some] = to_moments.reduce(rates)
        means, totals = moments[:, :-1], moments[:, -1] + (1 / tempering - 1) * beyond
        queries[rows, :-2], queries[rows, -2] = -means, 1
        queries[rows, -1] = (means * factors[rows]).sum(axis=1) - totals
        keys[rows, :-2] = factors[rows]
        keys[rows, -2], keys[rows, -1] = totals, 1

    workers.over_blocks(fill, n_samples, workers.block_size(n_samples, _CACHED_ROWS, _BLOCK))
    return RateDivergence(queries, keys)
