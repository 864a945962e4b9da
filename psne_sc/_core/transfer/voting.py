"""Carry what is known of a reference's samples over to new ones."""

import numpy as np

from ..arrays import Array

# Neighbours that are labelled this much less often than the reference's samples are of a kind that
# was left unlabelled. A stray label among them must not win with full confidence.
_FEW_LABELLED = 0.25


def vote(indices: Array, affinities: Array, known: Array) -> tuple[Array, Array]:
    """Return what each sample takes from its neighbours, and a confidence from 0 to 1.

    `known` holds codes of classes with -1 for none, or floats with NaN. Only the neighbours with a
    value vote, and a sample without any gets none.
    """
    are_numbers, near = known.dtype.kind == "f", known[indices]
    is_known = ~np.isnan(known) if are_numbers else known >= 0
    weights = affinities * is_known[indices]
    totals = weights.sum(axis=1)
    shares = weights / np.maximum(totals, 1e-30)[:, None]
    if are_numbers:
        carried, agreement = _weighted_median(near, shares, known[is_known].var())
    else:
        carried, agreement = _plurality(near, shares)
    coverage = np.minimum(totals / (_FEW_LABELLED * is_known.mean()), 1)
    return carried, np.clip(agreement * coverage, 0, 1)


def _plurality(near: Array, shares: Array) -> tuple[Array, Array]:
    """The class with the most affinity, and its share."""
    support = np.zeros_like(shares)
    for column in range(near.shape[1]):
        support += (near == near[:, column, None]) * shares[:, column, None]
    support[near < 0] = -1
    samples, best = np.arange(len(near)), support.argmax(axis=1)
    return near[samples, best], support[samples, best]


def _weighted_median(near: Array, shares: Array, variance: float) -> tuple[Array, Array]:
    """The median, and the share of the reference's `variance` that the neighbours lack.

    A mean would fall between two branches, or opposite an angle that wraps around.
    """
    order = np.argsort(near, axis=1, kind="stable")  # NaN comes last.
    near, shares = (np.take_along_axis(part, order, axis=1) for part in (near, shares))
    medians = near[np.arange(len(near)), (np.cumsum(shares, axis=1) >= 0.5).argmax(axis=1)]
    near = np.nan_to_num(near)
    deviations = near - (shares * near).sum(axis=1, keepdims=True)
    return medians, 1 - (shares * deviations**2).sum(axis=1) / (variance or np.inf)
