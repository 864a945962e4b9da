"""The stages joined: from rates or counts to neighbours, and on to a map."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from .arrays import Array, ranks_in, run_once, stacked
from .fitted import FittedRates
from .graph.affinities import NEIGHBORS_PER_PERPLEXITY, dense_affinities, sparse_affinities
from .graph.copies import Copies
from .graph.divergence import CountDivergence, Geometry
from .graph.neighbors import Neighbors, Overlaps, exact_neighbors
from .graph.search import nearest_over_draws
from .joint.counts import JointCounts
from .joint.fit import posterior
from .joint.geometry import Joint
from .layout.descent import Layout, fast_descent, paper_descent
from .layout.forces import Forces
from .layout.landmarks import landmark_rows, place_the_rest
from .layout.start import principal_components, random_start, standardised
from .options import LayoutOptions
from .runtime.interrupts import interruptible
from .runtime.threads import Workers

_COUNT_COMPONENTS = 30  # Principal components that stand for the counts, for the regions.


@interruptible
def rate_neighbors(
    counts: JointCounts, rates: Joint[FittedRates], k: int, seed: int, workers: Workers
) -> Array:
    """Return each sample's k neighbours. Its own copies are not among them, if others suffice."""
    rng, everyone = np.random.default_rng([seed, 2]), slice(None)
    samples = posterior(counts, rates, rng)
    copies = None if counts.originals is None else Copies.of(counts.originals)
    if copies and len(copies.originals) > k:
        samples = samples[copies.originals]
    task = partial(nearest_over_draws, samples, k, counts.overlaps(k, everyone), rng)
    found = run_once(counts.source, task, workers, "finding neighbours")[0].indices
    return copies.any_of(found[copies.sets], rng) if copies and len(found) < len(rates) else found


@interruptible
def embed(
    counts: JointCounts,
    rates: Joint[FittedRates] | csr_matrix,
    options: LayoutOptions,
    workers: Workers,
) -> Layout:
    """Lay out samples that are compared by their fitted rates, or by their counts."""
    if options.flavor == "paper":
        return _embed_as_published(rates, options, workers)
    rng = np.random.default_rng([options.random_state, 2])
    is_fitted = not issparse(rates)
    samples: Any = posterior(counts, rates, rng) if is_fitted else rates
    lay_out = partial(_embed_rates, counts) if is_fitted else _embed_counts
    if counts.originals is None:
        return lay_out(samples, options, rng, workers)
    # Copies would be each other's only neighbours, and each set an island.
    copies = Copies.of(counts.originals)
    options = _for_rows(options, copies.originals, len(copies.sets))
    layout = lay_out(samples[copies.originals], options, rng, workers)
    return replace(layout, coordinates=layout.coordinates[copies.sets])


def _embed_as_published(counts: csr_matrix, options: LayoutOptions, workers: Workers) -> Layout:
    rng, start = np.random.default_rng([options.random_state, 3]), options.init_pos
    if isinstance(start, str) and start == "random":
        start = random_start(counts.shape[0], options.n_components, rng)
    elif isinstance(start, str):
        start = standardised(_root_components(counts, options.n_components, rng), rng)
    # The published sharpness applies to the mean over genes, and the divergence is their sum.
    affinities = dense_affinities(
        CountDivergence(counts, counts, options.epsilon, np.float64),
        sharpness=options.sharpness and options.sharpness / counts.shape[1],
        perplexity=options.perplexity,
        workers=workers,
    )
    with np.errstate(over="ignore", invalid="ignore"):  # The optimiser tells of an overflow.
        return paper_descent(Forces(affinities, workers), start, options, workers.progress)


def _embed_counts(
    counts: csr_matrix, options: LayoutOptions, rng: np.random.Generator, workers: Workers
) -> Layout:
    order, divergence = np.arange(counts.shape[0]), CountDivergence(counts, counts, options.epsilon)
    neighbors = exact_neighbors(divergence, _n_neighbors(options, len(order)), workers, order)
    points = _root_components(counts, _COUNT_COMPONENTS, rng)
    return _lay_out(neighbors, points, order, options, workers)


def _embed_rates(
    counts: JointCounts,
    samples: Geometry,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Layout:
    """Lay out the landmarks, which are all samples unless they are very many."""
    rows = landmark_rows(samples, rng, counts.source, workers)
    options = _for_rows(options, rows, len(samples))
    overlaps = counts.overlaps(_n_neighbors(options, len(rows)), rows)
    task = partial(_search_and_lay_out, samples[rows], overlaps, options, rng)
    layout = run_once(counts.source, task, workers, "laying out")
    if len(rows) == len(samples):
        return layout
    seed, known, source = options.random_state, layout.coordinates, counts.source
    return replace(layout, coordinates=place_the_rest(samples, rows, known, seed, source, workers))


def _search_and_lay_out(
    samples: Geometry,
    overlaps: Overlaps,
    options: LayoutOptions,
    rng: np.random.Generator,
    workers: Workers,
) -> Layout:
    k = _n_neighbors(options, len(samples))
    neighbors, order = nearest_over_draws(samples, k, overlaps, rng, workers)
    neighbors = neighbors.renumbered(order, workers)
    points = stacked(lambda r: samples[order[r]].points(with_rare=False), len(order), workers)
    return _lay_out(neighbors, points, order, options, workers)


def _lay_out(
    neighbors: Neighbors, points: Array, order: Array, options: LayoutOptions, workers: Workers
) -> Layout:
    """The `neighbors` and `points` are of the samples as they stand in `order`."""
    assert options.perplexity is not None
    forces = Forces(sparse_affinities(neighbors, options.perplexity, workers), workers)
    rng = np.random.default_rng([options.random_state, 3])
    with np.errstate(over="ignore", invalid="ignore"):  # The optimiser tells of an overflow.
        layout = fast_descent(forces, points, _for_rows(options, order, len(order)), rng, workers)
    return replace(layout, coordinates=layout.coordinates.take(ranks_in(order), axis=0))


def _for_rows(options: LayoutOptions, rows: Array, n_samples: int) -> LayoutOptions:
    """Return the options for a map of these rows alone."""
    assert options.perplexity is not None
    most = max((len(rows) - 1) / 3, 1.0) if len(rows) < n_samples else np.inf
    return replace(
        options,
        perplexity=min(options.perplexity, most),
        learning_rate=options.learning_rate * (len(rows) / n_samples),
        init_pos=options.init_pos if isinstance(options.init_pos, str) else options.init_pos[rows],
    )


def _n_neighbors(options: LayoutOptions, n_samples: int) -> int:
    assert options.perplexity is not None
    return min(int(np.ceil(NEIGHBORS_PER_PERPLEXITY * options.perplexity)), n_samples - 1)


def _root_components(counts: csr_matrix, n_components: int, rng: np.random.Generator) -> Array:
    """Poisson noise has about one variance on the scale of roots."""
    return principal_components(counts[:, counts.getnnz(axis=0) > 0].sqrt(), n_components, rng)
