"""Read what a call is told of each sample: its batches, labels, coordinates and covariates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..checks.covariates import covariate_values
from ..checks.groups import batch_codes, group_codes
from ..checks.labels import label_codes
from ..checks.places import as_places, overlaid
from ..options import arguments
from ..selection import SampleColumns
from .names import in_order
from .samples import SampleTable

_OPTIONS = ("batch_key", "labels_key", "smooth_within", "covariates")


def of_table(
    table: SampleTable, asked: Mapping[str, Any], is_query: bool = False, warns: bool = True
) -> tuple[SampleColumns, list[str]]:
    """Return the columns that the options name, and the warnings about them."""

    def named(option: str) -> dict[str, Any]:
        keys = arguments.column_names(option, asked.get(option))
        return {f"`{table.code}.obs[{key!r}]`": table.column(option, key) for key in keys}

    keys = arguments.column_names("smooth_over", asked.get("smooth_over"))
    over, label = None, f"`{table.code}.obs[{keys[0] if len(keys) == 1 else keys!r}]`"
    if len(keys) == 1 and not table.has(keys):
        where = f"`{table.code}.obs` or `{table.code}.obsm`"
        over = table.obsm[arguments.key("smooth_over", keys[0], [*table.obsm, *table.keys], where)]
        over = over.to_memory() if hasattr(over, "to_memory") else over
        label = f"`{table.code}.obsm[{keys[0]!r}]`"
    elif keys:
        over = pd.DataFrame({key: column.array for key, column in named("smooth_over").items()})
    given, others = {option: named(option) for option in _OPTIONS}, table.columns()
    return _checked(given, over, label, others if warns else None, asked, len(table), is_query)


def of_arrays(
    asked: Mapping[str, Any], samples: pd.Index | None, n_samples: int, is_query: bool
) -> tuple[SampleColumns, list[str]]:
    """Likewise for columns that are given as values. An index is matched with `samples`."""
    given = {}
    for option in _OPTIONS:
        argument = "batches" if option == "batch_key" else option
        values = in_order(asked.get(option), samples, argument)
        given[option] = _as_columns(values, argument, n_samples)
    over = as_table(in_order(asked.get("smooth_over"), samples, "smooth_over"), n_samples)
    width = {"smooth_width": asked.get("smooth_width")}
    return _checked(given, over, "`smooth_over`", (), width, n_samples, is_query)


def _checked(
    given: Mapping[str, Mapping[str, Any]],
    over: Any,
    label: str,
    others: Iterable[pd.Series] | None,
    asked: Mapping[str, Any],
    n_samples: int,
    is_query: bool,
) -> tuple[SampleColumns, list[str]]:
    """`others` are searched for sections that lie over each other. None skips that search."""
    batches, warnings = batch_codes(given["batch_key"], n_samples)
    labels, label_warnings = label_codes(given["labels_key"])
    within, width, places = given["smooth_within"], asked.get("smooth_width"), None
    if over is not None:
        groups = [group_codes(values, name, n_samples) for name, values in within.items()]
        places = as_places(
            over, label, groups + ([] if batches is None else [*batches.T]), n_samples
        )
        if others is not None and width != 0:
            keys = arguments.column_names("smooth_within", asked.get("smooth_within"))
            warnings.append(overlaid(places, label, others, keys, is_query))
    elif within or width is not None:
        option = "smooth_within" if within else "smooth_width"
        raise ValueError(f"`{option}` needs `smooth_over`: a time, or coordinates.")
    covariates = covariate_values(given["covariates"], n_samples, is_query)
    told = list(filter(None, warnings + label_warnings))
    return SampleColumns(batches, labels, places, covariates), told


def _as_columns(values: Any, argument: str, n_samples: int) -> dict[str, Any]:
    """Return the columns of a vector, a table or a list of columns, by their names in messages."""
    if values is None:
        return {}
    table = as_table(values, n_samples)
    if not isinstance(table, pd.DataFrame):
        return {f"`{argument}`": table}
    return {f"Column {i} of `{argument}`": table.iloc[:, i] for i in range(table.shape[1])}


def as_table(values: Any, n_samples: int) -> Any:
    """Return several columns as a DataFrame in which each keeps its type, and one as it is."""
    if isinstance(values, list | tuple) and len(values) != n_samples:
        if values and all(np.shape(column) == (n_samples,) for column in values):
            return pd.DataFrame({i: pd.Series(c).array for i, c in enumerate(values)})
    elif isinstance(values, pd.MultiIndex):
        return values.to_frame(index=False, allow_duplicates=True)
    if isinstance(values, pd.DataFrame) or sparse.issparse(values) or np.ndim(values) != 2:
        return values
    return pd.DataFrame(np.asarray(values))
