"""Tables of units and of trials, as pandas frames that an AnnData can save."""

from typing import Any

import numpy as np
import pandas as pd

from .times import from_polars, is_a

_WAVEFORMS = {"waveforms", "waveform_mean", "waveform_sd"}  # Large, and of no use here.


def is_nwb_table(table: Any) -> bool:
    """Tell whether `table` is of NWB, whose times are seconds."""
    return is_a(table, "hdmf.common", "DynamicTable")


def as_frame(table: Any) -> pd.DataFrame | None:
    """Return a table with named columns as a DataFrame, and None for anything else."""
    if is_nwb_table(table):
        return table.to_dataframe(exclude=_WAVEFORMS, index=True)
    if is_a(table, "polars", "DataFrame"):
        return pd.DataFrame({column.name: from_polars(column) for column in table})
    if isinstance(table, np.ndarray) and table.dtype.names:
        return pd.DataFrame(table)
    return table if isinstance(table, pd.DataFrame) else None


def is_plain(column: pd.Series) -> bool:
    """Tell whether each row holds one value."""
    return column.dtype != object or all(map(pd.api.types.is_scalar, column))


def savable(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy with timedeltas as seconds, and with dates, lists and references as text."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "m":
            table[name] = column.dt.total_seconds()
        elif column.dtype.kind == "M" or not is_plain(column):
            table[name] = column.map(str)
    return table


def with_text_index(table: pd.DataFrame) -> pd.DataFrame:
    """Name the rows as AnnData wants: by text, under a heading that no column has."""
    heading = None if table.index.name in table.columns else table.index.name
    return table.set_axis(pd.Index(table.index.to_flat_index().map(str), name=heading))
