"""Read any matrix as chunks of rows in one form, so that how counts are held cannot matter."""

import sys
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from ..._core.arrays import Array, CountSource, evenly_spaced, load_rows
from ..._core.runtime.threads import Workers
from .chunks import by_rows
from .local import LocalCounts, SomeColumns

ROWS_TO_JUDGE = 200  # Enough to tell what kind of values a matrix holds.


def as_matrix(matrix: Any) -> Any:
    """Return something that has rows, columns and real numbers."""
    if isinstance(matrix, pd.DataFrame):
        matrix = _from_frame(matrix)
    elif isinstance(matrix, np.ma.MaskedArray) and matrix.dtype.kind in "biuf":
        matrix = np.ma.filled(matrix.astype(np.float64), np.nan)
    elif not hasattr(matrix, "dtype") or not hasattr(matrix, "shape"):
        matrix = np.asarray(matrix)
    if isinstance(matrix, np.ndarray) and matrix.dtype == object:
        with suppress(TypeError, ValueError):
            matrix = matrix.astype(np.float64)
    if len(matrix.shape) != 2:
        raise ValueError(f"Counts must be a matrix of samples x features, not {matrix.shape}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise ValueError(
            f"Counts must be real numbers, but their type is {matrix.dtype}. If they came from a "
            "table, check that its names were read as names, not as values."
        )
    if _is_dask(matrix) and np.isnan(matrix.shape).any():
        # Filtering by a lazy mask leaves sizes unknown. Finding them changes the array in place.
        return matrix.copy().compute_chunk_sizes()
    return matrix


def as_source(matrix: Any) -> CountSource:
    """Wrap a matrix. Files are not read yet."""
    if isinstance(matrix, SomeColumns):
        return cast(CountSource, matrix)
    matrix = as_matrix(matrix)
    if _is_dask(matrix):
        from .dask_array import DaskCounts

        return DaskCounts(matrix)
    return LocalCounts(by_rows(matrix))


def some_rows(matrix: Any, columns: Array | None = None) -> csr_matrix:
    """Load a few rows from all over a matrix."""
    source = as_source(matrix) if columns is None else as_source(matrix).only(columns)
    rows = np.arange(source.shape[0])[evenly_spaced(source.shape[0], ROWS_TO_JUDGE)]
    with Workers(1) as workers:
        return load_rows(source, workers, rows)


def _is_dask(matrix: Any) -> bool:
    return "dask.array" in sys.modules and isinstance(matrix, sys.modules["dask.array"].Array)


def _from_frame(frame: pd.DataFrame) -> Any:
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise ValueError(
            f"Counts must be numbers, but the column {text[0]!r} is not. "
            "Drop it, or make it the index."
        )
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in frame.dtypes):
        return frame.sparse.to_coo() if frame.size else np.zeros(frame.shape)
    if all(isinstance(kind, np.dtype) and kind.kind != "b" for kind in frame.dtypes):
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)
