"""A gene's rate in each sample, from its counts in the samples nearest in the divergence.

Counts and sizes are diffused over the neighbour graph, and their ratio is shrunk towards the gene's
mean. The steps and the shrinkage are chosen for each gene, by how well held-out samples are
predicted. With batches, so is whether a batch's samples draw on the other batches at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.special import kl_div

from ..arrays import Array
from ..graph.affinities import NEIGHBORS_PER_PERPLEXITY, sparse_affinities
from ..graph.divergence import RateDivergence
from ..graph.search import nearest
from ..runtime.threads import Workers

_NEIGHBORS = 30
_STEPS = (1, 2, 4, 8)  # Of diffusion: from about 15 samples to some hundreds.
# The weights to try for the mean, in counts: from none to more than the neighbours hold.
_PRIOR_COUNTS = np.logspace(-4, 1, 11, dtype=np.float32)
_FOLDS = 4
_CHANCE_GAIN = 8.0  # In log likelihood: what the best of these choices may gain on pure noise.
# A fit has some factors to spare, which follow noise: neighbours then share a little of a gene's
# noise, the more the larger its share of the counts.
_SPARE_FACTORS = 8
# So much of a gain stays in doubt. That fades it by only 4%, so a clear one needs no other genes.
_LEAST_DOUBT = 0.2
_WELL_MEASURED = 10  # The mean count from which a sample may weigh more than its neighbours.
_DEEPEST = 3  # Times the 90th percentile of the sizes.
_BLOCK_ENTRIES = 100_000


@dataclass(frozen=True)
class _Samples:
    """All samples, or a batch, with what all genes share. Sizes and totals are columns."""

    rows: Array
    graph: csr_matrix
    sizes: Array
    totals: Array
    folds: Array


def neighbor_weights(divergence: RateDivergence, workers: Workers) -> csr_matrix:
    """Return each sample's weights on itself and its neighbours. Rows add up to 1."""
    k = min(_NEIGHBORS, divergence.shape[0] - 1)
    neighbors = nearest(divergence, k, np.random.default_rng(0), workers)[0]
    affinities = sparse_affinities(neighbors, max(k / NEIGHBORS_PER_PERPLEXITY, 1), workers)
    # A sample weighs as much as its nearest neighbour.
    weights = affinities + diags(affinities.max(axis=1).toarray().ravel())
    weights = diags(1 / np.ravel(weights.sum(axis=1))) @ weights
    return csr_matrix(weights, dtype=np.float32)


