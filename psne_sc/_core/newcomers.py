"""Bring new samples into a reference's geometry, and place them on its map."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .arrays import Array, combined_codes, run_once
from .fitted import FittedRates
from .joint.counts import JointCounts
from .joint.failures import Rows, find_failures, judged_depths
from .joint.geometry import Joint
from .landmarks import Landmarks
from .layout.placement import Placed
from .model.counts import Counts
from .model.geometry import metric_root
from .model.model import project
from .rare.profiles import marker_scores, rare_coordinates
from .runtime.interrupts import interruptible
from .runtime.threads import Workers
from .transfer.clusters import batch_members
from .transfer.novelty import novelty
from .transfer.query import align_query

# Each combination of modalities has its own scale of novelty, at the cost of a search. The rarer
# ones share the search in all modalities.
_MOST_SCALES = 7


@dataclass(frozen=True)
class SharedFeatures:
    """Which of a reference's features new samples measured. A panel measured the same ones."""

    columns: Array  # By feature, its column in the new counts, or -1.
    is_measured: Array  # Panels x features.
    missing: Array  # By panel, the share of the reference's counts in the features that it lacks.
    panels: Array  # By sample.


@dataclass(frozen=True)
class Projection:
    """New samples under a reference's model."""

    rates: FittedRates
    shallowness: Array  # How many times shallower each is than the reference's shallow samples.
    depths: Array | None  # Relative to the reference's typical size. None if there are no sizes.
    trust: Array  # The share of its batch's shift that each was given, or 1 if none was asked for.
    is_converted: Array  # By covariate, whether its values were in another unit.


@dataclass(frozen=True)
class Arrivals:
    """New samples on the map."""

    placed: Placed
    novelty: Array
    is_empty: Array  # Whether a sample has no counts in the reference's features.
    trust: Array  # As in its heaviest modality's `Projection`.
    n_failed: dict[str, int]  # By modality, the rows that were set aside.


def as_compared(reference: FittedRates, align: bool) -> FittedRates:
    """New samples that keep their batch effects are compared with the reference as it was."""
    if align or reference.uncorrected is None:
        return reference
    return replace(reference, factors=reference.uncorrected)


@interruptible
def projected(
    reference: FittedRates, counts: Counts, shared: SharedFeatures, align: bool, workers: Workers
) -> Projection:
    """Project new samples on a modality's model, and take out what its fit took out."""
    model, root, seen_share = reference.model, metric_root(reference.model), 1 - shared.missing
    samples = replace(counts.samples, sizes=counts.samples.sizes / seen_share[shared.panels])
    plain = np.empty((len(samples.sizes), len(root)), np.float32)
    for panel, is_measured in enumerate(shared.is_measured):
        seen = np.where(is_measured, shared.columns, -1)[model.genes]
        variance, rows = (shared.missing[panel] / 2) ** 2, shared.panels == panel
        plain[rows] = project(samples.source, samples.sizes, model, workers, seen, variance)[rows]
    new = replace(reference, factors=plain, uncorrected=None, rare=None)
    trust, is_converted = np.ones(len(plain), np.float32), np.zeros(0, bool)
    if (effects := reference.covariate_effects) and counts.covariates is not None:
        values = effects.in_own_units(plain @ root, counts.covariates, workers)
        is_converted = (values != counts.covariates).any(axis=0)
        new = new.without_covariates(values, workers)
    if align:
        task = partial(_aligned, reference, new.factors, counts.batches)
        aligned, undamped, trust = run_once(counts.source, task, workers, "aligning batches")
        # The rare types were found before the damping, and with the covariates' effects in.
        new, plain = replace(new, factors=aligned), plain + undamped - new.factors
    if reference.rare_types is not None:
        types = reference.rare_types.observed_in(shared.columns)
        scores = marker_scores(samples, plain, root, types, workers)
        new = replace(new, rare=rare_coordinates(scores, samples.sizes, types))
    depths = judged_depths(counts, model.typical_size * seen_share[shared.panels])
    # Missing features make a sample noisier, so it counts as shallower by their share.
    sizes = seen_share[shared.panels] * counts.samples.sizes / model.typical_size
    return Projection(new, model.shallow_size / (sizes + 1e-30), depths, trust, is_converted)


