"""Find the rare types, and give them axes of their own beside the factors."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, Samples, evenly_spaced, run_once, sample_rows, stacked
from ..kmeans import assign, k_means
from ..model.wild import is_wild
from ..runtime.threads import Workers
from ..tallies import gene_totals
from .mixture import Candidates, fit_types
from .outliers import FEWEST_MEMBERS, Background, candidate_cores, find_outliers
from .profiles import RareTypes, marker_scores, rare_coordinates
from .vetting import LARGEST_SHARE, Surroundings, member_spans

MOST_SEARCHED = 500_000
_SAMPLES_PER_CLUSTER, _MOST_CLUSTERS, _MOST_ORDINARY = 150, 40, 6000
_LEAST_OVERDISPERSION = 0.1  # A cluster's samples differ more than the model's residuals do.
# Members stand this many times further from other samples than they do from each other.
PARTING = 2.0
MOST_AXES = 12


def find_rare_types(
    samples: Samples,
    factors: Array,
    root: Array,
    batches: Array | None,
    overdispersion: float,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[RareTypes, Array] | None:
    """Return the rare types, if any, and each sample's coordinates on their axes.

    Squared distances between the rows of `factors @ root` are about their divergences.
    """
    is_usable = (samples.totals > 0) & ~is_wild(samples.totals, samples.sizes)
    searched = sample_rows(np.flatnonzero(is_usable), MOST_SEARCHED, rng)
    if len(searched) * LARGEST_SHARE < FEWEST_MEMBERS:
        return None
    on_workers = partial(run_once, samples.source, workers=workers, stage="looking for rare types")
    points = stacked(lambda some: factors[searched[some]] @ root, len(searched), workers)
    ordinary = sample_rows(searched, _MOST_ORDINARY, rng)
    clusters = np.full(len(factors), -1, np.int32)
    clusters[searched] = on_workers(partial(_clusters, points, rng.spawn(1)[0]))
    n_clusters = int(clusters.max()) + 1
    task = partial(_cluster_rates, clusters[ordinary], n_clusters, samples.sizes[ordinary])
    rates = samples.source.apply(task, ordinary, workers)
    background = Background(clusters, rates, max(overdispersion, _LEAST_OVERDISPERSION))

    cores = on_workers(partial(candidate_cores, find_outliers(samples, background, workers)))
    if not cores:
        return None
    rows = np.union1d(ordinary, np.concatenate(cores))
    candidates = Candidates(
        [np.searchsorted(rows, core) for core in cores],
        np.searchsorted(rows, ordinary),
        samples.sizes[rows],
        factors[rows] @ root,
        replace(background, clusters=clusters[rows]),
        len(searched),
    )
    types = samples.source.apply(partial(fit_types, candidates), rows, workers)
    if types is None:
        return None

    scores = marker_scores(samples, factors, root, types, workers)
    batches = None if batches is None else batches[searched]
    around = Surroundings(points, samples.sizes[searched], clusters[searched], batches)
    spans = on_workers(partial(member_spans, scores[searched], types, around))
    if not len(kept := np.flatnonzero(spans)):
        return None
    axes = _directions(len(kept), rng) * np.sqrt(PARTING * spans[kept, None])
    types = replace(types[kept], codes=axes)
    return types, rare_coordinates(scores[:, kept], samples.sizes, types)


def _clusters(points: Array, rng: np.random.Generator, workers: Workers) -> Array:
    some = points[evenly_spaced(len(points), _MOST_ORDINARY)]
    n_clusters = int(np.clip(len(some) // _SAMPLES_PER_CLUSTER, 1, _MOST_CLUSTERS))
    return assign(points, k_means(some, n_clusters, rng, workers), workers)


def _cluster_rates(
    clusters: Array, n_clusters: int, sizes: Array, counts: csr_matrix, workers: Workers
) -> Array:
    """Each cluster's rates, as if it also held one average sample and one count of each gene."""
    tasks = [partial(gene_totals, counts, np.flatnonzero(clusters == r)) for r in range(n_clusters)]
    totals = np.array(workers.run(tasks))
    exposures = np.bincount(clusters, sizes, n_clusters) + sizes.mean()
    return ((totals + 1 + totals.sum(axis=0) / len(sizes)) / exposures[:, None]).astype(np.float32)


def _directions(n_types: int, rng: np.random.Generator) -> Array:
    """Unit vectors that are at right angles, or nearly so where there are too many for that."""
    if n_types <= MOST_AXES:
        return np.eye(n_types)
    directions = np.linalg.qr(rng.standard_normal((n_types, MOST_AXES)))[0]
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)
