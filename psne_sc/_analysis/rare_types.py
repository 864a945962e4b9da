"""The column of `obs` that tells which cells are of a rare type, and by which genes."""

from collections.abc import Sequence
from functools import reduce

import pandas as pd

from .._core.fitted import FittedRates
from .._core.rare.profiles import memberships

_MARKERS_NAMED = 3


def rare_type_labels(rates: FittedRates, gene_names: pd.Index) -> "pd.Categorical | None":
    """Return each cell's rare type, if any were found. The names are of the genes in the fit."""
    if rates.rare_types is None or rates.rare is None:
        return None
    markers = [gene_names[genes].astype(str).unique() for genes in rates.rare_types.markers()]
    names = pd.Index(distinct_names([list(own) for own in markers]))
    return pd.Categorical.from_codes(memberships(rates.rare, rates.rare_types), names)


def joined_labels(found: Sequence["pd.Categorical | None"]) -> "pd.Categorical | None":
    """Return each cell's rare type in the first modality that gives it one."""
    known = [labels for labels in found if labels is not None]
    if len(known) < 2:
        return next(iter(known), None)
    columns = (pd.Series(labels).astype(object) for labels in known)
    return pd.Categorical(reduce(pd.Series.combine_first, columns))


def distinct_names(markers: Sequence[Sequence[str]]) -> list[str]:
    """Name each type by its first markers, and by more where an earlier type has that name."""
    names: list[str] = []
    for number, own in enumerate(markers, 1):
        choices = [", ".join(own[:n]) for n in range(_MARKERS_NAMED, len(own) + _MARKERS_NAMED)]
        names.append(next((c for c in choices if c not in names), f"{choices[0]} ({number})"))
    return names
