"""Read what a call is told of each sample: its batches, its labels and its coordinates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.model.windows import Places
from ..checks.covariates import covariate_values
from ..checks.groups import as_columns, as_table, batch_codes, group_codes
from ..checks.labels import label_codes
from ..checks.places import as_places, overlaid
from ..options import arguments
from .containers import is_mudata
from .names import in_order
from .samples import merged, modality_columns


@dataclass(frozen=True)
class SampleColumns:
    """The fields of a `Selection` that come from these columns."""

    batches: Array | None
    labels: Array | None
    places: Places | None
    covariates: Array | None
    warnings: tuple[str, ...]


def of_anndata(
    adata: AnnData, asked: Mapping[str, Any], name: str, is_query: bool = False
) -> SampleColumns:
    """Read the columns that the options name."""
    batches, warnings = batch_codes(_named(adata, asked, "batch_key", name), adata.n_obs)
    labels, label_warnings = label_codes(_named(adata, asked, "labels_key", name))
    places, label = _places_in(adata, asked, batches, name)
    if places is not None and asked.get("smooth_width") != 0:
        within = arguments.column_names("smooth_within", asked.get("smooth_within"))
        warnings.append(overlaid(places, label, obs_columns(adata), within, is_query))
    covariates = covariate_values(_named(adata, asked, "covariates", name), adata.n_obs, is_query)
    told = tuple(filter(None, warnings + label_warnings))
    return SampleColumns(batches, labels, places, covariates, told)


def of_arrays(
    asked: Mapping[str, Any], samples: pd.Index | None, n_samples: int, is_query: bool
) -> SampleColumns:
    """Read columns that are given as values. Those with an index are matched with `samples`."""

    def columns(option: str, argument: str) -> dict[str, Any]:
        return as_columns(in_order(asked.get(option), samples, argument), argument, n_samples)

    batches, warnings = batch_codes(columns("batch_key", "batches"), n_samples)
    over = as_table(in_order(asked.get("smooth_over"), samples, "smooth_over"), n_samples)
    within, label = columns("smooth_within", "smooth_within"), "`smooth_over`"
    places = _places(over, label, within, asked, batches, n_samples)
    if places is not None and asked.get("smooth_width") != 0:
        warnings.append(overlaid(places, label, (), [], False))
    covariates = covariate_values(columns("covariates", "covariates"), n_samples, is_query)
    return SampleColumns(batches, None, places, covariates, tuple(filter(None, warnings)))


def places_of(adata: AnnData, asked: Mapping[str, Any], name: str) -> Places | None:
    """Return only the samples' coordinates and groups."""
    batches = batch_codes(_named(adata, asked, "batch_key", name), adata.n_obs)[0]
    return _places_in(adata, asked, batches, name)[0]


def obs_column(adata: AnnData, argument: str, key: Any, name: str = "adata") -> pd.Series:
    """Return a column of `obs`, in memory even if the table is lazy."""
    arguments.key(argument, key, obs_keys(adata), f"`{name}.obs`")
    if key in adata.obs.columns:
        return in_memory(adata.obs, key)
    held = {mod: in_memory(adata.mod[mod].obs, own) for mod, own in modality_columns(adata)[key]}
    return merged(held, adata, key, name)


def obs_keys(adata: AnnData) -> list[Any]:
    """Return the names that `obs_column` finds: in a MuData, those of its modalities too."""
    return list(
        dict.fromkeys([*adata.obs.columns, *(modality_columns(adata) if is_mudata(adata) else ())])
    )


def joint_column(adata: AnnData, argument: str, keys: Any) -> pd.Series:
    """Return one column as it is, or the combinations of several, joined by "_" as scanpy does."""
    names = arguments.column_names(argument, keys) or [keys]
    columns = [obs_column(adata, argument, name) for name in names]
    if len(columns) == 1:
        return columns[0]
    each = [pd.factorize(column, sort=True) for column in columns]
    table = np.column_stack([codes for codes, _ in each])
    is_known, codes = (table >= 0).all(axis=1), np.full(len(table), -1)
    found, codes[is_known] = np.unique(table[is_known], return_inverse=True, axis=0)
    parts = (values[some].astype(str) for (_, values), some in zip(each, found.T, strict=True))
    labels = pd.Index(["_".join(row) for row in zip(*parts, strict=True)])
    if not labels.is_unique:
        raise ValueError(
            f"Different combinations of `{argument}={names}` are both written "
            f"{labels[labels.duplicated()][0]!r}. Rename the values that hold '_'."
        )
    return pd.Series(pd.Categorical.from_codes(codes, labels), name="_".join(names))


def obs_columns(adata: AnnData) -> Iterable[pd.Series]:
    """Yield every column of `obs`, one at a time."""
    names = pd.Index(adata.obs.columns)
    return (in_memory(adata.obs, key) for key in names[~names.duplicated(keep=False)])


def in_memory(table: Any, key: str) -> pd.Series:
    """Return a column of a table that may be lazy."""
    return table[key] if isinstance(table, pd.DataFrame) else table[[key]].to_memory()[key]


def _named(adata: AnnData, asked: Mapping[str, Any], option: str, name: str) -> dict[str, Any]:
    """Return the columns of `obs` that an option names, by their labels in messages."""
    return {
        f"`{name}.obs[{key!r}]`": obs_column(adata, option, key, name)
        for key in arguments.column_names(option, asked.get(option))
    }


def _places_in(
    adata: AnnData, asked: Mapping[str, Any], batches: Array | None, name: str
) -> tuple[Places | None, str]:
    keys = arguments.column_names("smooth_over", asked.get("smooth_over"))
    over, label = None, f"`{name}.obs[{keys[0] if len(keys) == 1 else keys!r}]`"
    if len(keys) == 1:
        choices = [*adata.obsm, *obs_keys(adata)]
        arguments.key("smooth_over", keys[0], choices, f"`{name}.obs` or `{name}.obsm`")
    if len(keys) == 1 and keys[0] not in obs_keys(adata):
        over, label = adata.obsm[keys[0]], f"`{name}.obsm[{keys[0]!r}]`"
        over = over.to_memory() if hasattr(over, "to_memory") else over
    elif keys:
        columns = _named(adata, asked, "smooth_over", name)
        over = pd.DataFrame({key: column.array for key, column in columns.items()})
    within = _named(adata, asked, "smooth_within", name)
    return _places(over, label, within, asked, batches, adata.n_obs), label


def _places(
    over: Any,
    label: str,
    within: Mapping[str, Any],
    asked: Mapping[str, Any],
    batches: Array | None,
    n_samples: int,
) -> Places | None:
    if over is None:
        if within or asked.get("smooth_width") is not None:
            option = "smooth_within" if within else "smooth_width"
            raise ValueError(f"`{option}` needs `smooth_over`: a time, or coordinates.")
        return None
    groupings = [group_codes(values, name, n_samples) for name, values in within.items()]
    return as_places(over, label, groupings + ([] if batches is None else [*batches.T]), n_samples)
