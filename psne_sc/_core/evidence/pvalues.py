"""Test each feature on the groups as the half that it is not in makes them again."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from ..arrays import Array, CountSource, combined_codes
from ..genes.markers import contrasts, stratify
from ..genes.sums import sum_by_stratum
from ..joint.counts import JointCounts
from ..model.counts import Counts
from ..options import RateOptions
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .halves import FEWEST_SAMPLES, half_points, judged_rows
from .separation import Centres


@dataclass(frozen=True)
class Comparison:
    """Each of the `ranked` groups against a reference, or against the rest."""

    groups: Array  # By sample.
    ranked: list[int]
    reference: int | None


@interruptible
def sorted_again(
    counts: JointCounts,
    halves: list[JointCounts],
    weights: dict[str, float],
    options: RateOptions,
    groups: Array,
    workers: Workers,
) -> Array:
    """Return halves x samples: the group whose centre is nearest, or -1 for what is no evidence."""
    rows = judged_rows(counts, True, options.random_state)
    codes, given = np.unique(groups[rows], return_inverse=True)
    sortings = np.full((2, counts.n_samples), -1)
    for sorting, half in zip(sortings, halves, strict=True):
        points = half_points(half, weights, options, rows, workers)
        sorting[rows] = codes[Centres(points, given).nearest(workers)]
    return sortings


@interruptible
def held_out_z_scores(
    features: CountSource, half: Counts, groups: Array, compared: Comparison, workers: Workers
) -> Array:
    """Return ranked groups x features, at the depths of their `half`. -1 leaves a sample out.

    A group that is too small gets NaN, and one into which too few samples were sorted gets zeros.
    """
    sizes = half.sizes * (groups >= 0)
    z_scores = np.zeros((len(compared.ranked), features.shape[1]))
    if len(tested := np.flatnonzero(_are_enough(groups[sizes > 0], compared))):
        ranked = [compared.ranked[index] for index in tested]
        is_apart = np.isin(groups, ranked) | (groups == compared.reference)
        batches = None if half.batches is None else combined_codes(half.batches)
        strata = stratify(np.where(is_apart, groups, groups.max() + 1), batches)
        sums = sum_by_stratum(features, strata.of_sample, sizes, workers)
        results = contrasts(sums, sizes, strata, ranked, compared.reference)
        for index, contrast in zip(tested, results, strict=True):
            z_scores[index] = 0 if contrast is None else contrast.z_scores
    z_scores[~_are_enough(compared.groups[groups >= 0], compared)] = np.nan
    return z_scores


def confirmed(as_given: Array, held_out: Array) -> Array:
    """Return the weaker of two z-scores, or 0 if their signs differ.

    The first is too bold for clusters. The second is for groups that are no clusters, since their
    centres can differ by chance, and sorting by those would part the types.
    """
    return (np.sign(as_given) + np.sign(held_out)) / 2 * np.minimum(abs(as_given), abs(held_out))


def p_values(z_scores: Array) -> tuple[Array, Array]:
    """Return two-sided p-values, and those adjusted by Benjamini and Hochberg's method."""
    plain = 2 * ndtr(-np.abs(z_scores))
    adjusted, is_tested = plain.copy(), ~np.isnan(plain)
    if is_tested.any():
        adjusted[is_tested] = false_discovery_control(plain[is_tested])
    return plain, adjusted


def _are_enough(groups: Array, compared: Comparison) -> Array:
    """By ranked group, whether both it and its reference have enough samples."""
    sizes = np.bincount(groups, minlength=max(*compared.ranked, compared.reference or 0) + 1)
    own = sizes[compared.ranked]
    other = sizes.sum() - own if compared.reference is None else sizes[compared.reference]
    return np.minimum(own, other) >= FEWEST_SAMPLES
