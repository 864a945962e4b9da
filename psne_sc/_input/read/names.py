"""Read the names that tables and series carry, and put their rows in the order of the counts."""

from typing import Any

import numpy as np
import pandas as pd

from ..._report import warn


def row_names(matrix: Any) -> pd.Index | None:
    """Return the index of a table, if it has one."""
    return matrix.index if isinstance(matrix, pd.DataFrame) else _coordinate(matrix, 0)


def column_names(matrix: Any) -> pd.Index | None:
    """Return the names of the columns of any table: pandas, polars, Arrow or xarray."""
    if isinstance(matrix, pd.DataFrame):
        return matrix.columns
    for attribute in ("column_names", "columns"):  # Arrow's `columns` are the values.
        if hasattr(matrix, attribute):
            return pd.Index(list(getattr(matrix, attribute)))
    return _coordinate(matrix, 1)


def in_order(values: Any, names: pd.Index | None, argument: str) -> Any:
    """Return Series or a DataFrame with a row for each of `names`, and anything else as it is."""
    if hasattr(values, "obs_names"):  # NumPy would take it apart, which may never end.
        raise TypeError(
            f"`{argument}` takes values, not {type(values).__name__}. Pass the column of its `obs` "
            "or `var`, or the entry of its `obsm`, that holds them."
        )
    if isinstance(values, list | tuple) and values and isinstance(values[0], pd.Series):
        is_by_row = names is not None and len(values) == len(names)
        return values if is_by_row else [in_order(column, names, argument) for column in values]
    if names is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    index = values.index
    if index.equals(names):
        return values
    by_position = "To take the rows as they come, pass `.to_numpy()`."
    if _counts_rows(index) or _counts_rows(names):
        if len(index) == len(names) and names.isin(index).all():
            raise ValueError(
                f"`{argument}` is numbered in another order than the counts, and the numbers may "
                f"be names or just positions. To match them, reorder it with `.loc`. {by_position}"
            )
        if len(index) == len(names):
            return values
    if index.dtype.kind in "iu" and names.dtype.kind not in "iu":  # AnnData turns numbers to text.
        index = index.astype(str)
    is_found = names.isin(index)
    if len(index) == len(names) and not is_found.any():
        warn(
            f"`{argument}` has names like {index[0]!r}, and the counts like {names[0]!r}. None are "
            f"shared, so its rows are taken as they come. Pass `.to_numpy()` if that is right."
        )
        return values
    if not is_found.all():
        raise ValueError(
            f"`{argument}` is matched by its index, which lacks {(~is_found).sum()} of the "
            f"{len(names)} names, first {names[~is_found][0]!r}. {by_position}"
        )
    if not index.is_unique:
        raise ValueError(
            f"`{argument}` is matched by its index, but {index[index.duplicated()][0]!r} is "
            f"repeated. {by_position}"
        )
    return values.iloc[index.get_indexer(names)]


def shared_prefix(names: pd.Index) -> str:
    """Return the "rna:", if any, that `MuData.var_names_make_unique` put before every name."""
    if names.inferred_type != "string" or not len(names) or ":" not in names[0]:
        return ""
    prefix = names[0].partition(":")[0] + ":"
    return prefix if all(name.startswith(prefix) for name in names) else ""


def spelt_like(known: pd.Index, names: pd.Index) -> pd.Index:
    """Return the `names` with the prefix that the `known` ones share, in place of their own."""
    old, new = shared_prefix(names), shared_prefix(known)
    return names if old == new else new + names.astype(str).str.removeprefix(old)


def _counts_rows(index: pd.Index) -> bool:
    """Whether it is the index that pandas gives to rows without names."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _coordinate(matrix: Any, axis: int) -> pd.Index | None:
    is_labelled = hasattr(matrix, "indexes") and len(getattr(matrix, "dims", ())) == 2
    return matrix.indexes.get(matrix.dims[axis]) if is_labelled else None
