"""Select new cells' counts as those of a reference were, in the modalities that both have."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from anndata import AnnData

from ..._report import about
from ..checks.counts import require_samples
from ..checks.features import are_biotypes, is_expression, type_columns
from ..checks.matching import LEAST_SHARE, examples
from ..options import arguments
from ..selection import ONLY, Selection
from .columns import of_table
from .containers import MuData, is_mudata
from .dataset import Dataset, read
from .matrix import of_part
from .names import spelt_like
from .samples import SampleTable, in_memory
from .select import by_modality

# Genes include the names of most antibodies, but those are only a sliver of the genes.
_LEAST_OF_QUERY = 0.05


@dataclass(frozen=True)
class Wanted:
    """What one modality of a reference asks of new cells."""

    names: pd.Index  # Of all its features.
    needed: pd.Index  # Of those that the map rests on.
    params: Mapping[str, Any]


def read_query(data: AnnData | MuData, params: Mapping[str, Any]) -> Dataset:
    """Read new cells. One matrix is split by its types of features if the reference has several."""
    if "modality_weights" in params and not is_mudata(data):
        for column in (params.get("modality_key", ""), *type_columns(data.var.columns)):
            if column in data.var.columns:
                types = in_memory(data.var, column)
                if types.notna().all() and not are_biotypes(types.unique()):
                    return read(data, column)
    return read(data)


def select_query(
    data: Dataset, wanted: Mapping[str, Wanted], given: Mapping[str, Any], omitted: list[str]
) -> Selection:
    """Return the new cells' modalities by the reference's names for them, and in its order.

    Each `Matrix` keeps the name that it has in `data`. The reference `omitted` some on purpose.
    """
    require_samples(len(data.samples), 1, least=1)
    own = by_modality(data, {option: given[option] for option in ("layer", "use_raw")})
    held = {
        name: part.features(own[name]["use_raw"])
        for name, part in data.parts.items()
        if len(part.samples) and name not in omitted
    }
    pairs, unused = _paired(held, wanted)
    asked = _column_options(data.samples, [wanted[name].params for name in pairs])
    if given["batch_key"] is not None:
        asked["batch_key"] = given["batch_key"]
    columns, warnings = of_table(data.samples, asked, is_query=True)
    if given["batch_key"] is None:  # Batches then only part the samples that are pooled.
        columns = replace(columns, batches=None)
    parts = {}
    for name, own_name in pairs.items():
        params, names = wanted[name].params, wanted[name].names
        sizing = params.get("size_factors")
        options = own[own_name] | {"size_factors": sizing if isinstance(sizing, str) else False}
        pooled = columns if params.get("smoothed") else replace(columns, places=None)
        with about(own_name):
            matrix = of_part(data.parts[own_name], options, pooled)
        parts[name] = replace(matrix, gene_names=spelt_like(names, matrix.gene_names))
    return Selection(parts, len(data.samples), (*unused, *warnings))


def _paired(
    held: Mapping[str, pd.Index], wanted: Mapping[str, Wanted]
) -> tuple[dict[str, str], list[str]]:
    """Pair modalities by their features, namesakes first. Also return warnings of those left."""
    if list(held) == list(wanted) == [ONLY]:
        return {ONLY: ONLY}, []
    ranks, problems = {}, {}
    for own, features in held.items():
        for name, known in wanted.items():
            spelt = spelt_like(known.names, features)
            n_found, n_needed = known.needed.isin(spelt).sum(), len(known.needed)
            n_shared = spelt.isin(known.names).sum()
            is_alike = n_shared >= _LEAST_OF_QUERY * len(spelt) or is_expression(name, known.names)
            if n_found >= max(LEAST_SHARE * n_needed, min(2, n_needed)):
                if own == name or is_alike:
                    ranks[name, own] = own == name, n_shared / len(spelt.union(known.names))
            elif own == name or 2 * n_shared > len(spelt):
                problems[own] = (
                    f"The new cells' {own or 'matrix'!r} has {n_found} of the {n_needed} features "
                    f"that the map's {name or 'matrix'!r} rests on, and "
                    f"{LEAST_SHARE:.0%} are needed."
                )
    pairs: dict[str, str] = {}
    for name, own in sorted(ranks, key=ranks.__getitem__, reverse=True):
        if name not in pairs and own not in pairs.values():
            pairs[name] = own
    if not pairs:
        stored = "; ".join(examples(known.names) for known in wanted.values())
        raise ValueError(
            f"{' '.join(problems.values()) or 'The new cells share no features with the map.'} The "
            f"map has stored names like {stored}. Rename the new cells' features to match, and "
            "check that cells are rows."
        )
    unused = [
        problems.get(own, f"The reference has no modality like {own!r}.") + " It is not used."
        for own, features in held.items()
        if own not in pairs.values() and len(features)
    ]
    return {name: pairs[name] for name in wanted if name in pairs}, unused


def _column_options(table: SampleTable, each: list[Mapping[str, Any]]) -> dict[str, Any]:
    """The options by which new samples are treated as the reference's were."""
    params = next((own for own in each if own.get("smoothed")), each[0])
    is_smoothed, asked = bool(params.get("smoothed")), {}
    for option in ("covariates", *("smooth_over", "smooth_within") * is_smoothed):
        asked[option] = arguments.column_names(option, params.get(option))
        for column in asked[option]:
            if column not in [*table.keys, *table.obsm]:
                raise arguments.MissingKeyError(
                    f"The reference was mapped with {column!r} as `{option}`, and new samples are "
                    f"treated alike, but `adata` has no {column!r}. Add it, in the reference's "
                    "unit."
                )
    if is_smoothed and table.has(params.get("batch_key")):
        asked["batch_key"] = params["batch_key"]
    return asked