def estimate_rates(
    counts: csr_matrix,
    sizes: Array,
    totals: Array,
    confirmed: Array,
    batches: Array | None,
    divergence: RateDivergence,
    workers: Workers,
) -> Array:
    """Return samples x genes: the counts to expect at the median size.

    Totals are of all genes. `confirmed` is the share of each gene's variance that others predict.
    """
    sizes = sizes / np.median(sizes[sizes > 0])
    # A very deep sample is thinned, or it would decide the rates of all its neighbours.
    largest = _DEEPEST * np.quantile(sizes[sizes > 0], 0.9)
    kept = largest / np.maximum(sizes, largest)
    kept, sizes, totals = (
        v[:, None].astype(np.float32) for v in (kept, kept * sizes, kept * totals)
    )

    def samples(rows: Array, workers: Workers) -> _Samples:
        among = RateDivergence(divergence.queries[rows], divergence.keys[rows])
        # Random, since rows are often sorted, or take turns by group.
        folds = np.random.default_rng(0).permutation(len(rows)) % _FOLDS
        return _Samples(rows, neighbor_weights(among, workers), sizes[rows], totals[rows], folds)

    everyone, by_gene, large = samples(np.arange(len(sizes)), workers), counts.tocsc(), []
    if batches is not None:
        is_large = np.bincount(batches, sizes[:, 0] > 0) > _NEIGHBORS
        large = [samples(np.flatnonzero(batches == b), workers) for b in np.flatnonzero(is_large)]

    def estimate(genes: slice) -> Array:
        block = _winsorized(kept * by_gene[:, genes].toarray())
        rates, held_out = _rates(block, confirmed[genes], everyone)
        if batches is not None:
            rates, held_out = (_at_batch_level(r, block, sizes, batches) for r in (rates, held_out))
        has_pattern = np.ptp(rates, axis=0) > 0
        for batch in large:
            own_counts = block[batch.rows]
            own, own_held_out = _rates(own_counts, confirmed[genes], batch)
            is_better = _log_likelihood(own_counts, batch.sizes * own_held_out) >= _log_likelihood(
                own_counts, batch.sizes * held_out[batch.rows]
            )
            # A batch's own mean always fits it best, which is no sign that the batches differ.
            is_better &= has_pattern | (np.ptp(own, axis=0) > 0)
            rates[batch.rows] = np.where(is_better, own, rates[batch.rows])
        return rates

    n_at_once = max(_BLOCK_ENTRIES // len(sizes), 1)
    return np.hstack(workers.over_blocks(estimate, counts.shape[1], n_at_once, "estimating rates"))


def _at_batch_level(rates: Array, counts: Array, sizes: Array, batches: Array) -> Array:
    """Scale a pattern that all batches share to the counts of each, however small it is."""
    members = csr_matrix((np.ones(len(batches)), (batches, np.arange(len(batches)))))
    observed, expected = members @ counts, members @ (sizes * rates)
    ratios = (observed + 1) / (expected + 1)  # A prior of one count.
    gains = (observed * np.log(ratios) - expected * (ratios - 1)).sum(axis=0)
    dispersion = _dispersion(counts, sizes * rates * ratios[batches])
    noise = dispersion * (_CHANCE_GAIN + len(ratios))
    ratios = _faded(ratios, 1, noise / np.maximum(gains, noise))
    return rates * ratios.astype(np.float32)[batches]


def _faded(pattern: Array, level: Array | float, chance: Array) -> Array:
    """A pattern fades in as it outgrows chance, so one that barely does is barely seen."""
    return (1 - chance**2) * pattern + chance**2 * level


def _dispersion(counts: Array, expected: Array) -> Array:
    squares = ((counts - expected) ** 2).sum(axis=0, dtype=float)
    return np.maximum(squares / np.maximum(counts.sum(axis=0, dtype=float), 1), 1)


def _log_likelihood(counts: Array, expected: Array) -> Array:
    logs = np.log(expected, out=np.zeros_like(expected), where=expected > 0)
    return (counts * logs - expected).sum(axis=0, dtype=float)


def _winsorized(counts: Array) -> Array:
    """Cut a gene's two largest counts to its third, lest an outlier light up its neighbours."""
    third = max(len(counts) - 3, 0)
    return np.minimum(counts, np.maximum(np.partition(counts, third, axis=0)[third], 1))


def _rates(counts: Array, confirmed: Array, samples: _Samples) -> tuple[Array, Array]:
    """Return the rates, and those that are predicted without a sample's own counts."""
    means = (counts.sum(axis=0, dtype=float) / samples.sizes.sum(dtype=float)).astype(np.float32)
    rates, seen = np.tile(means, (len(counts), 1)), np.flatnonzero(means)
    held_out = rates.copy()
    steps, priors, chance, predicted = _cross_validate(
        counts[:, seen], means[seen], confirmed[seen], samples
    )
    held_out[:, seen] = np.where(chance < 1, predicted, means[seen])
    diffusion = _diffuse(counts[:, seen], samples.sizes, samples.graph)
    for n_steps, (diffused, exposure) in zip(_STEPS, diffusion, strict=True):
        chosen = (steps == n_steps) & (chance < 1)
        genes = seen[chosen]
        pattern = _shrunk(diffused[:, chosen], exposure, means[genes], priors[chosen])
        pattern = _with_own_counts(pattern, counts[:, genes], held_out[:, genes], samples.sizes)
        rates[:, genes] = _faded(pattern, means[genes], chance[chosen])
    return rates, held_out


def _with_own_counts(pattern: Array, counts: Array, held_out: Array, sizes: Array) -> Array:
    """Let a well measured sample differ from its neighbours, which blur the borders of types.

    They weigh as a gamma prior would: as many counts as the inverse of the overdispersion.
    """
    expected = sizes * held_out
    excess = ((counts - expected) ** 2 - counts).sum(axis=0, dtype=float)
    overdispersion = np.clip(excess / (expected**2).sum(axis=0, dtype=float), 0, 1 / _WELL_MEASURED)
    weights = overdispersion * counts.sum(axis=0, dtype=float) / sizes.sum(dtype=float)
    return (pattern + weights * counts) / (1 + weights * sizes)


def _diffuse(counts: Array, sizes: Array, graph: csr_matrix) -> Iterator[tuple[Array, Array]]:
    """Yield the diffused counts and sizes after each of `_STEPS`."""
    both = np.hstack([counts, sizes])
    for n_steps in range(1, _STEPS[-1] + 1):
        both = graph @ both
        if n_steps in _STEPS:
            yield both[:, :-1], both[:, -1:]


def _shrunk(diffused: Array, exposure: Array, means: Array, priors: Array | np.float32) -> Array:
    return (diffused + priors) / (exposure + priors / means)


def _diffuse_held_out(counts: Array, samples: _Samples) -> tuple[Array, Array]:
    """As `_diffuse`, with no sample's own counts in its sum."""
    diffused = np.empty((len(_STEPS), *counts.shape), np.float32)
    exposures = np.empty((len(_STEPS), *samples.sizes.shape), np.float32)
    for fold in range(_FOLDS):
        is_out = samples.folds == fold
        others = _diffuse(
            counts * ~is_out[:, None], samples.sizes * ~is_out[:, None], samples.graph
        )
        for step, (some, exposure) in enumerate(others):
            diffused[step, is_out], exposures[step, is_out] = some[is_out], exposure[is_out]
    return diffused, exposures


def _cross_validate(
    counts: Array, means: Array, confirmed: Array, samples: _Samples
) -> tuple[Array, ...]:
    """Return each gene's steps, prior, share of their gain that may be noise, and predictions."""
    best_gains, best_rates = np.zeros(len(means)), np.tile(means, (len(counts), 1))
    steps, priors = np.zeros(len(means), int), np.ones(len(means), np.float32)
    for n_steps, diffused, exposure in zip(
        _STEPS, *_diffuse_held_out(counts, samples), strict=True
    ):
        for prior in _PRIOR_COUNTS:
            rates = _shrunk(diffused, exposure, means, prior)
            gains = counts * np.log(rates / means) - samples.sizes * (rates - means)
            gains = gains.sum(axis=0, dtype=float)
            better = gains > best_gains
            best_gains[better], best_rates[:, better] = gains[better], rates[:, better]
            steps[better], priors[better] = n_steps, prior
    dispersion = _dispersion(counts, samples.sizes * best_rates)
    # Neighbours may echo a gene's own noise, but not in the part that other features predict.
    echo = dispersion * _leverage(counts, samples.totals).sum(axis=0, dtype=float) / 2
    deviance = kl_div(counts, samples.sizes * means).sum(axis=0, dtype=float)
    in_doubt = np.maximum(best_gains - confirmed * deviance, _LEAST_DOUBT * best_gains)
    relief = np.minimum(in_doubt / echo, 1)
    noise = dispersion * _CHANCE_GAIN + relief * echo
    priors = np.maximum(priors, relief.astype(np.float32) * _least_prior(counts, means, samples))
    return steps, priors, noise / np.maximum(best_gains, noise), best_rates


def _least_prior(counts: Array, means: Array, samples: _Samples) -> Array:
    """At a few counts a sample, neighbours merely repeat its count, and seem to predict it.

    The prior must then be what a lone count needs, which the variance beyond Poisson noise tells.
    """
    sizes, gene_totals = samples.sizes, counts.sum(axis=0, dtype=float)
    excess = ((counts - sizes * means) ** 2).sum(axis=0, dtype=float) - gene_totals
    standard_error = gene_totals * np.sqrt(2 / len(counts))
    variance = (np.maximum(excess, 0) + standard_error) / (sizes**2).sum(dtype=float)
    repeated = (counts * _leverage(counts, samples.totals)).sum(axis=0, dtype=float) / gene_totals
    # Squared, since a gene with a middling share has others beside it that place the sample too.
    return (repeated**2 * means**2 / variance).astype(np.float32)


def _leverage(counts: Array, totals: Array) -> Array:
    """How far each count may have decided its own sample's neighbours, from 0 to 1."""
    return np.minimum(_SPARE_FACTORS * counts / np.maximum(totals, 1), 1)
