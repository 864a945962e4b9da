"""A metric learnt from some labels: the directions that part the classes are stretched.

They are the linear discriminants that are stronger than shuffled labels give. A sample's own label
plays no part in where it goes, so nothing is drawn that the counts do not hold.
"""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Array, sample_rows
from ..runtime.threads import Workers

# A clear discriminant's variance within classes gains this many times that of a typical axis.
STRETCH = 1.5
_SHUFFLES = 8
_BEYOND_CHANCE = 1.5  # The best of so few shuffles would be beaten by chance one time in nine.
_FEWEST_PER_CLASS = 2  # One sample shows nothing of how its class varies.
_MOST_LABELLED = 50_000


def guiding_map(points: Array, labels: Array, rng: np.random.Generator, workers: Workers) -> Array:
    """Return a square matrix, by which old and new points are to be multiplied.

    `labels` are codes, negative where unknown. If they teach nothing, it is the identity.
    """
    identity = np.eye(points.shape[1], dtype=np.float32)
    rows, classes = _examples(labels, rng)
    if not classes.any():
        return identity
    examples = points[rows].astype(np.float64)
    examples -= examples.mean(axis=0)
    covariance = examples.T @ examples / len(examples)
    ratios, directions = _discriminants(examples, covariance, classes)
    by_chance = []
    for done in range(_SHUFFLES):
        by_chance.append(_discriminants(examples, covariance, rng.permutation(classes))[0])
        workers.progress("learning from labels", done + 1, _SHUFFLES)
    # Parallel analysis: each ratio is held against those of its own rank, which may be zero.
    is_clear = ratios > _BEYOND_CHANCE * np.max(by_chance, axis=0) + 1e-6
    if not is_clear[-1]:
        return identity
    metric = identity + STRETCH * directions[:, is_clear] @ directions[:, is_clear].T
    # The points keep their total variance, and with it about the range of their rates.
    metric *= np.trace(covariance) / np.trace(metric @ covariance)
    values, vectors = np.linalg.eigh(metric)
    return ((vectors * np.sqrt(values)) @ vectors.T).astype(np.float32)


def _examples(labels: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the rows to learn from, and their classes as codes from 0."""
    counts = np.bincount(labels[labels >= 0], minlength=1)
    usable = np.flatnonzero((labels >= 0) & (counts[np.maximum(labels, 0)] >= _FEWEST_PER_CLASS))
    rows = sample_rows(usable, _MOST_LABELLED, rng)
    return rows, np.unique(labels[rows], return_inverse=True)[1]


def _discriminants(examples: Array, covariance: Array, classes: Array) -> tuple[Array, Array]:
    """Return ascending ratios of variances, and directions that have a typical axis's variance."""
    n_examples, sizes = len(classes), np.bincount(classes)
    to_classes = csr_matrix((sizes[classes] ** -0.5, (classes, np.arange(n_examples))))
    scaled_means = to_classes @ examples
    between = scaled_means.T @ scaled_means / n_examples
    variances, axes = np.linalg.eigh(covariance - between)
    variances = np.maximum(variances, 0) + 1e-9 * np.trace(covariance) + 1e-30
    # Weighted by itself, so that dimensions in which little varies do not dilute it.
    typical = (variances**2).sum() / variances.sum()
    # With few examples for the dimensions, the least variances come out too small.
    scarcity = variances.sum() / max(n_examples - len(sizes), 1)
    whitening = axes / np.sqrt(variances + scarcity)
    ratios, rotation = np.linalg.eigh(whitening.T @ between @ whitening)
    return ratios, whitening @ rotation * np.sqrt(typical)
