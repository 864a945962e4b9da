"""Numeric columns whose effects are to be left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._report import warn


def covariate_values(columns: Mapping[str, Any], n_samples: int, is_query: bool) -> Array | None:
    """Return samples x columns, if there are any. New samples may all have one value."""
    values = [_numbers(column, label, n_samples) for label, column in columns.items()]
    for label, numbers in zip(columns, values, strict=True):
        if not is_query and np.ptp(numbers) <= 1e-12 * np.abs(numbers).max():
            raise ValueError(
                f"{label} is constant ({numbers[0]:g}), so it has no effect that could be taken "
                "out. Leave it out of `covariates`."
            )
    return np.column_stack(values) if values else None


def by_name(given: list[str] | None, known: list[str] | None) -> list[int] | slice:
    """Return where each of a reference's covariates stands among the `given` ones."""
    if given is None or known is None or given == known or len(given) != len(known):
        return slice(None)
    if sorted(given) == sorted(known) and len(set(given)) == len(given):
        return [given.index(name) for name in known]
    problem = f"The map was made with the `covariates` {known}, but the new samples have {given}."
    if any(name in known and name != own for name, own in zip(given, known, strict=True)):
        raise ValueError(f"{problem} Give the columns the same names.")
    warn(f"{problem} They are taken in this order. Rename them if that is right.")
    return slice(None)


def require_as_many(values: Array, bounds: Array) -> None:
    """Refuse new samples that have another number of covariates than the reference."""
    if values.shape[1] != bounds.shape[1]:
        raise ValueError(
            f"The map was made with {bounds.shape[1]} column(s) of `covariates`, but the new "
            f"samples have {values.shape[1]}. Pass the same ones, in the same order."
        )


def warn_of_other_units(values: Array, bounds: Array, is_converted: Array) -> None:
    """Hold new samples' covariates against the range of each in the reference."""
    is_outside = np.abs(values - bounds.mean(axis=0)) > np.ptp(bounds, axis=0)
    for column in np.flatnonzero(is_converted | (is_outside.mean(axis=0) > 0.5)):
        (low, high), own = bounds[:, column], values[:, column]
        relation = "lie far outside" if is_outside[:, column].mean() > 0.5 else "fill little of"
        outcome = "So its effect is not taken out."
        if is_converted[column]:
            outcome = "The counts show that their unit differs, so they were rescaled."
        warn(
            f"The new values of covariate {column + 1} of {len(is_converted)}, {own.min():.3g} to "
            f"{own.max():.3g}, {relation} the reference's range, {low:.3g} to {high:.3g}. "
            f"{outcome} Compute it in the same way and unit for both."
        )


def _numbers(column: Any, label: str, n_samples: int) -> Array:
    if np.shape(column) != (n_samples,):
        raise ValueError(f"{label} must have one number for each of the {n_samples} samples.")
    series = pd.Series(column).infer_objects()
    if series.dtype.kind not in "biuf":
        raise ValueError(
            f"`covariates` must be numeric, but {label} is of type {series.dtype}. For categories "
            "such as donors or cell-cycle phases, use `batch_key` (`batches` in `PSNE.fit`). If "
            "these are measurements, convert them with `.astype(float)`."
        )
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    if (missing := np.flatnonzero(~np.isfinite(numbers))).size:
        raise ValueError(
            f"{label} is missing (NaN) or infinite for {len(missing)} samples, first at row "
            f"{missing[0]}. `covariates` need a value for every sample: fill those in, or filter "
            "the samples out."
        )
    return numbers
