"""Read when or where the samples were taken, for `smooth_over`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.arrays import Array, combined_codes
from .._core.model.windows import Places
from .._core.runtime.interrupts import interruptible

_MOST_DIMENSIONS = 3


@interruptible
def as_places(values: Any, label: str, groupings: list[Array], n_samples: int) -> Places:
    """Return checked coordinates. Samples that differ in any of the `groupings` never mix."""
    if sparse.issparse(values) or np.ndim(values) not in (1, 2) or len(values) != n_samples:
        raise ValueError(
            f"{label} must be a time for each of the {n_samples} samples, or a dense matrix with "
            "a row of coordinates for each."
        )
    table = pd.DataFrame(
        values if isinstance(values, pd.Series | pd.DataFrame) else np.array(values)
    )
    if not 1 <= table.shape[1] <= _MOST_DIMENSIONS:
        raise ValueError(
            f"{label} has {table.shape[1]} columns, but `smooth_over` takes a time or up to "
            f"{_MOST_DIMENSIONS} coordinates in space, all in one unit."
        )
    coordinates = np.column_stack([_from_zero(column, label) for _, column in table.items()])
    groups = combined_codes(np.column_stack([np.zeros(n_samples, int), *groupings]))
    return Places(coordinates, groups)


@interruptible
def shared_places(places: Places, label: str) -> str | None:
    """Tell of coordinates that repeat, as when each trial or section starts from zero."""
    table = pd.DataFrame(np.column_stack([places.coordinates, places.groups]))
    if (n_shared := int(table.duplicated(keep=False).sum())) <= len(table) / 2:
        return None
    return (
        f"{n_shared:,} of the {len(table):,} samples have the same {label} as another, so they "
        "would be pooled. If they come from different trials, sessions or sections, name the "
        "column that tells them apart as `smooth_within`."
    )


def _from_zero(column: pd.Series, label: str) -> Array:
    """Count from the least value, before any rounding. Dates and durations become seconds."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    column = column.infer_objects()
    if column.dtype.kind not in "iufmM":
        raise ValueError(
            f"{label} must hold numbers to serve as `smooth_over`, but its type is "
            f"{column.dtype}. Convert it with `pandas.to_numeric`; a column that names trials or "
            "sections belongs in `smooth_within`."
        )
    is_missing = column.isna() | (column.abs() == np.inf if column.dtype.kind == "f" else False)
    if is_missing.any():
        raise ValueError(
            f"{label} is missing or infinite for {is_missing.sum()} samples, first at row "
            f"{np.argmax(is_missing.to_numpy(bool))}. `smooth_over` needs every sample's place; "
            "filter those samples out."
        )
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(seconds=1)).to_numpy(np.float64)
    values = column.to_numpy(np.float64 if column.dtype.kind == "f" else np.int64)
    return (values - values.min()).astype(np.float64)
