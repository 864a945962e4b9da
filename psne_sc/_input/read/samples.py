"""One table of all samples: `obs`, and in a MuData the modalities' own `obs` too."""

from collections import ChainMap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._report import WARNING, say
from ..options import arguments
from .containers import MuData, is_mudata


class SampleTable:
    """The samples' annotations. A column is loaded only when it is asked for."""

    def __init__(self, data: AnnData | MuData, code: str = "adata") -> None:
        self.code = code  # By which the user reaches the object.
        self.names: pd.Index = data.obs_names
        self._obs = data.obs
        self._modalities = dict(data.mod) if is_mudata(data) else {}
        # The modalities' columns, by their plain names and as muon's "rna:name".
        self._homes: dict[Any, list[tuple[str, str]]] = {}
        arrays: dict[str, Any] = {}  # Likewise their `obsm`, where it has a row for every cell.
        for modality, part in self._modalities.items():
            for column in part.obs.columns:
                for key in (column, f"{modality}:{column}"):
                    self._homes.setdefault(key, []).append((modality, column))
            if part.obsm and part.obs_names.equals(self.names):
                for key in part.obsm:
                    arrays = dict.fromkeys((key, f"{modality}:{key}"), part.obsm[key]) | arrays
        self.obsm = ChainMap(data.obsm, arrays)
        self.keys = list(dict.fromkeys([*self._obs.columns, *self._homes]))

    def __len__(self) -> int:
        return len(self.names)

    def has(self, keys: Any) -> bool:
        """Whether the table has the column, or all the columns, that an option names."""
        return all(key in self.keys for key in np.atleast_1d(keys).tolist())

    def column(self, argument: str, key: Any) -> pd.Series:
        """Return a column. A plain name means the object's own `obs` first."""
        arguments.key(argument, key, self.keys, f"`{self.code}.obs`")
        if key not in self._obs.columns:
            return self._merged(key)
        own = _typed(in_memory(self._obs, key))
        if all(column == key for _, column in self._homes.get(key, ())):
            return own
        # A column such as "rna:leiden" is a copy, which mudata does not bring up to date.
        original = self._merged(key)
        is_known = original.notna().to_numpy()
        if _are_equal(own[is_known], original[is_known]):
            return own if own.count() > original.count() else original
        say(f"p-SNE: `{self.code}.obs[{key!r}]` is out of date; reading the modality's.", WARNING)
        return original

    def combined(self, argument: str, keys: Any) -> pd.Series:
        """Return one column as it is, or the combinations of several, joined by "_"."""
        names = arguments.column_names(argument, keys) or [keys]
        columns = [self.column(argument, name) for name in names]
        if len(columns) == 1:
            return columns[0]
        each = [pd.factorize(column, sort=True) for column in columns]
        table = np.column_stack([codes for codes, _ in each])
        is_known, codes = (table >= 0).all(axis=1), np.full(len(table), -1)
        found, codes[is_known] = np.unique(table[is_known], return_inverse=True, axis=0)
        parts = (values[some].astype(str) for (_, values), some in zip(each, found.T, strict=True))
        labels = pd.Index(["_".join(row) for row in zip(*parts, strict=True)])
        if not labels.is_unique:
            raise ValueError(
                f"Different combinations of `{argument}={names}` are both written "
                f"{labels[labels.duplicated()][0]!r}. Rename the values that hold '_'."
            )
        return pd.Series(pd.Categorical.from_codes(codes, labels), name="_".join(names))

    def columns(self) -> Iterable[pd.Series]:
        """Yield every column of the object's own `obs`, one at a time."""
        names = pd.Index(self._obs.columns)
        return (in_memory(self._obs, key) for key in names[~names.duplicated(keep=False)])

    def coordinates(self, key: str) -> Array:
        """Return an entry of `obsm` as a finite matrix."""
        values = np.asarray(self.obsm[key])
        if values.ndim != 2 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(
                f"`obsm[{key!r}]` must be a dense matrix of finite numbers. If it was padded when "
                "objects were joined, compute it again, or keep only the cells that have it."
            )
        return values

    def rows_of(self, modality: str) -> Array:
        """Return the row in this table of each of a modality's cells, by their names."""
        own = self._modalities[modality].obs_names
        if own.equals(self.names):
            return np.arange(len(own))
        for names in (own, self.names):
            if not names.is_unique:
                raise ValueError(
                    f"Cells are matched by name, but {names[names.duplicated()][0]!r} is repeated "
                    f"in `{self.code}`. Give each cell one name of its own, the same in every "
                    "modality."
                )
        rows = self.names.get_indexer(own)
        if (rows < 0).any():
            raise ValueError(
                f"`{self.code}[{modality!r}]` has cells that `{self.code}.obs` lacks, such as "
                f"{own[rows < 0][0]!r}. Call `{self.code}.update()` after changing a modality."
            )
        return rows

    def _merged(self, key: str) -> pd.Series:
        """One column for all cells, from the modalities that have it. They must agree."""
        homes = self._homes[key]
        held = [in_memory(self._modalities[m].obs, c).set_axis(self.rows_of(m)) for m, c in homes]
        values = _typed(pd.concat([column for column in held if len(column)] or held).dropna())
        first = values[~values.index.duplicated()]
        if not _are_equal(first.reindex(values.index), values):
            raise ValueError(
                f"The modalities of `{self.code}` have different values in `obs[{key!r}]`. Name "
                f"one, as in '{homes[0][0]}:{key}'."
            )
        if len(first) < len(self) and first.dtype.kind in "biu":
            first = first.convert_dtypes()  # These types can hold gaps, which NumPy's cannot.
        return first.reindex(np.arange(len(self))).set_axis(self.names).rename(key)


def in_memory(table: Any, key: str) -> pd.Series:
    """Return a column of a table that may be lazy."""
    return table[key] if isinstance(table, pd.DataFrame) else table[[key]].to_memory()[key]


def _typed(column: pd.Series) -> pd.Series:
    """Joining tables turns booleans and integers with gaps into objects, which cannot be saved."""
    is_lost = column.dtype == object and pd.api.types.infer_dtype(column) in ("boolean", "integer")
    return column.convert_dtypes() if is_lost and column.hasnans else column


def _are_equal(first: pd.Series, second: pd.Series) -> bool:
    return np.array_equal(*(column.to_numpy(object, na_value=None) for column in (first, second)))