def _aligned(
    reference: FittedRates, factors: Array, batches: Array | None, workers: Workers
) -> tuple[Array, Array, Array]:
    """Return the aligned factors, the same without the reference's damping, and the trust."""
    root = metric_root(reference.model)
    damping = (
        np.eye(len(root), dtype=np.float32) if reference.damping is None else reference.damping
    )
    before, after = (as_compared(reference, is_on).factors.mean(axis=0) for is_on in (False, True))
    points = ((factors - before) @ damping + after) @ root
    found = align_query(
        points, reference.factors @ root, batches, np.random.default_rng(0), workers
    )
    aligned = found.points @ np.linalg.inv(root)
    return aligned, (aligned - after) @ np.linalg.inv(damping) + before, found.trust


@interruptible
def place_new(
    known: Joint[FittedRates],
    coordinates: Array,
    labels: list[Array],
    windows: Array | None,
    counts: JointCounts,
    new: dict[str, Projection],
    workers: Workers,
) -> Arrivals:
    """Place new samples among the `known` ones, by the modalities in which each was measured.

    If the known samples were pooled, `windows` holds where they lay, in windows' radii.
    """
    own_rows = counts.own_rows
    failed = _failures(known, new, own_rows, workers) if len(new) > 1 else {}
    lacks = {name: (own_rows[name] < 0) | failed.get(name, False) for name in new}
    # A sample without any counts is compared by its first modality's first row.
    lacks[next(iter(new))] &= ~np.all(list(lacks.values()), axis=0)
    rows = {name: np.maximum(own, 0) for name, own in own_rows.items()}
    rates = Joint({name: own.rates[rows[name]] for name, own in new.items()}, known.scales, lacks)
    has = rates.is_measured
    groups = batch_members(combined_codes(has))
    patterns = has[[members[0] for members in groups]]
    is_rare = np.argsort(np.argsort([-len(each) for each in groups], kind="stable")) >= _MOST_SCALES
    searched, scale_of = np.unique(patterns | is_rare[:, None], return_inverse=True, axis=0)
    task = partial(_landmarks, known, coordinates, labels, windows, searched)
    landmarks, own_misfits = run_once(counts.source, task, workers, "placing")
    found = landmarks.place_all(rates, counts.source, workers)
    novelties, trust = np.empty((2, len(has)), np.float32)
    for members, pattern, scale in zip(groups, patterns, scale_of.ravel(), strict=True):
        heaviest = list(new)[pattern.argmax()]
        own, some = new[heaviest], rows[heaviest][members]
        usual = own_misfits[scale][:, pattern].sum(axis=1)
        novelties[members] = novelty(found.misfits[members], own.shallowness[some], usual)
        trust[members] = own.trust[some]
    n_failed = {name: int(marks.sum()) for name, marks in failed.items()}
    return Arrivals(found, novelties, counts.is_empty, trust, n_failed)


def _failures(
    known: Joint[FittedRates],
    new: dict[str, Projection],
    own_rows: dict[str, Array],
    workers: Workers,
) -> dict[str, Array]:
    judged, reference, weights = {}, {}, {}
    for (name, own), has in zip(known.parts.items(), known.is_measured.T, strict=True):
        judged[name] = Rows(new[name].rates.factors, own.model, own_rows[name], new[name].depths)
        reference[name] = Rows(own.factors, own.model, np.where(has, np.arange(len(has)), -1))
        weights[name] = known.scales[name] * float(own.points().var(axis=0).sum())
    return find_failures(judged, reference, weights, workers)


def _landmarks(
    rates: Joint[FittedRates],
    coordinates: Array,
    labels: list[Array],
    windows: Array | None,
    patterns: Array,
    workers: Workers,
) -> tuple[Landmarks, list[Array]]:
    landmarks = Landmarks.of(rates, coordinates, labels, workers)
    return landmarks, [landmarks.own_misfits(has, windows, workers) for has in patterns]
