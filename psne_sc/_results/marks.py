"""Row marks: a hash of each row of a result, kept in its entry.

Rows may be dropped, repeated, reordered and renamed, and still be found among the marks. Rows
that were padded, edited or joined on from another result are not.
"""

from collections.abc import Iterable, Iterator
from hashlib import shake_128
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.fitted import FittedRates
from .._core.runtime.interrupts import interruptible
from .._core.runtime.threads import blocks

_BLOCK = 2048  # Rows at a time, which stay in the cache.

# What is hashed, and in which order, is part of the stored format: any change makes stored maps
# unusable. A new field may only be appended, and must be None in fits made without it.
_BY_SAMPLE = ("factors", "uncorrected", "rare")
_OF_MODEL = (
    *("genes", "baseline", "loadings", "loading_variances", "mean_rates", "typical_size"),
    *("shallow_size", "gene_weights", "ceilings", "tempering"),
    *("overdispersion", "is_amplified", "count_scale"),
)
_OF_MODEL_IN_FORMAT_2 = (
    *("genes", "baseline", "loadings", "loading_variances", "mean_rates"),
    *("overdispersion", "typical_size", "count_scale", "shallow_size"),
)
# The parts of a fit beside its model, and the fields of those that are tables.
_OF_FIT = {
    "rare_types": ("genes", "rates", "usual_rates", "log_odds", "centres", "reaches", "codes"),
    "damping": (),
    "batch_overlaps": (),
    "guide": (),
    "covariate_effects": ("bounds", "centres", "widths", "means", "slopes", "tells_types"),
}


def mark_rows(
    rates: FittedRates | None, coordinates: Array | None = None, of_format_2: bool = False
) -> dict[str, Array]:
    """Return each row's marks: in the fit, on the map, and as a pair that ties the two."""
    marks = {}
    if rates is not None:
        # The model is the salt, so that factors are only known beside their own model.
        salt = b"".join(_bits(value).tobytes() for value in shared_values(rates, of_format_2))
        held = (getattr(rates, name) for name in _BY_SAMPLE)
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
    """Do what `np.isin` does, but quickly in the usual case that no row has changed."""
    stored = np.sort(stored, axis=None)
    if np.array_equal(np.sort(marks), stored):
        return np.ones(len(marks), bool)
    return np.searchsorted(stored, marks, "left") < np.searchsorted(stored, marks, "right")


def shared_values(rates: FittedRates, of_format_2: bool = False) -> Iterator[Any]:
    """Yield the numbers and arrays of a fit that are not by sample."""
    numbers = rates.model.numbers
    if of_format_2:
        yield from (numbers[name] for name in _OF_MODEL_IN_FORMAT_2)
        yield from filter(None, (numbers["is_amplified"], numbers["tempering"] != 1))
    else:
        yield from (numbers[name] for name in _OF_MODEL)
    for name, fields in _OF_FIT.items():
        if (part := getattr(rates, name)) is not None:
            values = [getattr(part, field) for field in fields] or [part]
            yield from (value for value in values if value is not None)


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
