"""Row marks: a hash of each row of a result, kept in its entry.

Rows may be dropped, repeated, reordered and renamed, and still be found among the marks. Rows
that were padded, edited or joined on from another result are not.
"""

from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from hashlib import shake_128
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.fitted import PER_SAMPLE, FittedRates
from .._core.runtime.interrupts import interruptible
from .._core.runtime.threads import blocks

_BLOCK = 2048  # Rows at a time, which stay in the cache.
_MARKED_IN_FORMAT_2 = (
    *("genes", "baseline", "loadings", "loading_variances", "mean_rates"),
    *("overdispersion", "typical_size", "count_scale", "shallow_size"),
)


def mark_rows(
    rates: FittedRates | None, coordinates: Array | None = None, of_format_2: bool = False
) -> dict[str, Array]:
    """Return each row's marks: in the fit, on the map, and as a pair that ties the two."""
    marks = {}
    if rates is not None:
        # The model is the salt, so that factors are only known beside their own model.
        salt = b"".join(_bits(value).tobytes() for value in shared_values(rates, of_format_2))
        held = (getattr(rates, name) for name in PER_SAMPLE)
        marks["rates"] = _hashes((values for values in held if values is not None), salt)
    if coordinates is not None:
        marks["map"] = _hashes([coordinates], b"")
    if len(marks) == 2:
        marks["pairs"] = marks["rates"] ^ marks["map"]
    return marks


@interruptible
def pack_marks(rates: FittedRates | None, coordinates: Array | None = None) -> dict[str, Array]:
    """Return an entry's `row_marks`."""
    return {name: np.sort(marks) for name, marks in mark_rows(rates, coordinates).items()}


def are_among(marks: Array, stored: Array) -> Array:
    """As `np.isin`, which is slow. Mostly the rows are all there, and sorting tells that."""
    stored = np.sort(stored, axis=None)
    if np.array_equal(np.sort(marks), stored):
        return np.ones(len(marks), bool)
    return np.searchsorted(stored, marks, "left") < np.searchsorted(stored, marks, "right")


def shared_values(rates: FittedRates, of_format_2: bool = False) -> Iterator[Any]:
    """Yield the numbers and arrays of a fit that are not by sample."""
    numbers = rates.model.numbers
    if of_format_2:
        yield from (numbers[name] for name in _MARKED_IN_FORMAT_2)
        yield from filter(None, (numbers["is_amplified"], numbers["tempering"] != 1))
    else:
        yield from numbers.values()
    for name, value in vars(rates).items():
        if value is not None and name not in ("model", *PER_SAMPLE):
            yield from vars(value).values() if is_dataclass(value) else [value]


def _bits(values: Any) -> Array:
    """As float32 and without -0, so that a trip through another type changes nothing."""
    with np.errstate(over="ignore"):
        return (np.atleast_1d(values).astype(np.float32) + np.float32(0)).view(np.uint32)


def _hashes(arrays: Iterable[Array], salt: bytes) -> Array:
    """A sum of each row's bits under random weights. Its top 31 bits fit R's integers too."""
    arrays = list(arrays)
    n_columns = sum(values[:1].size for values in arrays)
    weights, sums = np.frombuffer(shake_128(salt).digest(8 * n_columns), "<u8"), []
    for rows in blocks(len(arrays[0]), _BLOCK):
        bits = np.column_stack([_bits(values[rows]) for values in arrays]).astype(np.uint64)
        sums.append(bits @ weights)
    return (np.concatenate(sums) >> np.uint64(33)).astype(np.int32)
