"""Read when or where the samples were taken, for `smooth_over`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, combined_codes
from ..._core.model.smoothing import MOST_IN_CHOSEN_WINDOW
from ..._core.model.windows import RADIUS, Places
from ..._core.runtime.interrupts import interruptible
from ..._report import warn
from . import sections

_MOST_DIMENSIONS = 3
# New samples may be this many times denser or sparser than the reference, as a test split is.
_MOST_DENSITY_RATIO = 6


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
def overlaid(
    places: Places, label: str, columns: Iterable[pd.Series], within: list[str], is_query: bool
) -> str | None:
    """Tell of trials or sections that each have their own origin, and that `within` does not part.

    `columns` are those that may tell them apart.
    """
    if names := sections.overlaid_by(places, columns):
        keys = [*names, *within]
        option = f"`smooth_within={keys if len(keys) > 1 else keys[0]!r}`"
        remedy = "place each by itself, or make the map with" if is_query else "pass"
        return (
            f"The groups of {' and '.join(f'`obs[{name!r}]`' for name in names)} lie over each "
            f"other in {label}, as sections, fields of view or trials do that each have their own "
            "origin. Unrelated samples would be pooled. "
            f"To keep them apart, {remedy} {option}."
        )
    table = pd.DataFrame(np.column_stack([places.coordinates, places.groups]))
    if (n_shared := int(table.duplicated(keep=False).sum())) <= len(table) / 2:
        return None
    return (
        f"{n_shared:,} of the {len(table):,} samples have the same {label} as another, so they "
        "would be pooled. If they come from different trials, sessions or sections, name the "
        "columns that tell them apart as `smooth_within`."
    )


def warn_of_other_unit(
    new: Places, reference: Places | None, width: float, spacing: float | None = None
) -> None:
    """Warn of new samples that are spaced unlike those of a reference that was pooled at `width`.

    `spacing` is how far apart the reference's samples lay. If neither that nor their coordinates
    are known, it is bounded by the width.
    """
    n_dimensions = new.coordinates.shape[1]
    if reference is not None and n_dimensions != reference.coordinates.shape[1]:
        raise ValueError(
            f"`smooth_over` has {n_dimensions} columns for the new samples, and "
            f"{reference.coordinates.shape[1]} for the reference. Give both the same coordinates."
        )
    if spacing is None and reference is not None:
        spacing = sections.spacing(reference)
    if spacing is None:
        # The reference's windows held a sample's nearest neighbours, and at most so many samples.
        high = RADIUS * width
        low = high / (MOST_IN_CHOSEN_WINDOW / (2 * n_dimensions)) ** (1 / n_dimensions)
        known = f"the reference was pooled at a width of {width:.3g}"
    else:
        slack = _MOST_DENSITY_RATIO ** (1 / n_dimensions)
        low, high = spacing / slack, spacing * slack
        known = f"the reference's are {spacing:.3g} apart"
    if (found := sections.spacing(new)) is not None and not low <= found <= high:
        result = "pooled too widely, and may land on one spot" if found < low else "hardly pooled"
        warn(
            f"The new samples are about {found:.3g} apart in `smooth_over`, and {known}. So they "
            f"are {result}. Give their coordinates in the reference's unit, and sample them about "
            "as densely."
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
            f"{np.argmax(is_missing.to_numpy(bool))}. `smooth_over` needs it for every sample; "
            "filter those samples out."
        )
    if column.dtype.kind in "mM":
        return ((column - column.min()) / pd.Timedelta(seconds=1)).to_numpy(np.float64)
    values = column.to_numpy(np.float64 if column.dtype.kind == "f" else np.int64)
    return (values - values.min()).astype(np.float64)
