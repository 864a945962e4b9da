"""Row marks: a hash of each row of a result, kept in its entry.

Rows may be dropped, repeated, reordered and renamed, and still be found among the marks. Rows
that were padded, edited or joined on from another result are not.
"""

from collections.abc import Iterable
from dataclasses import fields
from hashlib import shake_128
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.pipeline import FittedRates
from .._core.threads import blocks

_BLOCK = 2048  # Rows at a time, which stay in the cache.


def mark_rows(rates: FittedRates | None, coordinates: Array | None = None) -> dict[str, Array]:
    """Return each row's marks: in the fit, on the map, and as a pair that ties the two."""
    marks = {}
    if rates is not None:
        # The model is the salt, so that factors are only known beside their own model.
        model = b"".join(_bits(value).tobytes() for value in _values(rates.model))
        marks["rates"] = _hashes((v for v in _values(rates) if v is not rates.model), model)
    if coordinates is not None:
        marks["map"] = _hashes([coordinates], b"")
    if len(marks) == 2:
        marks["pairs"] = marks["rates"] ^ marks["map"]
    return marks


def pack_marks(rates: FittedRates | None, coordinates: Array | None = None) -> dict[str, Array]:
    """Return an entry's `row_marks`."""
    return {name: np.sort(marks) for name, marks in mark_rows(rates, coordinates).items()}


def _values(instance: Any) -> list[Any]:
    values = (getattr(instance, field.name) for field in fields(instance))
    return [value for value in values if value is not None]


def _bits(values: Any) -> Array:
    """As float32 and without -0, so that a trip through another type changes nothing."""
    with np.errstate(over="ignore"):
        return (np.atleast_1d(values).astype(np.float32) + np.float32(0)).view(np.uint32)


def _hashes(arrays: Iterable[Array], salt: bytes) -> Array:
    """A sum of each row's bits under random weights. Its top 31 bits fit R's integers too."""
    arrays = list(arrays)
    sums = []
    for rows in blocks(len(arrays[0]), _BLOCK):
        bits = np.column_stack([_bits(values[rows]) for values in arrays]).astype(np.uint64)
        sums.append(bits @ np.frombuffer(shake_128(salt).digest(8 * bits.shape[1]), "<u8"))
    return (np.concatenate(sums) >> np.uint64(33)).astype(np.int32)
