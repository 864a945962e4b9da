"""The groups that a call compares, from its `groupby`, `groups` and `reference`."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._report import warn
from ..options import arguments
from .samples import SampleTable


class _Default(str):
    """Tells a "rest" that was left out from one that was typed, which may mean a group."""


REST = _Default("rest")
_BLANK = "(blank)"  # NumPy's records cannot have a field without a name.


@dataclass(frozen=True)
class Grouping:
    """Codes index `names`. Samples without a group come last, as part of the rest."""

    column: str  # Of `obs`, or several joined.
    names: list[str]
    codes: Array
    ranked: list[int]
    reference: int | None  # None: the rest.
    is_renamed: bool  # Whether the names differ from the column's values, as for numbers.

    @property
    def labels(self) -> pd.Categorical:
        return pd.Categorical.from_codes(
            np.where(self.codes < len(self.names), self.codes, -1), pd.Index(self.names)
        )

    def merged(self, is_apart: Array) -> Array:
        """Return the codes, with only these groups kept apart from the samples without one."""
        return np.where(np.append(is_apart, False)[self.codes], self.codes, len(self.names))

    @property
    def is_compared(self) -> Array:
        wanted = {*self.ranked, self.reference}
        return np.array([group in wanted for group in range(len(self.names))])

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.names) + 1)[:-1]


def grouping(table: SampleTable, groupby: Any, groups: Any, reference: Any) -> Grouping:
    """Read and check the groups. They are found by their value, or by its text."""
    column = table.combined("groupby", groupby)
    labels, where = _categories(column), f"`adata.obs[{groupby!r}]`"
    is_joint = len(arguments.column_names("groupby", groupby)) > 1
    values = list(labels.categories)
    names = [str(value) or _BLANK for value in values]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(
            f"{where} has different values that are both written {twice!r}. Give it one type, as "
            "with `.astype(str)`, which joins them."
        )
    codes = np.where(labels.codes < 0, len(names), labels.codes.astype(np.int64))
    wants_all = groups is None or (isinstance(groups, str) and groups == "all" not in names)
    if len(np.unique(codes)) < 2 or (wants_all and len(names) > len(codes) / 2):
        raise ValueError(
            f"{where} has {len(names)} different values for {len(codes)} samples. `groupby` needs "
            "two groups or more, of several samples each, such as clusters or conditions."
            + " To rank a few large groups among many small ones, name them in `groups`."
            * (len(names) > 2)
        )
    by_name = {name: code for code, name in enumerate(names)}

    def code(argument: str, name: Any) -> int:
        if isinstance(name, Real) and name in values:  # Missing values turn 1 into 1.0.
            return values.index(name)
        if (text := str(name) or _BLANK) not in by_name:
            arguments.key(argument, text, names, where)
        return by_name[text]

    against = None if str(reference) == REST else code("reference", reference)
    if against is None and reference is not REST and REST in names and len(names) > 2:
        warn(
            f"`reference='rest'` compares each group with all other samples, not with the group "
            f"'rest' of {where}. To compare with that group, give it another name."
        )
    if wants_all:
        groups = names
    elif isinstance(groups, str) or not isinstance(groups, Iterable):
        groups = [groups]
    asked = dict.fromkeys(code("groups", name) for name in groups)
    ranked = [group for group in asked if group != against]
    if not ranked:
        raise ValueError("`groups` must name at least one group that is not the `reference`.")
    return Grouping(str(column.name), names, codes, ranked, against, is_joint or names != values)


def _categories(column: pd.Series) -> pd.Categorical:
    """In the order that scanpy will give them, without which `rename_categories` skips a result."""
    table = pd.DataFrame({"labels": column.array})
    AnnData().strings_to_categoricals(table)
    return pd.Categorical(table["labels"]).remove_unused_categories()
