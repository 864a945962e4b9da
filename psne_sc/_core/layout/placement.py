"""Place new samples on a finished map. No sample's result depends on another new one."""

import numpy as np

from ..arrays import Array
from ..graph.affinities import conditional_affinities
from ..graph.divergence import Divergence
from ..graph.neighbors import exact_neighbors
from ..threads import Workers

N_NEIGHBORS, PERPLEXITY = 30, 15


def reference_neighbors(divergence: Divergence, workers: Workers) -> tuple[Array, Array]:
    """Return each new sample's nearest reference samples, and its affinities to them."""
    n_reference = divergence.shape[1]
    k = min(N_NEIGHBORS, max(n_reference // 3, 1))
    neighbors = exact_neighbors(divergence, k, workers)
    perplexity = k * PERPLEXITY / N_NEIGHBORS
    return neighbors.indices, conditional_affinities(neighbors.divergences, perplexity, workers)


def place(indices: Array, affinities: Array, reference: Array, workers: Workers) -> Array:
    """Put each sample where most of its neighbours are, never between two groups of them."""

    def place_block(rows: slice) -> Array:
        near, weights = reference[indices[rows]].astype(np.float64), affinities[rows]
        samples = np.arange(len(near))
        between = np.linalg.norm(near[:, :, None] - near[:, None], axis=3)
        medoids = np.einsum("ijk,ik->ij", np.log1p(between), weights).argmin(axis=1)
        position = near[samples, medoids]
        reach = np.quantile(between[samples, medoids], 0.25, axis=1)[:, None] + 1e-9
        for _ in range(5):  # Fixed-point steps on Hellinger attraction, at the local scale.
            distances = np.linalg.norm(near - position[:, None], axis=2) / reach
            pull = np.sqrt(weights) * (1 + distances**2) ** -1.5
            position = np.einsum("ij,ijk->ik", pull, near) / pull.sum(axis=1, keepdims=True)
        return position.astype(np.float32)

    return np.concatenate(workers.over_blocks(place_block, len(indices), 256, "placing"))


def vote(indices: Array, affinities: Array, codes: Array) -> tuple[Array, Array]:
    """Return the label code with the most affinity, and its share. Code -1 never wins a vote."""
    near = codes[indices]
    support = np.zeros_like(affinities)
    for column in range(near.shape[1]):
        support += (near == near[:, column, None]) * affinities[:, column, None]
    support[near < 0] = -1
    samples, best = np.arange(len(near)), support.argmax(axis=1)
    return near[samples, best], np.clip(support[samples, best], 0, 1)
