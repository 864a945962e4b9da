"""Columns that annotate some or all samples: classes to learn or vote on, and numbers to carry."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, combined_codes
from . import pitfalls

_UNLABELLED = re.compile(
    r"(un|not.?)(known|label+ed|assigned|annotated|classified|determined|defined|identified)"
    r"(.?(cells?|(cell.?)?types?))?|no.?label|nan|<na>|n/a|#n/a|missing|\?*",
    re.I,
)
# These can also name a class, such as no treatment, noradrenergic or negative.
_PERHAPS_UNLABELLED = re.compile(r"none|null|na|n\.?d\.?|-+|-1(\.0)?", re.I)


@dataclass(frozen=True)
class Annotation:
    """A column of a reference, to be carried over to new samples."""

    known: Array  # As `vote` takes it.
    kinds: Any  # A pandas array of the values that can be carried.
    keys: Array  # What stands for each of `kinds` in `known`, ascending.
    warning: str | None = None

    def column(self, carried: Array) -> Any:
        """Return what `vote` chose, as values like the reference's."""
        is_missing = np.isnan(carried) if self.known.dtype.kind == "f" else carried < 0
        positions = np.where(is_missing, -1, np.searchsorted(self.keys, carried))
        return pd.Series(self.kinds.take(positions, allow_fill=True)).array


def annotation(column: pd.Series, label: str) -> Annotation:
    """Read a column as numbers if it measures the samples, and else as classes."""
    column = column.infer_objects()
    if column.isna().all():
        raise ValueError(f"{label} is missing for every sample, so there is nothing to carry over.")
    if _is_measured(column):
        codes, kinds = pd.factorize(column, sort=True)
        # Ranks serve every type of number alike, and an outlier cannot sway the confidence.
        sizes = np.bincount(codes[codes >= 0])
        ranks = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        return Annotation(np.where(codes < 0, np.nan, ranks[codes]), kinds.array, ranks)
    classes = pd.Categorical(column)
    codes, warning = _known_codes(classes, label)
    if (codes < 0).all():
        raise ValueError(f"{label} labels no sample, so there is nothing to carry over.")
    keys = np.arange(len(classes.categories))
    if column.dtype.kind in "bf":  # As categories, they could not serve as a mask or in a sum.
        return Annotation(codes, pd.array(classes.categories, column.dtype), keys, warning)
    return Annotation(codes, pd.Categorical.from_codes(keys, dtype=classes.dtype), keys, warning)


def label_codes(columns: Mapping[str, pd.Series]) -> tuple[Array | None, list[str | None]]:
    """Return a code for each combination of labels, or -1 if any is unknown, and the warnings."""
    if not columns:
        return None, []
    each = []
    warnings: list[str | None] = []
    for label, column in columns.items():
        if _is_measured(column):
            problem = (
                f"{label} holds measurements, but `labels_key` takes classes. Cut it into a few, "
                "for example with `pandas.qcut`."
            )
            if column.dtype.kind == "f" and pitfalls.has_fractions(column):
                raise ValueError(problem)
            warnings.append(f"{problem} If its values are classes, make it categorical.")
        codes, warning = _known_codes(pd.Categorical(column), label)
        each.append(codes)
        warnings.append(warning)
    table = np.column_stack(each)
    is_known, codes = (table >= 0).all(axis=1), np.full(len(table), -1)
    if is_known.any():
        codes[is_known] = pd.factorize(combined_codes(table[is_known]))[0]
    if np.sum(np.bincount(codes[is_known]) > 1) >= 2:
        return codes, warnings
    problem = (
        f"{' with '.join(columns)} must have at least two labels with two samples each to serve as "
        "`labels_key`"
    )
    if all(column.nunique(dropna=False) < 2 for column in columns.values()):
        raise ValueError(f"{problem}. Leave unknown samples missing (NaN), and label the others.")
    return None, [
        f"{problem}, so it is ignored. 'Unassigned' and the like mean no label; to part one class "
        "from all other samples, give those a label such as 'other'."
    ]


def _is_measured(column: pd.Series) -> bool:
    known = column.dropna()
    if known.dtype.kind not in "iuf":
        return known.dtype.kind in "mM"
    return pitfalls.has_fractions(known) or pitfalls.are_counts(known.value_counts().to_numpy())


def _known_codes(classes: pd.Categorical, label: str) -> tuple[Array, str | None]:
    """Return the codes with -1 for "Unknown" and its like, and a warning if that is unsure."""
    names = [str(name).strip() for name in classes.categories]
    is_used = np.bincount(classes.codes[classes.codes >= 0], minlength=len(names)) > 0
    is_unknown, is_unsure = (
        is_used & np.array([pattern.fullmatch(name) is not None for name in names], bool)
        for pattern in (_UNLABELLED, _PERHAPS_UNLABELLED)
    )
    others = pd.Index(names)[is_used & ~is_unknown & ~is_unsure]
    numbers = pd.to_numeric(others, errors="coerce").to_numpy(float)
    are_signed = len(others) > 0 and (numbers.min() < 0 or numbers.max() <= 1)
    warning = None
    if is_unsure.any() and len(others) >= 2 and not are_signed and "+" not in others:
        is_unknown |= is_unsure
        warning = (
            f"In {label}, {classes.categories[is_unsure].tolist()} is taken to mean that a sample "
            "has no label. If so, make it missing (NaN); if it is a class, give it another name."
        )
    return np.where(np.append(is_unknown, True)[classes.codes], -1, classes.codes), warning
