"""Read a MuData's cells and their annotations, without importing the optional package."""

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from .containers import MuData


def rows_in(mdata: MuData, modality: str, name: str = "adata") -> Array:
    """Return the row in the whole of each of a modality's cells, by their names."""
    own, whole = mdata.mod[modality].obs_names, mdata.obs_names
    if own.equals(whole):
        return np.arange(len(own))
    for names in (own, whole):
        if not names.is_unique:
            raise ValueError(
                f"Cells are matched by name, but {names[names.duplicated()][0]!r} is repeated in "
                f"`{name}`. Give each cell one name of its own, the same in every modality."
            )
    rows = whole.get_indexer(own)
    if (rows < 0).any():
        raise ValueError(
            f"`{name}[{modality!r}]` has cells that `{name}.obs` lacks, such as "
            f"{own[rows < 0][0]!r}. Call `{name}.update()` after changing a modality."
        )
    return rows


def modality_columns(mdata: MuData) -> dict[str, list[tuple[str, str]]]:
    """Return the modalities' columns of `obs`, by their plain names and as muon's "rna:name"."""
    found: dict[str, list[tuple[str, str]]] = {}
    for modality, part in mdata.mod.items():
        for column in part.obs.columns:
            for key in (column, f"{modality}:{column}"):
                found.setdefault(key, []).append((modality, column))
    return found


def merged(columns: dict[str, pd.Series], mdata: MuData, key: str, name: str) -> pd.Series:
    """Return one column for all cells from those of some modalities, which must agree."""
    rows = np.concatenate([rows_in(mdata, modality, name) for modality in columns])
    values = pd.concat(columns.values(), ignore_index=True).set_axis(rows).dropna()
    first = values[~values.index.duplicated()]
    if not np.array_equal(first.reindex(values.index).to_numpy(), values.to_numpy()):
        raise ValueError(
            f"The modalities of `{name}` have different values in `obs[{key!r}]`. Name one, as in "
            f"'{next(iter(columns))}:{key}'."
        )
    return first.reindex(np.arange(mdata.n_obs)).set_axis(mdata.obs_names).rename(key)
