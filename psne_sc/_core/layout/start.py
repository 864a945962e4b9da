"""Where the points start."""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array
from ..model.rank import leading_directions
from .regions import Regions
from .walk import Walk

_SPARE_AXES = 2
_WALK_STEPS = 3  # Enough to spread a region's samples out towards the adjacent ones.


def region_start(
    regions: Regions, walk: Walk, n_components: int, is_random: bool, rng: np.random.Generator
) -> Array:
    """The metric MDS of the regions, from their principal coordinates or from random ones."""
    stress, shape = regions.stress, (len(regions.sizes), n_components + _SPARE_AXES)
    first = rng.standard_normal(shape) if is_random else stress.classical(shape[1])
    return walk.mean(stress.minimised(first, n_components)[regions.labels], _WALK_STEPS)


def random_start(n_samples: int, n_components: int, rng: np.random.Generator) -> Array:
    """The paper's start: Student's t with three degrees of freedom."""
    return rng.standard_t(3, (n_samples, n_components))


def principal_components(
    features: Array | csr_matrix, n_components: int, rng: np.random.Generator
) -> Array:
    """The leading scores. Those that the features cannot supply are zero."""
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


def standardised(start: Array, rng: np.random.Generator) -> Array:
    """Centre a start at unit size, with a little noise to part equal points and fill flat axes."""
    start = start - np.median(start, axis=0)
    spread = np.quantile(np.abs(start).max(axis=1), 0.9) or np.abs(start).max() or 1.0
    return np.clip(start / spread, -10, 10) + 0.01 * rng.standard_normal(start.shape)
