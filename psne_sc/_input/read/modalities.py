"""Choose the modalities of a call, and bring each to checked counts as one matrix is."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.joint.counts import JointCounts
from ..._core.model.rank import MOST_FACTORS
from ..._core.runtime.threads import Workers
from ..._report import speaking_of, warn
from ..checks.counts import Selection, checked_counts
from ..checks.features import is_expression
from ..checks.limits import refuse_beyond_memory
from ..options import arguments
from ..options.arguments import AUTO
from ..options.resolved import Resolved
from .columns import of_anndata
from .containers import is_mudata
from .dataset import BY_MODALITY, Part, by_modality, from_part, parts_of
from .select import from_anndata

# The total of so few features is part of their signal: CD3 and CD4 rise together.
SMALL_PANEL = 10
_TAG_MODALITY = re.compile(
    r"hto|hash|multiplex|crispr|guide|(?<![a-z])(cmo|gdo|s?g.?rna|(sample.?)?tag)s?(?![a-z])", re.I
)
_TAG_FEATURE = re.compile(
    r"hash.?tag|(?<![a-z])(hash|HTO|sample.?tag|s?gRNA)(?![a-z])|^CMO.?\d{3}", re.I
)


@dataclass(frozen=True)
class JointSelection:
    """What a call's arguments point to in each modality that is used."""

    parts: dict[str, Part]
    selections: dict[str, Selection]
    asked: dict[str, dict[str, Any]]  # Each modality's own options.
    n_samples: int
    weights: dict[str, float] = field(default_factory=dict)  # Those given, and 0 if left out.
    warnings: tuple[str, ...] = ()
    empty_key: str | None = None

    def resolved(self, name: str, resolved: Resolved) -> Resolved:
        """Return the call's options as they hold for one modality."""
        own = {option: self.asked[name][option] for option in BY_MODALITY}
        return Resolved(resolved.values | own)


def select_any(data: Any, asked: Mapping[str, Any]) -> Selection | JointSelection:
    """Select the counts of an AnnData, or of the modalities of a MuData or of `modality_key`."""
    parts = parts_of(data, asked.get("modality_key"))
    if parts is None:
        if asked.get("modality_weights") is not None:
            raise ValueError("`modality_weights` needs a MuData, or `modality_key`.")
        return from_anndata(data, asked)
    if asked.get("flavor", "fitted") != "fitted":
        raise ValueError(
            f"Several modalities need flavor='fitted', not {asked['flavor']!r}. Leave it out, or "
            f"pass one modality{', as in `adata[name]`' * is_mudata(data)}."
        )
    weights, own = _weights(asked.get("modality_weights"), parts), by_modality(data, parts, asked)
    of_anndata(data, asked, "adata")  # What is wrong with a column is no one modality's fault.
    selections, warnings = {}, []
    for name, part in parts.items():
        if weights.get(name) == 0:
            continue
        if name not in weights and len(parts) > 1 and _are_tags(part):
            weights[name] = 0.0
            warnings.append(tags_left_out(name, "is named like"))
            continue
        with about(name, may_leave_out=False):
            selection = from_part(data, part, own[name])
        if own[name].get("mask_var") is AUTO or own[name].get("mask_var") is None:
            selection = _without_tags(selection)
        if not selection.used.any():
            weights[name] = 0.0
            warnings.append(f"`mask_var` selects no feature of {name!r}, so it is left out.")
            continue
        if own[name].get("size_factors") is AUTO and selection.used.sum() < SMALL_PANEL:
            own[name]["size_factors"] = False
            selection = replace(selection, sizes=np.ones(len(part.samples)))
        selections[name] = selection
    if not selections:
        raise ValueError(f"No modality is left to use. {' '.join(warnings)}")
    given = sum(weights.values())
    if given >= 1 and (others := [name for name in selections if name not in weights]):
        raise ValueError(
            f"`modality_weights` add up to {given:g}, which leaves no share for {others}. Name "
            "every modality, or give shares that add up to less than 1."
        )
    return JointSelection(parts, selections, own, data.n_obs, weights, tuple(warnings))


