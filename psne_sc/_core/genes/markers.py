"""Each gene's term in the Poisson divergence from a group's rates to its reference's.

The two are compared within each batch, and a difference counts only as far as it exceeds the
scatter between samples. docs/tools.md has the equations.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.wild import is_wild
from .sums import COUNTS, DETECTED, SQUARES, WEIGHTED

# A difference within this many standard errors scores 0. One outlier of any size makes about 1.
NOISE_Z = 3.0
_PRIOR_COUNTS = 0.5  # Added to the smaller side, and its rate to the other: no ratio is infinite.


@dataclass(frozen=True)
class Strata:
    """The pairs of group and batch that occur."""

    of_sample: Array
    groups: Array
    batches: Array


@dataclass(frozen=True)
class Contrast:
    """A group against its reference, by gene."""

    scores: Array  # Negative where the group has less.
    order: Array  # The best marker first.
    log2_folds: Array
    detected: Array  # The share of the group's samples with a count.
    detected_in_reference: Array
    z_scores: Array  # They hold only for groups that were not made from these counts.


@dataclass(frozen=True)
class _Sums:
    """Some strata. By gene, see `sums`; the others count samples, or add up their sizes."""

    by_gene: Array
    by_sample: Array  # Samples, those with weight, their sum of sqrt(size), and that of size.

    def __getitem__(self, strata: Array) -> "_Sums":
        return _Sums(self.by_gene[strata], self.by_sample[strata])

    def __sub__(self, part: "_Sums") -> "_Sums":
        by_gene, by_sample = self.by_gene - part.by_gene, self.by_sample - part.by_sample
        return _Sums(np.maximum(by_gene, 0), np.maximum(by_sample, 0))

    @property
    def n_weighed(self) -> Array:
        return self.by_sample[:, 1:2]

    @property
    def exposure(self) -> Array:
        return self.by_sample[:, 2:3]

    @property
    def size(self) -> Array:
        return self.by_sample[:, 3:4]

    @property
    def detected(self) -> Array:
        return self.by_gene[..., DETECTED].sum(axis=0) / max(self.by_sample[:, 0].sum(), 1)


def side_by_side(found: list[dict[str, Contrast]], widths: list[int]) -> dict[str, Contrast]:
    """Join the contrasts of several modalities, by group. One that a group lacks scores 0."""
    joined = {}
    for group in dict.fromkeys(group for each in found for group in each):
        parts = [
            each.get(group) or Contrast(np.zeros(n), np.arange(n), *np.full((4, n), np.nan))
            for each, n in zip(found, widths, strict=True)
        ]
        scores, _, *rest = map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        ranks = np.concatenate([np.argsort(part.order) / len(part.order) for part in parts])
        joined[group] = Contrast(scores, np.lexsort((ranks, -scores)), *rest)
    return joined


def interleaved(found: list[dict[str, Contrast]], columns: list[Array]) -> dict[str, Contrast]:
    """Join the contrasts of several sets of one matrix's columns, in the order of those columns."""
    at, joined = np.argsort(np.concatenate(columns)), {}
    for group, own in side_by_side(found, [len(each) for each in columns]).items():
        scores, _, *rest = (values[at] for values in vars(own).values())
        joined[group] = Contrast(scores, np.argsort(at)[own.order], *rest)
    return joined if len(found) > 1 else found[0]


def stratify(groups: Array, batches: Array | None) -> Strata:
    """Number the pairs, given each sample's codes."""
    batches = np.zeros_like(groups) if batches is None else batches
    n_batches = int(batches.max()) + 1
    pairs, of_sample = np.unique(groups.astype(np.int64) * n_batches + batches, return_inverse=True)
    return Strata(of_sample, *np.divmod(pairs, n_batches))


def depth_outliers(totals: Array, sizes: Array, groups: Array) -> Array:
    """Mark the samples whose counts, size or their ratio are far beyond their group's."""
    found, rows = np.zeros(len(groups), bool), np.argsort(groups, kind="stable")
    for members in np.split(rows, np.flatnonzero(np.diff(groups[rows])) + 1):
        found[members] = is_wild(totals[members], sizes[members])
    return found


