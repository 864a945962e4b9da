"""Carry what is known of a reference's samples over to new ones."""

import numpy as np

from ..arrays import Array


def vote(indices: Array, affinities: Array, codes: Array) -> tuple[Array, Array]:
    """Return the label code with the most affinity, and its share. Code -1 never wins a vote."""
    near = codes[indices]
    support = np.zeros_like(affinities)
    for column in range(near.shape[1]):
        support += (near == near[:, column, None]) * affinities[:, column, None]
    support[near < 0] = -1
    samples, best = np.arange(len(near)), support.argmax(axis=1)
    return near[samples, best], np.clip(support[samples, best], 0, 1)
