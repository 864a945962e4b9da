"""Columns that group the samples, as codes from 0: batches, trials and sections."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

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