def _weights(given: Any, parts: Mapping[str, Part]) -> dict[str, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            f"`modality_weights` must be a dictionary, such as {dict.fromkeys(parts, 1)}, not "
            f"{given!r}."
        )
    return {
        arguments.key(
            "modality_weights: modality", name, parts, "the modalities"
        ): arguments.number(f"modality_weights[{name!r}]", weight, 0, 1e12)
        for name, weight in given.items()
    }


def _are_tags(part: Part) -> bool:
    if is_expression(part.name):
        return False
    return bool(_TAG_MODALITY.search(part.name)) or bool(_is_tag(part.features()).all())


def _is_tag(features: pd.Index) -> np.ndarray:
    return np.array([_TAG_FEATURE.search(str(name)) is not None for name in features], bool)


def _without_tags(selection: Selection) -> Selection:
    """Cell Ranger lists hashtags among the antibodies."""
    if is_expression(selection.modality):
        return selection
    is_tag = _is_tag(selection.gene_names) & selection.used
    if not is_tag.any() or is_tag.all():
        return selection
    warning = (
        f"{is_tag.sum()} features are named like hashtags or guides, such as "
        f"{selection.gene_names[is_tag][0]!r}. They would split every cell type, and are left out. "
        "To choose the features yourself, pass `mask_var`."
    )
    return replace(
        selection, mask=selection.used & ~is_tag, warnings=(*selection.warnings, warning)
    )


def tags_left_out(name: str, reason: str) -> str:
    """Return the warning of a modality that would sort the cells by sample or by guide."""
    return (
        f"The modality {name!r} {reason} hashtags or guides, which would split every cell type, so "
        f"it is left out. To use it, pass `modality_weights={{{name!r}: 0.3}}`; a weight of 0 "
        "leaves it out without this warning."
    )


@contextmanager
def about(name: str, may_leave_out: bool = True) -> Iterator[None]:
    """Name the modality in every warning and refusal."""
    subject = f"Modality {name!r}: "
    try:
        with speaking_of(subject):
            yield
    except ValueError as error:
        way_out = f" To leave the modality out, pass `modality_weights={{{name!r}: 0}}`."
        error.args = (f"{subject}{error}{way_out * may_leave_out}",)
        raise


def checked_joint_counts(
    selection: JointSelection, resolved: Resolved, workers: Workers
) -> JointCounts:
    """Return each modality's checked counts, of the samples in which it was measured."""
    widths = [int(own.used.sum()) for own in selection.selections.values()]
    n_factors = sum(min(width, resolved.rates.n_factors or MOST_FACTORS) for width in widths)
    has_batches = resolved.values.get("batch_key") is not None
    refuse_beyond_memory(selection.n_samples, n_factors, has_batches, sum(widths))
    parts = {}
    for name, own in distinct_warnings(selection).items():
        with about(name):
            parts[name] = checked_counts(own, selection.resolved(name, resolved), workers)
    samples = {name: selection.parts[name].samples for name in parts}
    return JointCounts(parts, samples, selection.n_samples).measured(workers)


def distinct_warnings(selection: JointSelection) -> dict[str, Selection]:
    """Give the warnings that concern all modalities, and return them with their own alone."""
    every = [own.warnings for own in selection.selections.values()]
    shared = [text for text in every[0] if len(every) > 1 and all(text in each for each in every)]
    for text in (*selection.warnings, *shared):
        warn(text)
    return {
        name: replace(own, warnings=tuple(text for text in own.warnings if text not in shared))
        for name, own in selection.selections.items()
    }


def warn_of_unmeasured(selection: JointSelection, is_empty: np.ndarray) -> None:
    """Warn of the samples that have no counts in any modality."""
    if is_empty.any():
        marked = f" `obs[{selection.empty_key!r}]` marks them." if selection.empty_key else ""
        warn(
            f"{is_empty.sum()} of {len(is_empty)} samples have no counts in any modality used "
            "(they are empty). They keep their rows, but their places mean nothing; consider "
            f"filtering them.{marked}"
        )