def contrasts(
    by_gene: Array, sizes: Array, strata: Strata, groups: list[int], reference: int | None
) -> Iterator[Contrast | None]:
    """Compare each group with another, or with the rest. None: they share no batch."""
    per_sample = np.ones(len(sizes)), sizes > 0, np.sqrt(sizes), sizes
    sums = _Sums(by_gene, np.column_stack([np.bincount(strata.of_sample, v) for v in per_sample]))
    is_against = np.ones(len(by_gene), bool) if reference is None else strata.groups == reference
    by_batch = _by_batch(sums, strata.batches, is_against)
    typical_size = float(np.median(sizes[sizes > 0]))
    for group in groups:
        own = np.flatnonzero(strata.groups == group)
        batches, inside = strata.batches[own], sums[own]
        outside = _Sums(by_batch.by_gene.copy(), by_batch.by_sample.copy())
        if reference is None:
            rest = outside[batches] - inside
            outside.by_gene[batches], outside.by_sample[batches] = rest.by_gene, rest.by_sample
        shared = np.flatnonzero(np.minimum(inside.n_weighed, outside.n_weighed[batches]))
        if not len(shared):
            yield None
            continue
        scores, z_scores, folds = _compare(inside[shared], outside[batches[shared]], typical_size)
        order = np.lexsort((-z_scores, -scores))
        yield Contrast(scores, order, folds, inside.detected, outside.detected, z_scores)


def _by_batch(sums: _Sums, batches: Array, is_wanted: Array) -> _Sums:
    n_batches = batches.max() + 1
    added = _Sums(np.zeros((n_batches, *sums.by_gene.shape[1:])), np.zeros((n_batches, 4)))
    for stratum in np.flatnonzero(is_wanted):
        added.by_gene[batches[stratum]] += sums.by_gene[stratum]
        added.by_sample[batches[stratum]] += sums.by_sample[stratum]
    return added


def _compare(inside: _Sums, outside: _Sums, typical_size: float) -> tuple[Array, Array, Array]:
    """Given a stratum a batch, return scores, z-scores, and log2 folds."""
    exposure = inside.exposure + outside.exposure
    common = (inside.by_gene[..., WEIGHTED] + outside.by_gene[..., WEIGHTED]) / exposure
    # Mantel and Haenszel's weights. Both sides get the same, so a batch's effect cancels.
    weights = inside.exposure * outside.exposure / exposure
    weights /= weights.sum()
    (own, own_variance), (other, other_variance) = (
        _rate_and_variance(side, common, weights) for side in (inside, outside)
    )
    deviation = np.sqrt(own_variance + other_variance)
    z_scores = np.divide(own - other, deviation, out=np.zeros_like(own), where=deviation > 0)
    # The non-negative garrote leaves a clear difference nearly whole.
    shrunken = (own - other) * (1 - NOISE_Z**2 / np.maximum(z_scores**2, NOISE_Z**2))
    prior = _PRIOR_COUNTS / min(inside.size.sum(), outside.size.sum())
    terms = (other + prior + shrunken) * np.log1p(shrunken / (other + prior)) - shrunken
    scores = typical_size * np.sign(shrunken) * np.abs(terms)
    return scores, z_scores, np.log2((own + prior) / (other + prior))


def _rate_and_variance(side: _Sums, common: Array, weights: Array) -> tuple[Array, Array]:
    """The variance is Poisson noise, and whatever scatter between samples goes beyond it."""
    sums, n = side.by_gene, side.n_weighed
    rates = sums[..., WEIGHTED] / side.exposure
    scatter = sums[..., SQUARES] - 2 * rates * sums[..., COUNTS] + rates**2 * side.size
    # A lone sample shows no scatter, so its standard error is its value.
    scatter = np.where(n > 1, scatter * n / np.maximum(n - 1, 1), sums[..., SQUARES])
    # At this rate between the two, a z-score is about the root of the
    # likelihood ratio, which holds for rare genes too.
    poisson = n * (rates + 2 * common) / 3
    variances = (poisson + np.maximum(scatter - n * rates, 0)) / side.exposure**2
    return (weights * rates).sum(axis=0), (weights**2 * variances).sum(axis=0)
