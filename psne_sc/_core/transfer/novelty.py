"""How new a sample is: the share of the reference's own samples that fit the reference better."""

import numpy as np

from ..arrays import Array, evenly_spaced
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers

# A sample is held against the mean of this many neighbours. That averages their noise away, and
# unlike the distance to each of them, it is small anywhere inside a loose type.
N_NEIGHBORS = 25
MOST_CALIBRATING = 2048  # Shares then come in steps of 0.0005.
NOVEL = 0.95  # A sample above this looks new, as one in twenty of the reference's own does.
_MANY_NOVEL = 0.1  # Twice that is more than depth or a batch's remains explain.
_BLOCK = 512


def calibrating_rows(n_reference: int) -> Array:
    """Return the reference samples whose misfits set the scale."""
    return np.arange(n_reference)[evenly_spaced(n_reference, MOST_CALIBRATING)]


def misfits(points: Array, neighbors: Array, reference: Array, workers: Workers) -> Array:
    """Return each point's squared distance from the mean of its nearest reference points.

    `neighbors` holds their rows, nearest first. A reference point must not be among its own.
    """

    def misfit(rows: slice) -> Array:
        expected = reference[neighbors[rows, :N_NEIGHBORS]].mean(axis=1)
        return ((points[rows] - expected) ** 2).sum(axis=1)

    return np.concatenate(workers.over_blocks(misfit, len(points), _BLOCK))


@interruptible
def novelty(new_misfits: Array, shallowness: Array, own_misfits: Array) -> Array:
    """Rank new samples' misfits among the reference's own, from 0 to 1.

    A sample that is `shallowness` times shallower than the reference's shallow ones is noisier, and
    its misfit is scaled down. Within the reference's range, depth goes with type and is left in.
    """
    # The root, since a part of any misfit is the type's own spread, which depth does not change.
    excused = new_misfits / np.sqrt(np.maximum(shallowness, 1))
    return (np.searchsorted(np.sort(own_misfits), excused) / len(own_misfits)).astype(np.float32)


def many_look_new(novelties: Array) -> bool:
    """Whether more samples look new than would among as many known ones, by three deviations."""
    chance = 1 - NOVEL + 3 * np.sqrt(NOVEL * (1 - NOVEL) / len(novelties))
    return bool((novelties > NOVEL).mean() > max(_MANY_NOVEL, chance))
