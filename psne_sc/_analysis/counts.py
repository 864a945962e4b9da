"""From a selection to checked counts. Every call that reads counts comes through here."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.arrays import Result
from .._core.joint.counts import JointCounts
from .._core.model.counts import Counts, smoothed
from .._core.model.features import USUAL_GENES
from .._core.model.rank import MOST_FACTORS
from .._core.runtime.threads import Workers
from .._input.checks.counts import NoCountsError, checked_values
from .._input.checks.limits import refuse_beyond_memory
from .._input.options.arguments import AUTO
from .._input.options.resolved import Resolved
from .._input.selection import ONLY, Matrix, Selection
from .._report import about, warn
from . import depth
from .measured import as_measured


def each_modality(
    selection: Selection, read: Callable[[str, Matrix], Result], *, has_weights: bool = False
) -> dict[str, Result]:
    """Give the selection's warnings, and `read` each modality that has counts.

    `has_weights` tells whether the call takes `modality_weights`, which an error can then offer.
    """
    for warning in selection.warnings:
        warn(warning)
    found, errors = {}, {}
    for name, matrix in selection.parts.items():
        try:
            with about(matrix.name, has_weights):
                found[name] = read(name, matrix)
        except NoCountsError as error:
            errors[name] = error
    if not found:
        raise next(iter(errors.values()))
    for name in errors if has_weights else ():
        warn(f"The modality {name!r} has no counts in these cells, so it is left out.")
    return found


def checked_counts(
    selection: Selection, resolved: Resolved, workers: Workers
) -> tuple[Selection, JointCounts]:
    """Return what of the selection was measured, and its counts, smoothed if that was asked for."""
    if resolved.has_model:
        widths = [int(matrix.used.sum()) for matrix in selection.parts.values()]
        n_factors = sum(min(width, resolved.rates.n_factors or MOST_FACTORS) for width in widths)
        has_batches = resolved.values.get("batch_key") is not None
        refuse_beyond_memory(selection.n_samples, n_factors, has_batches, sum(widths))
    everyone = np.concatenate([matrix.samples for matrix in selection.parts.values()])
    has_others = np.bincount(everyone) > 1

    def read(_: str, matrix: Matrix) -> tuple[Matrix, Counts]:
        matrix = depth.without_depth_if_small(matrix)
        counts = checked_values(matrix, resolved.values["check_values"], workers)
        if not resolved.has_model:
            return matrix, counts
        matrix, counts = as_measured(matrix, counts, has_others[matrix.samples], workers)
        return matrix, _for_fit(matrix, counts, resolved, workers)

    found = each_modality(selection, read, has_weights=True)
    selection = replace(selection, parts=selection.parts | {n: own[0] for n, own in found.items()})
    return selection, joint_counts(selection, {name: own[1] for name, own in found.items()})


def joint_counts(selection: Selection, parts: dict[str, Counts]) -> JointCounts:
    """Line the modalities up, and warn of the samples without counts in any, even after pooling."""
    samples = {name: selection.parts[name].samples for name in parts}
    is_empty = np.ones(selection.n_samples, bool)
    for name, counts in parts.items():
        is_empty[samples[name][counts.samples.totals > 0]] = False
    if is_empty.any():
        marked = f" `obs[{selection.empty_key!r}]` marks them." if selection.empty_key else ""
        if any(counts.pooling for counts in parts.values()):
            marked = " Their neighbours in `smooth_over` are empty too."
        warn(
            f"{is_empty.sum()} of {len(is_empty)} samples have no counts in "
            f"{'the genes' if ONLY in parts else 'any modality'} used (they are empty). They keep "
            f"their rows, but their places mean nothing; consider filtering them.{marked}"
        )
    return JointCounts(parts, samples, selection.n_samples)


def _for_fit(matrix: Matrix, counts: Counts, resolved: Resolved, workers: Workers) -> Counts:
    options, width = resolved.rates, resolved.rates.smooth_width
    if matrix.columns.places is not None:
        may_drop_sizes = matrix.options.get("size_factors", AUTO) is AUTO
        counts = smoothed(counts, matrix.columns.places, may_drop_sizes, options, workers)
        if not counts.pooling and width != 0:
            warn(
                "Neighbours in `smooth_over` predict a sample's counts no better than chance"
                + (" at any width" if width is None else f" at `smooth_width={width:g}`")
                + ", so the counts are not pooled: that would only draw their noise as threads. "
                "Check that the rows and their coordinates match, and the unit of any "
                "`smooth_width`."
            )
    n_expressed = int(np.count_nonzero(counts.survey.gene_totals))
    most_factors = min(len(counts.sizes), n_expressed, options.n_top_genes or USUAL_GENES)
    if options.n_factors is not None and options.n_factors > most_factors:
        warn(f"`n_factors={options.n_factors}` is more than the data allow; using {most_factors}.")
    if n_expressed == 1 and matrix.sizes is None and not counts.pooling:
        warn("With one gene, dividing by the total would leave nothing; size factors are off.")
        return replace(counts, modality=counts.modality.without_sizes(workers))
    return counts
