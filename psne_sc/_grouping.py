"""The groups that a call compares, from its `groupby`, `groups` and `reference`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ._core.arrays import Array
from ._input import arguments
from ._input.select import obs_column

REST = "rest"


@dataclass(frozen=True)
class Grouping:
    """Codes are places in `names`. Samples without a group come last, as part of the rest."""

    names: list[str]
    codes: Array
    ranked: list[int]
    reference: int | None  # None: the rest.


def grouping(adata: AnnData, groupby: str, groups: Any, reference: Any) -> Grouping:
    """Read and check the groups. Their names are matched as text, as scanpy's are."""
    labels = pd.Categorical(obs_column(adata, "groupby", groupby)).remove_unused_categories()
    names, where = [str(name) for name in labels.categories], f"`adata.obs[{groupby!r}]`"
    codes = np.where(labels.codes < 0, len(names), labels.codes.astype(np.int64))
    if len(np.unique(codes)) < 2 or len(names) > len(codes) / 2:
        raise ValueError(
            f"{where} has {len(names)} different values for {len(codes)} samples. `groupby` needs "
            "two groups or more, of several samples each, such as clusters or conditions."
        )

    def code(argument: str, name: Any) -> int:
        return names.index(arguments.key(argument, str(name), names, where))

    against = None if str(reference) == REST else code("reference", reference)
    if groups is None or (isinstance(groups, str) and groups == "all" and "all" not in names):
        groups = names
    elif isinstance(groups, str) or not isinstance(groups, Iterable):
        groups = [groups]
    asked = dict.fromkeys(code("groups", name) for name in groups)
    ranked = [group for group in asked if group != against]
    if not ranked:
        raise ValueError("`groups` must name at least one group that is not the `reference`.")
    return Grouping(names, codes, ranked, against)
