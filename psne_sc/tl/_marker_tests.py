"""The p-values of `tl.markers`: the options that they follow, and the features held out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.evidence.dealing import in_second_half
from .._core.evidence.halves import split
from .._core.evidence.pvalues import Comparison, confirmed, held_out_z_scores, sorted_again
from .._core.genes.markers import Contrast
from .._core.joint.counts import JointCounts
from .._core.model.counts import Counts
from .._core.runtime.threads import Workers
from .._input.checks.sharing import require_own_counts
from .._input.options.arguments import AUTO
from .._input.options.resolved import Resolved
from .._input.read.grouping import Grouping
from .._input.selection import ONLY, Selection
from ._following import with_stored_options, without_auto


@dataclass(frozen=True)
class Ranked:
    """One modality's contrasts by group, and what they were made from."""

    contrasts: dict[str, Contrast]
    params: dict[str, Any]
    counts: Counts  # Of all features that give depth.
    columns: list[Array]  # The ranked ones, in blocks that the same samples measured.
    is_weighed: list[Array]  # By block, the rows that count.
    in_all: Array  # Marks the features that every panel has.


def options_for(adata: AnnData, call: Callable[..., Any], asked: dict[str, Any]) -> dict[str, Any]:
    """With tests, follow the stored map. The genes and their depth are found as without tests."""
    if not asked["pvals"]:
        for option in ("like", "covariates"):
            if asked[option] is not AUTO and asked[option] is not None:
                raise ValueError(f"`{option}` applies only to the p-values. Pass `pvals=True` too.")
        return without_auto(asked)
    options = with_stored_options(adata, call, asked)[1] | {"mask_var": asked["mask_var"]}
    if asked["size_factors"] is AUTO:
        sizing = options["size_factors"]
        each = sizing if isinstance(sizing, dict) else {ONLY: sizing}
        each = {name: AUTO if own == "totals" else own for name, own in each.items()}
        options["size_factors"] = each.get(ONLY, each)
    return options


def tested(
    each: dict[str, Ranked],
    selection: Selection,
    grouping: Grouping,
    resolved: Resolved,
    workers: Workers,
) -> dict[str, Ranked]:
    """Weaken each z-score to what the other half of the features confirms."""
    samples = {name: selection.parts[name].samples for name in each}
    counts = JointCounts({n: own.counts for n, own in each.items()}, samples, selection.n_samples)
    if resolved.values["check_values"]:
        require_own_counts(counts, workers)
    compared = Comparison(grouping.codes, grouping.ranked, grouping.reference)
    halves = split(counts, workers, {name: own.in_all for name, own in each.items()})
    weights = resolved.values.get("modality_weights") or {}
    sortings = sorted_again(counts, halves, weights, resolved.rates, grouping.codes, workers)

    def weakened(name: str, own: Ranked) -> Ranked:
        in_second = in_second_half(own.counts.survey)
        z_scores = np.full((len(grouping.ranked), len(in_second)), np.nan)
        for is_second, half in enumerate(halves):
            # A modality too small to halve has sorted nothing, so either sorting can test it.
            part, groups = half.parts.get(name, own.counts), sortings[1 - is_second][samples[name]]
            for block, is_weighed in zip(own.columns, own.is_weighed, strict=True):
                if len(columns := block[in_second[block] == is_second]):
                    z_scores[:, columns] = held_out_z_scores(
                        own.counts.source.only(columns),
                        part,
                        np.where(is_weighed, groups, -1),
                        replace(compared, groups=compared.groups[samples[name]]),
                        workers,
                    )
        names = (grouping.names[group] for group in grouping.ranked)
        by_group = dict(zip(names, z_scores[:, np.sort(np.hstack(own.columns))], strict=True))
        found = {
            group: replace(contrast, z_scores=confirmed(contrast.z_scores, by_group[group]))
            for group, contrast in own.contrasts.items()
        }
        return replace(own, contrasts=found)

    return {name: weakened(name, own) for name, own in each.items()}
