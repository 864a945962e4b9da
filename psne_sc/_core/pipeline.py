"""The stages joined: from rates or counts to neighbours, and on to a map."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from .arrays import Array
from .counts import Counts
from .graph.affinities import dense_affinities, sparse_affinities
from .graph.divergence import (
    CountDivergence,
    RateDivergence,
    metric_root,
    rate_divergence,
)
from .graph.neighbors import Neighbors, exact_neighbors
from .graph.search import nearest_in_doubt
from .graph.uncertainty import find_doubt
from .layout.descent import Layout, fast_descent, paper_descent
from .layout.forces import Forces
from .layout.start import principal_start, random_start, shrunk
from .options import LayoutOptions, RateOptions
from .rates.batches import remove_batch_effects
from .rates.fit import fit_model
from .rates.genes import select_genes
from .rates.model import RateModel, project
from .threads import Workers

NEIGHBORS_PER_PERPLEXITY = 2


@dataclass(frozen=True)
class FittedRates:
    """A model, and the samples' factors under it."""

    model: RateModel
    factors: Array
    uncorrected: Array | None = None  # The factors with their batch effects still in.

    def divergence(self, workers: Workers) -> RateDivergence:
        return rate_divergence(self.model, self.factors, workers)


def fit_rates(counts: Counts, options: RateOptions, workers: Workers) -> FittedRates:
    """Fit the model, project every sample, and take out batch effects."""
    genes = select_genes(counts.survey, counts.sizes, options.n_top_genes)
    if counts.pooling:
        options = replace(options, most_clear_factors=counts.pooling.n_smooth_factors)
    samples = counts.samples
    model = fit_model(samples, genes, counts.survey.count_scale, options, workers)
    factors = project(samples.source, samples.sizes, model, workers)
    if counts.batches is None:
        return FittedRates(model, factors)
    rng = np.random.default_rng([options.random_state, 4])
    corrected = remove_batch_effects(factors, metric_root(model), counts.batches, rng, workers)
    return FittedRates(model, corrected, factors)


def rate_neighbors(
    counts: Counts, rates: FittedRates, k: int, seed: int, workers: Workers
) -> tuple[Neighbors, Array]:
    """Return each sample's k neighbours, and an order that keeps near samples together."""
    rng = np.random.default_rng([seed, 2])
    hashes = None if counts.pooling else counts.survey.hashes
    doubt = find_doubt(rates.model, rates.factors, counts.samples, hashes, rng)
    return nearest_in_doubt(rates.model, doubt, k, counts.overlaps(k), rng, workers)


def embed(
    counts: Counts, rates: FittedRates | csr_matrix, options: LayoutOptions, workers: Workers
) -> Layout:
    """Lay out samples that are compared by their fitted rates, or by their counts."""
    rng = np.random.default_rng([options.random_state, 3])
    start = _start(rates, options, rng)
    # A run that overflows is caught, and told in the user's terms, by the optimisers.
    with np.errstate(over="ignore", invalid="ignore"):
        if options.flavor == "paper":
            forces = Forces(_paper_affinities(rates, options, workers), workers)
            return paper_descent(forces, start, options, workers.progress)
        affinities, order = _neighbor_affinities(counts, rates, options, workers)
        forces = Forces(affinities, workers)
        layout = fast_descent(forces, shrunk(start, rng)[order], options, rng, workers.progress)
    return replace(layout, coordinates=layout.coordinates[np.argsort(order)])


def _start(
    rates: FittedRates | csr_matrix, options: LayoutOptions, rng: np.random.Generator
) -> Array:
    if not isinstance(options.init_pos, str):
        return options.init_pos
    if isinstance(rates, FittedRates):
        features = rates.factors @ metric_root(rates.model)
    else:
        # Poisson noise has about one variance on this scale.
        features = rates[:, rates.getnnz(axis=0) > 0].sqrt()
    if options.init_pos == "random":
        return random_start(features.shape[0], options.n_components, rng)
    start = principal_start(features, options.n_components, rng)
    return 100 * shrunk(start, rng) if options.flavor == "paper" else start


def _paper_affinities(counts: csr_matrix, options: LayoutOptions, workers: Workers) -> Array:
    # The published sharpness applies to the mean over genes, and the divergence is their sum.
    sharpness = options.sharpness and options.sharpness / counts.shape[1]
    divergence = CountDivergence(counts, counts, options.epsilon, np.float64)
    return dense_affinities(
        divergence, sharpness=sharpness, perplexity=options.perplexity, workers=workers
    )


def _neighbor_affinities(
    counts: Counts, rates: FittedRates | csr_matrix, options: LayoutOptions, workers: Workers
) -> tuple[csr_matrix, Array]:
    """Return S among the samples in some order, and that order."""
    assert options.perplexity is not None
    k = min(int(np.ceil(NEIGHBORS_PER_PERPLEXITY * options.perplexity)), len(counts.sizes) - 1)
    if isinstance(rates, FittedRates):
        neighbors, order = rate_neighbors(counts, rates, k, options.random_state, workers)
        neighbors = neighbors.renumbered(order)
    else:
        order = np.arange(len(counts.sizes))
        neighbors = exact_neighbors(
            CountDivergence(rates, rates, options.epsilon), k, workers, order
        )
    return sparse_affinities(neighbors, options.perplexity, workers), order
