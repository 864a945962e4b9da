"""Where the points start."""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, evenly_spaced
from ..kmeans import assign, k_means
from ..model.rank import leading_directions
from ..runtime.threads import Workers

_SPREAD = 0.01  # Small enough for u to be flat, so that the first steps sort out the whole map.
MOST_UNFOLDED_BY_DESCENT = 5_000
_REGIONS, _SAMPLES_PER_REGION, _STEPS = 400, 15, 250
_ROUNDS = 2  # Of k-means. The regions need only be small and of like size.
_KEPT = 0.05  # Of the start: it orders what the walk has drawn into one point.


def random_start(n_samples: int, n_components: int, rng: np.random.Generator) -> Array:
    """The paper's start: Student's t with three degrees of freedom."""
    return rng.standard_t(3, (n_samples, n_components))


def principal_start(
    features: Array | csr_matrix, n_components: int, rng: np.random.Generator
) -> Array:
    """The leading principal components. Those that the features cannot supply are zero."""
    n_samples, n_features = features.shape
    mean = features.T @ np.full(n_samples, 1 / n_samples, np.float32)
    vectors, values = leading_directions(
        lambda basis: features @ basis - mean @ basis,
        lambda basis: features.T @ basis - np.outer(mean, basis.sum(axis=0)),
        rng.standard_normal((n_features, min(n_components + 6, n_features)), np.float32),
    )
    scores = (vectors * values)[:, :n_components]
    # Else one outlier could set the scale, and crush the order of all the rest.
    limits = np.quantile(scores, [0.005, 0.995], axis=0, method="nearest")
    scores = np.clip(scores, *limits)
    return np.pad(scores, ((0, 0), (0, n_components - scores.shape[1])))


def unfolded(
    start: Array, features: Array, neighbors: Array, rng: np.random.Generator, workers: Workers
) -> Array:
    """Smooth a start over a coarse graph of regions.

    Principal components fold a curved sheet. Descent undoes that edge by edge, which in a large
    map takes too many steps.
    """
    some = features[evenly_spaced(len(features), _REGIONS * _SAMPLES_PER_REGION)]
    regions = assign(features, k_means(some, _REGIONS, rng, workers, _ROUNDS), workers)
    n, edges = int(regions.max()) + 1, regions[neighbors[:, ::6]]
    links = np.bincount((n * regions[:, None] + edges).ravel(), minlength=n * n).reshape(n, n)
    links = links + links.T
    walk = csr_matrix(links / np.maximum(links.sum(axis=1, keepdims=True), 1))
    sums = np.column_stack([np.bincount(regions, axis) for axis in start.T])
    means = sums / np.maximum(np.bincount(regions), 1)[:, None]
    for _ in range(_STEPS):
        means = walk @ means
    smooth = means[regions]
    smooth -= smooth.mean(axis=0)
    spreads = start.std(axis=0) + 1e-30
    return smooth / np.maximum(smooth.std(axis=0) / spreads, _KEPT) + _KEPT * start


def shrunk(start: Array, rng: np.random.Generator) -> Array:
    """Centre and shrink a start, with a little noise to part equal points and fill flat axes."""
    start = start - np.median(start, axis=0)
    spread = np.quantile(np.abs(start).max(axis=1), 0.9) or np.abs(start).max() or 1.0
    return _SPREAD * (np.clip(start / spread, -10, 10) + 0.01 * rng.standard_normal(start.shape))
