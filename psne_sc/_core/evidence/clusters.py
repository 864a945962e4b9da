"""From a fit and its clusters to the verdicts on their borders."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, run_once
from ..fitted import FittedRates
from ..graph.affinities import NEIGHBORS_PER_PERPLEXITY, sparse_affinities
from ..graph.divergence import Geometry
from ..graph.neighbors import NO_OVERLAPS
from ..graph.search import nearest_over_draws
from ..joint.counts import JointCounts
from ..joint.fit import posterior
from ..joint.geometry import Joint
from ..kmeans import assign, averaging
from ..options import RateOptions
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .confounders import confounders
from .halves import FEWEST_SAMPLES, half_points, judged_rows, split
from .verdicts import CANNOT_TELL, Borders, Samples, judge

_PERPLEXITY = 30.0  # The map's default.
_MOST_IN_SMALL = 0.1  # Of the samples. The holes that more would leave could pass for gaps.


@dataclass(frozen=True)
class Checked:
    """By pair of clusters, and by cluster. One that is too small to judge is in the group -1."""

    pairs: Array
    columns: dict[str, Array]
    supported: Array
    distinct: Array


@interruptible
def check(
    counts: JointCounts,
    rates: Joint[FittedRates],
    weights: dict[str, float],
    options: RateOptions,
    clusters: Array,
    workers: Workers,
) -> Checked:
    """Judge the clusters, which are codes from 0 that all occur, and -1 for none."""
    seed = options.random_state
    rows = judged_rows(counts, clusters >= 0, seed)
    is_large = np.bincount(clusters[rows], minlength=clusters.max() + 1) >= FEWEST_SAMPLES
    large, in_large = np.flatnonzero(is_large), is_large[clusters[rows]]
    if len(large) < 2 or np.mean(~in_large) > _MOST_IN_SMALL:
        raise ValueError(
            f"Cannot tell: {np.sum(~is_large):,} of the {len(is_large):,} clusters have fewer than "
            f"{FEWEST_SAMPLES} distinct samples with counts. Cluster at a lower resolution."
        )
    rows, rng = rows[in_large], np.random.default_rng([seed, 15])
    halves = [half_points(half, weights, options, rows, workers) for half in split(counts, workers)]
    samples, codes = posterior(counts, rates, rng)[rows], np.searchsorted(large, clusters[rows])
    task = partial(_borders, samples, halves, codes, rng)
    found = run_once(counts.source, task, workers, "checking clusters")

    judged = np.full(len(clusters), -1)
    judged[rows], pairs = clusters[rows], large[found.pairs]
    small = _beside_nearest(rates, clusters, is_large, workers)
    columns = {
        name: np.concatenate([values, np.full(len(small), unknown)])
        for name, values, unknown in (
            ("verdict", found.verdicts, CANNOT_TELL),
            ("separation", found.deviations, np.nan),
            ("z", found.z_scores, np.nan),
            ("valley", found.valleys, np.nan),
            ("confounder", confounders(counts, judged, pairs, found.deviations), ""),
        )
    }
    groups = np.full((2, len(is_large)), -1)
    groups[:, large] = found.supported, found.distinct
    return Checked(np.vstack([pairs, small]), columns, *groups)


def _borders(
    samples: Geometry, halves: list[Array], codes: Array, rng: np.random.Generator, workers: Workers
) -> Borders:
    perplexity = min(_PERPLEXITY, (len(codes) - 1) / 3)
    k = int(np.ceil(NEIGHBORS_PER_PERPLEXITY * perplexity))
    neighbors = nearest_over_draws(samples, k, NO_OVERLAPS, rng, workers)[0]
    affinities = sparse_affinities(neighbors, perplexity, workers)
    del neighbors
    return judge(Samples(affinities, samples.points(), halves), codes, workers)


def _beside_nearest(
    rates: Joint[FittedRates], clusters: Array, is_large: Array, workers: Workers
) -> Array:
    """Pair each small cluster with the large one whose centre is nearest."""
    small, large = np.flatnonzero(~is_large), np.flatnonzero(is_large)
    if not len(small):
        return np.empty((0, 2), int)
    centres = averaging(clusters[clusters >= 0]) @ rates[clusters >= 0].points()
    return np.sort(np.column_stack([small, large[assign(centres[small], centres[large], workers)]]))
