"""Bring new samples into a reference's geometry, with or without their batch effects."""

from dataclasses import replace
from functools import partial

import numpy as np

from .arrays import Array, run_once
from .fitted import FittedRates
from .model.counts import Counts
from .model.geometry import metric_root
from .model.model import project
from .rare.profiles import marker_scores, rare_coordinates
from .runtime.interrupts import interruptible
from .runtime.threads import Workers
from .transfer.query import align_query


def as_compared(reference: FittedRates, align: bool) -> FittedRates:
    """New samples that keep their batch effects are compared with the reference as it was."""
    if align or reference.uncorrected is None:
        return reference
    return replace(reference, factors=reference.uncorrected)


@interruptible
def new_rates(
    reference: FittedRates,
    counts: Counts,
    columns: Array,
    missing: float,
    align: bool,
    workers: Workers,
) -> tuple[FittedRates, Array | None]:
    """Return the new samples' rates and, if aligned, the share of its shift that each was given.

    `columns` says where each of the reference's genes is in `counts`, or holds -1. The sizes lack
    the share `missing` of what they should be.
    """
    model, trust = reference.model, None
    samples = replace(counts.samples, sizes=counts.samples.sizes / (1 - missing))
    seen, variance = columns[model.genes], (missing / 2) ** 2
    factors = undamped = project(samples.source, samples.sizes, model, workers, seen, variance)
    factors = (
        replace(reference, factors=factors).without_covariates(counts.covariates, workers).factors
    )
    if align:
        of_covariates = undamped - factors  # The rare types were found with these still in.
        task = partial(_aligned, reference, factors, counts.batches)
        factors, undamped, trust = run_once(counts.source, task, workers, "aligning batches")
        undamped += of_covariates
    rare = None
    if reference.rare_types is not None:
        types = reference.rare_types.observed_in(columns)
        scores = marker_scores(samples, undamped, metric_root(model), types, workers)
        rare = rare_coordinates(scores, samples.sizes, types)
    return replace(reference, factors=factors, uncorrected=None, rare=rare), trust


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
