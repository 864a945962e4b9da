"""The stages joined: from rates or counts to neighbours, and on to a map."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from .arrays import Array, run_once
from .fitted import FittedRates
from .graph.affinities import NEIGHBORS_PER_PERPLEXITY, dense_affinities, sparse_affinities
from .graph.divergence import CountDivergence
from .graph.neighbors import Neighbors, Overlaps, exact_neighbors
from .graph.search import nearest_over_draws
from .landmarks import landmark_rows
from .layout.descent import Layout, fast_descent, paper_descent
from .layout.forces import Forces
from .layout.start import MOST_UNFOLDED_BY_DESCENT, principal_start, random_start, shrunk, unfolded
from .model.counts import Counts
from .options import LayoutOptions
from .overflow import place_the_rest
from .posterior import Posterior
from .runtime.interrupts import interruptible
from .runtime.threads import Workers


@interruptible
def rate_neighbors(
    counts: Counts, rates: FittedRates, k: int, seed: int, workers: Workers
) -> Neighbors:
    """Return each sample's k neighbours."""
    rng, everyone = np.random.default_rng([seed, 2]), slice(None)
    samples = Posterior.of(counts, rates, rng)
    task = partial(nearest_over_draws, samples, k, counts.overlaps(k, everyone), rng)
    return run_once(counts.source, task, workers, "finding neighbours")[0]


@interruptible
def embed(
    counts: Counts, rates: FittedRates | csr_matrix, options: LayoutOptions, workers: Workers
) -> Layout:
    """Lay out samples that are compared by their fitted rates, or by their counts."""
    if isinstance(rates, FittedRates):
        return _embed_rates(counts, rates, options, workers)
    rng = np.random.default_rng([options.random_state, 3])
    # Poisson noise has about one variance on the scale of roots.
    start = _start(rates[:, rates.getnnz(axis=0) > 0].sqrt(), options, rng)
    if options.flavor == "paper":
        forces = Forces(_paper_affinities(rates, options, workers), workers)
        with np.errstate(over="ignore", invalid="ignore"):  # The optimiser tells of an overflow.
            return paper_descent(forces, start, options, workers.progress)
    order, divergence = np.arange(rates.shape[0]), CountDivergence(rates, rates, options.epsilon)
    neighbors = exact_neighbors(divergence, _n_neighbors(options, len(order)), workers, order)
    return _lay_out(neighbors, order, start, options, rng, workers)


def _embed_rates(
    counts: Counts, rates: FittedRates, options: LayoutOptions, workers: Workers
) -> Layout:
    """Lay out the landmarks, which are all samples unless they are very many."""
    rng, n_samples = np.random.default_rng([options.random_state, 2]), len(rates.factors)
    samples = Posterior.of(counts, rates, rng)
    rows = landmark_rows(rates, rng, counts.source, workers)
    options = replace(
        options,
        learning_rate=options.learning_rate * (len(rows) / n_samples),
        init_pos=options.init_pos if isinstance(options.init_pos, str) else options.init_pos[rows],
    )
    overlaps = counts.overlaps(_n_neighbors(options, len(rows)), rows)
    task = partial(_lay_out_rates, samples[rows], overlaps, options, rng)
    layout = run_once(counts.source, task, workers, "laying out")
    if len(rows) == n_samples:
        return layout
    seed, known, source = options.random_state, layout.coordinates, counts.source
    return replace(layout, coordinates=place_the_rest(samples, rows, known, seed, source, workers))


def _lay_out_rates(
    samples: Posterior,
    overlaps: Overlaps,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Layout:
    k = _n_neighbors(options, len(samples))
    neighbors, order = nearest_over_draws(samples, k, overlaps, rng, workers)
    rng = np.random.default_rng([options.random_state, 3])
    start = _start(points := samples.points(), options, rng)
    is_principal = isinstance(options.init_pos, str) and options.init_pos == "pca"
    if is_principal and len(points) > MOST_UNFOLDED_BY_DESCENT:
        start = unfolded(start, points, neighbors.indices, rng, workers)
    neighbors = neighbors.renumbered(order)
    return _lay_out(neighbors, order, start, options, rng, workers, samples.doubt.vagueness)


def _lay_out(
    neighbors: Neighbors,
    order: Array,
    start: Array,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
    vagueness: float = 0.0,
) -> Layout:
    """The `neighbors` are among the samples as they stand in `order`."""
    assert options.perplexity is not None
    forces = Forces(sparse_affinities(neighbors, options.perplexity, workers), workers)
    start = shrunk(start, rng)[order]
    with np.errstate(over="ignore", invalid="ignore"):  # The optimiser tells of an overflow.
        layout = fast_descent(forces, start, options, rng, workers.progress, vagueness)
    return replace(layout, coordinates=layout.coordinates[np.argsort(order)])


def _n_neighbors(options: LayoutOptions, n_samples: int) -> int:
    assert options.perplexity is not None
    return min(int(np.ceil(NEIGHBORS_PER_PERPLEXITY * options.perplexity)), n_samples - 1)


def _start(features: Array | csr_matrix, options: LayoutOptions, rng: np.random.Generator) -> Array:
    if not isinstance(options.init_pos, str):
        return options.init_pos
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
