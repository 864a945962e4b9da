"""Columns that group the samples, as codes from 0: batches, trials and sections."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from . import pitfalls


def group_codes(groups: Any, label: str, n_samples: int) -> Array:
    """Return the codes of a column that every sample must have a value in."""
    if np.shape(groups) != (n_samples,):
        raise ValueError(f"{label} must have one value for each of the {n_samples} samples.")
    codes = pd.factorize(pd.Series(groups))[0]
    if (missing := np.flatnonzero(codes < 0)).size:
        raise ValueError(
            f"{label} is missing (NaN) for {len(missing)} samples, first at row {missing[0]}. "
            "Give every sample a value, or filter those samples out."
        )
    return codes


def batch_codes(
    columns: Mapping[str, Any], n_samples: int
) -> tuple[Array | None, list[str | None]]:
    """Return samples x columns, if there are any, and the warnings about them."""
    codes = {label: group_codes(values, label, n_samples) for label, values in columns.items()}
    warnings = [pitfalls.not_batches(pd.Series(columns[c]), codes[c], c) for c in columns]
    return (np.column_stack(list(codes.values())) if codes else None), warnings


def as_columns(values: Any, argument: str, n_samples: int) -> dict[str, Any]:
    """Split one value or a row of them for each sample, or a list of columns, by their labels."""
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
