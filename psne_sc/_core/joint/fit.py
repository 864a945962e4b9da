"""From each modality's fit to one geometry of all samples."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array, run_once
from ..fitted import FittedRates
from ..model.counts import Counts
from ..posterior import Posterior
from ..runtime.interrupts import interruptible
from ..runtime.threads import Workers
from .counts import JointCounts
from .donors import with_donors
from .failures import Rows, find_failures, judged_depths
from .geometry import Joint
from .weights import Evidence, weigh

_NO_VARIANCE = 1e-6  # Rounding errors must not be scaled up to a modality's share.


@dataclass(frozen=True)
class Joined:
    """The modalities that count, the heaviest first, each with a row for every sample."""

    counts: JointCounts
    rates: Joint[FittedRates]
    weights: dict[str, float]  # Shares of the variance.
    tags: list[str]  # Those that were left out for looking like hashtags or guides.
    evidence: dict[str, Evidence] = field(default_factory=dict)  # Empty if there is one modality.
    n_failed: dict[str, int] = field(default_factory=dict)  # Rows with counts that were set aside.


def fit_jointly(
    counts: JointCounts,
    fit: Callable[[str, Counts, Array], FittedRates],
    given: dict[str, float],
    seed: int,
    workers: Workers,
) -> Joined:
    """Fit each modality where it was measured, by `fit(name, counts, samples)`, and join them."""
    if counts.is_one_matrix:
        ((name, part),) = counts.parts.items()
        only = Joint({name: fit(name, part, counts.samples[name])}, {name: 1.0})
        return Joined(counts, only, {name: 1.0}, [])
    counts = counts.measured(workers)
    rates = {name: fit(name, part, counts.samples[name]) for name, part in counts.parts.items()}
    joined = _join(counts, rates, given, seed, workers)
    if not (failed := _failed_rows(counts, rates, joined.weights, workers)):
        return joined
    n_failed = {name: int(marks.sum()) for name, marks in failed.items()}
    # The failed rows had a say in the model, in the correction of batches and in the weights.
    counts = counts.without(failed, workers)
    rates |= {name: fit(name, counts.parts[name], counts.samples[name]) for name in failed}
    return replace(_join(counts, rates, given, seed, workers), n_failed=n_failed)


@interruptible
def _failed_rows(
    counts: JointCounts, rates: dict[str, FittedRates], weights: dict[str, float], workers: Workers
) -> dict[str, Array]:
    """Mark the failed rows of each modality that has any."""
    judged, own_rows = {}, counts.own_rows
    for name in weights:
        # Correcting its batch would scatter a failed sample among the sound ones.
        own, depths = rates[name], judged_depths(counts.parts[name])
        judged[name] = Rows(own.factors, own.model, own_rows[name], depths, own.uncorrected)
    found = find_failures(judged, None, weights, workers)
    failed = {name: marks[counts.samples[name]] for name, marks in found.items()}
    return {name: marks for name, marks in failed.items() if marks.any()}


@interruptible
def _join(
    counts: JointCounts,
    rates: dict[str, FittedRates],
    given: dict[str, float],
    seed: int,
    workers: Workers,
) -> Joined:
    """Weigh the modalities that have no `given` share, and fill in what samples lack."""
    evidence = weigh(counts, rates, seed, workers)
    tags = [name for name in rates if name not in given and evidence[name].looks_like_tags]
    tags = tags if len(tags) < len(rates) else []
    weights = _shares({name: evidence[name] for name in rates if name not in tags}, given)
    weights = {name: weights[name] for name in sorted(weights, key=lambda n: (-weights[n], n))}
    scales = {name: weights[name] / (evidence[name].variance + _NO_VARIANCE) for name in weights}
    counts = counts.only(list(weights))
    task = partial(with_donors, Joint(rates, scales), counts.own_rows, seed)
    rows = run_once(counts.source, task, workers, "joining modalities")
    is_imputed = {name: own < 0 for name, own in counts.own_rows.items() if own.min() < 0}
    joint = Joint({name: rates[name][rows[name]] for name in weights}, scales, is_imputed)
    return Joined(replace(counts, filled_rows=rows), joint, weights, tags, evidence)


def _shares(evidence: dict[str, Evidence], given: dict[str, float]) -> dict[str, float]:
    signals = {name: each.signal for name, each in evidence.items() if name not in given}
    left = 1 - sum(given.values())
    shares = given | {name: left * own / sum(signals.values()) for name, own in signals.items()}
    # Rounded, so that the recorded weights give the same map again.
    total = float(f"{sum(shares.values()):.5g}")
    return {name: float(f"{shares[name] / total:.7g}") for name in evidence}


def posterior(
    counts: JointCounts, rates: Joint[FittedRates], rng: np.random.Generator
) -> Posterior | Joint[Posterior]:
    """Return the `Geometry` of one modality or of several."""
    if counts.is_one_matrix:
        ((name, part),) = counts.parts.items()
        return Posterior.of(part, rates.parts[name], rng)
    assert counts.filled_rows
    parts = {
        name: Posterior.of(counts.parts[name], part[counts.samples[name]], rng)
        for name, part in rates.parts.items()
    }
    return Joint({name: parts[name][counts.filled_rows[name]] for name in parts}, rates.scales)
