"""Choose the modalities of a call, each with the options that hold for it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._report import WARNING, about, say
from ..checks import tags
from ..checks.counts import require_samples
from ..options import arguments
from ..options.arguments import AUTO
from ..selection import ONLY, Matrix, SampleColumns, Selection
from .columns import of_table
from .dataset import Dataset, Part
from .matrix import of_part
from .names import in_order
from .samples import in_memory

# The options that may be dictionaries by modality, and what holds for one that is not named.
BY_MODALITY = {"layer": None, "use_raw": False, "mask_var": AUTO, "size_factors": AUTO}


def select(data: Dataset, asked: Mapping[str, Any], doubted: Collection[str] = ()) -> Selection:
    """Return what a call's arguments point to. The counts are not checked yet.

    The modalities that are `doubted` are left out without a warning if they hold no usable counts.
    """
    weights, own = _given_weights(data, asked), by_modality(data, asked)
    if ONLY in data.parts:
        require_samples(len(data.samples), len(data.parts[ONLY].features(own[ONLY].get("use_raw"))))
    columns, warnings = of_table(data.samples, asked)
    parts = {}
    for name, part in data.parts.items():
        if weights.get(name) == 0:
            continue
        may_be_tags = name not in weights and len(data.parts) > 1
        with about(name):
            found = _usable(part, own[name], columns, may_be_tags, name in doubted)
        if isinstance(found, Matrix):
            parts[name] = found
        else:
            weights[name] = 0.0
            warnings += [found] * bool(found)
    if not parts:
        raise ValueError(
            f"No modality is left to use. {' '.join(warnings) or 'Check your filters.'}"
        )
    given = sum(weights.values())
    if given >= 1 and (others := [name for name in parts if name not in weights]):
        raise ValueError(
            f"`modality_weights` add up to {given:g}, which leaves no share for {others}. Name "
            "every modality, or give shares that add up to less than 1."
        )
    return Selection(parts, len(data.samples), tuple(warnings), weights)


def _usable(
    part: Part,
    options: Mapping[str, Any],
    columns: SampleColumns,
    may_be_tags: bool,
    is_doubted: bool,
) -> Matrix | str:
    """Return a modality's matrix, or else the warning, if any, with which it is left out."""
    name, features = part.name, part.features(options.get("use_raw"))
    if name == ONLY:
        return of_part(part, options, columns)
    if len(part.samples) < 2 or not len(features):
        say(f"    leaving out {name!r}: it has {len(part.samples)} cells, {len(features)} features")
        return ""
    if may_be_tags and (is_doubted or tags.are_named_so(name, features)):
        is_there = options.get("layer") in (None, *part.holder.layers)
        values = part.counts(options.get("layer"), options.get("use_raw"))[0] if is_there else None
        if tags.are_tags_or_no_counts(values):
            if is_doubted:
                say(f"p-SNE: {name!r} holds tags or no raw counts, and is left out.", WARNING)
            return "" if is_doubted else tags.left_out(name, "is named like")
    matrix = of_part(part, options, columns)
    if not matrix.used.any():
        return f"`mask_var` selects no feature of {name!r}, so it is left out."
    if options.get("mask_var") is AUTO or options.get("mask_var") is None:
        is_tag, warning = tags.among_features(name, matrix.values, features, matrix.used)
        if warning:
            return replace(matrix, mask=matrix.used & ~is_tag, warnings=(*matrix.warnings, warning))
    return matrix


def _given_weights(data: Dataset, asked: Mapping[str, Any]) -> dict[str, float]:
    if ONLY not in data.parts and asked.get("flavor", "fitted") != "fitted":
        raise ValueError(
            f"Several modalities need flavor='fitted', not {asked['flavor']!r}. Leave it out, or "
            f"pass one modality{', as in `adata[name]`' * (data.modality_key is None)}."
        )
    if (given := asked.get("modality_weights")) is None:
        return {}
    if ONLY in data.parts:
        raise ValueError("`modality_weights` needs a MuData, or `modality_key`.")
    if not isinstance(given, Mapping | pd.Series):
        example = dict.fromkeys(data.parts, 1)
        raise ValueError(
            f"`modality_weights` must be a dictionary, such as {example}, not {given!r}."
        )
    for name, _ in given.items():
        arguments.key("modality_weights: modality", name, data.parts, "the modalities")
    return {
        str(n): arguments.number(f"modality_weights[{n!r}]", w, 0, 1e12) for n, w in given.items()
    }


def by_modality(data: Dataset, asked: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each modality's own options. One value holds for the modalities that have it."""
    own: dict[str, dict[str, Any]] = {name: {} for name in data.parts}
    for option in filter(asked.__contains__, BY_MODALITY):
        value = asked[option]
        if ONLY in data.parts and isinstance(value, Mapping):
            raise ValueError(f"`{option}` is by modality, but there is one matrix. Pass one value.")
        if ONLY in data.parts:
            value = {ONLY: value}
        elif not isinstance(value, Mapping):
            value = _spread(data, option, value)
        for name in value:
            arguments.key(f"{option}: modality", name, data.parts, "the modalities")
        for name in data.parts:
            own[name][option] = value.get(name, BY_MODALITY[option])
    return own


def _spread(data: Dataset, option: str, value: Any) -> dict[str, Any]:
    parts, is_mudata, having = data.parts, data.modality_key is None, []
    if option == "size_factors" and isinstance(value, str) and value != "totals":
        for name, part in parts.items() if is_mudata else ():
            having += [name] * (value.removeprefix(f"{name}:") in part.holder.obs.columns)
        if not having and len(parts) > 1 and data.samples.has(value):
            raise ValueError(
                f"Each modality has its own depth. Say whose this is, as in "
                f"`size_factors={{{next(iter(parts))!r}: {value!r}}}`."
            )
    elif option == "mask_var" and isinstance(value, str):
        having = [name for name, part in parts.items() if value in part.holder.var.columns]
        name, _, own = value.partition(":")
        if not having and name in parts and own in parts[name].holder.var.columns:
            return {name: own}
        if not having and value in data.var.columns:
            return _split_mask(data, in_memory(data.var, value).to_numpy())
    elif option == "mask_var" and np.ndim(value) and is_mudata:
        return _split_mask(data, np.asarray(in_order(value, data.var.index, option)))
    elif option == "layer" and isinstance(value, str):
        having = [name for name, part in parts.items() if value in part.holder.layers]
    elif option == "use_raw":
        having = [name for name, part in parts.items() if part.holder.raw is not None]
    return dict.fromkeys(having or parts, value)  # If none has it, the first will say so.


def _split_mask(data: Dataset, mask: Any) -> dict[str, Any]:
    each = [part.features(False) for part in data.parts.values()]
    names = np.concatenate(each)
    if mask.shape != names.shape or not np.array_equal(names, data.var.index):
        raise ValueError(
            f"`mask_var` must have one value for each of the {len(names):,} features of all "
            "modalities, in their order. Or give a dictionary with a mask for each modality."
        )
    ends = np.cumsum([len(own) for own in each])
    return dict(zip(data.parts, np.split(mask, ends[:-1]), strict=True))
