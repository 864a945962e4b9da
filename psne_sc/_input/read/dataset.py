"""A user's object as modalities and one table of samples. An AnnData is the case of one."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..checks.features import type_columns
from ..options import arguments
from ..selection import ONLY
from ..sources import as_source
from .containers import MuData, is_mudata, require_anndata
from .names import shared_prefix
from .samples import SampleTable, in_memory

_MOST_MODALITIES = 12


@dataclass(frozen=True)
class Part:
    """One modality, as the user holds it."""

    name: str
    holder: AnnData  # The object that holds its counts.
    code: str  # The holder as messages name it, such as "adata['rna']".
    table: SampleTable  # The samples of all modalities.
    samples: Array  # By row of the holder, its row in that table.
    type_key: str | None = None  # The column of `var` that names modalities in one matrix.

    def var(self, use_raw: Any) -> Any:
        """Return the holder's table of features. A missing `raw` is refused with the counts."""
        return (self.holder.raw if use_raw and self.holder.raw is not None else self.holder).var

    def positions(self, use_raw: Any) -> Array | slice:
        """Return which of the holder's features are this modality's."""
        if self.type_key is None:
            return slice(None)
        types = self._var_column(self.type_key, use_raw)
        own = [value for value in types.dropna().unique() if _as_name(value) == self.name]
        return np.flatnonzero(types.isin(own))

    def features(self, use_raw: Any) -> pd.Index:
        return pd.Index(self.var(use_raw).index)[self.positions(use_raw)]

    def feature_column(self, key: str, use_raw: Any) -> pd.Series:
        return self._var_column(key, use_raw).iloc[self.positions(use_raw)]

    def feature_types(self, use_raw: Any) -> list[pd.Series]:
        """Return the columns that may tell each feature's kind of measurement."""
        keys = type_columns(self.var(use_raw).columns)
        if not keys and self.holder.var_names.is_unique:
            keys = type_columns(self.holder.var.columns)
        return [self.feature_column(key, use_raw) for key in keys]

    def sample_column(self, argument: str, key: str) -> pd.Series:
        """Return a column for this modality's samples: its own, or else that of all."""
        if key in self.holder.obs.columns:
            return in_memory(self.holder.obs, key)
        return self.table.column(argument, key).iloc[self.samples]

    def counts(self, layer: Any, use_raw: Any) -> tuple[Any, str]:
        """Return the unread matrix that the options point to, or None, and the code for it."""
        holder, code = self.holder, self.code
        if holder.isbacked:
            _require_whole_file(holder, code)
        if use_raw is not None and arguments.flag("use_raw", use_raw):
            if layer is not None:
                raise ValueError("Give either `layer` or `use_raw=True`, not both.")
            if holder.raw is None:
                raise ValueError(
                    f"`use_raw=True`, but `{code}.raw` is not set. Leave `use_raw` out."
                )
            values, label = holder.raw.X, f"`{code}.raw.X`"
        elif layer is not None:
            values = holder.layers[arguments.key("layer", layer, holder.layers, f"`{code}.layers`")]
            label = f"`{code}.layers[{layer!r}]`"
        else:
            is_absent = holder.isbacked and "X" not in holder.file
            values, label = None if is_absent else holder.X, f"`{code}.X`"
        if values is not None and self.type_key is not None:
            values = as_source(values).only(np.asarray(self.positions(use_raw)))
        return values, label

    def other_counts(self, layer: Any, use_raw: Any) -> dict[str, Callable[[], Any]]:
        """Return where else counts may be, by the argument that would choose them."""
        others = {f"`layer={key!r}`": (key, False) for key in self.holder.layers if key is not None}
        if self.holder.raw is not None:
            others["`use_raw=True` (for `.raw`)"] = None, True
        if layer is not None or use_raw:
            others["neither `layer` nor `use_raw` (for `.X`)"] = None, False
        return {text: partial(lambda at: self.counts(*at)[0], at) for text, at in others.items()}

    def _var_column(self, key: str, use_raw: Any) -> pd.Series:
        if key in (var := self.var(use_raw)).columns:
            return in_memory(var, key)
        # Conversions from other formats leave `raw.var` without columns.
        column, names = in_memory(self.holder.var, key), pd.Index(var.index)
        return column if column.index.equals(names) else column.reindex(names)


@dataclass(frozen=True)
class Dataset:
    """The modalities by name, and their samples."""

    parts: dict[str, Part]
    samples: SampleTable
    var: Any  # The features of all modalities.
    modality_key: str | None = None

    def find_feature(
        self, feature: str, in_raw: Mapping[str, Any], symbols: str | None
    ) -> tuple[str, int]:
        """Return a feature's modality and its position there. "rna:CD4" names both.

        `in_raw` has the modalities to look in, and whether their `raw` is meant.
        """
        found, has_symbols = [], symbols is None
        for name, use_raw in in_raw.items():
            part = self.parts[name]
            names, plain = part.features(use_raw), str(feature).removeprefix(f"{name}:")
            wanted = [feature, plain, shared_prefix(names) + plain]
            is_named = names.isin(wanted)
            if symbols in (*part.var(use_raw).columns, *part.holder.var.columns):
                has_symbols, column = True, part.feature_column(str(symbols), use_raw)
                is_named = is_named if is_named.any() else column.isin(wanted).to_numpy()
            found += [(name, int(position)) for position in np.flatnonzero(is_named)]
        if not has_symbols:
            arguments.key("gene_symbols", symbols, part.holder.var.columns, f"`{part.code}.var`")
        noun, where = ("features", list(in_raw)) if name else ("genes", f"`{part.code}`")
        if not found:
            raise arguments.MissingKeyError(
                f"{feature!r} is not among the {noun} of {where}, which are named like "
                f"{names[:2].tolist()}. For names in a column of `var`, pass `gene_symbols`; for "
                "counts held elsewhere, `layer` or `use_raw`."
            )
        if len(found) > 1:
            way_out = "Ask for one by a unique name, as `var_names_make_unique()` gives."
            if found[0][0] != found[-1][0]:
                way_out = f"Name its modality too, as in '{found[0][0]}:{feature}'."
            raise ValueError(f"{len(found)} {noun} are named {feature!r}. {way_out}")
        return found[0]


def read(data: AnnData | MuData, modality_key: Any = None, code: str = "adata") -> Dataset:
    """Return the modalities of a MuData or of `modality_key`, or else the one of an AnnData."""
    if is_mudata(data):
        return _of_mudata(data, modality_key, code)
    require_anndata(data, code)
    table, everyone, names = SampleTable(data, code), np.arange(data.n_obs), [ONLY]
    if modality_key is not None:
        arguments.key("modality_key", modality_key, data.var.columns, f"`{code}.var`")
        types = in_memory(data.var, modality_key)
        if types.isna().any() or types.nunique() > _MOST_MODALITIES:
            raise ValueError(
                f"`{code}.var[{modality_key!r}]` must name each feature's modality, as "
                f"'feature_types' does, but it has {types.nunique():,} different values, and "
                f"{types.isna().sum():,} are missing."
            )
        names = [_as_name(value) for value in types.unique()]
    parts = {name: Part(name, data, code, table, everyone, modality_key) for name in names}
    return Dataset(parts, table, data.var, modality_key)


def _of_mudata(mdata: MuData, modality_key: Any, code: str) -> Dataset:
    if modality_key is not None:
        raise ValueError("A MuData has its modalities already. Leave `modality_key` out.")
    if mdata.axis != 0 or not mdata.mod:
        raise ValueError(
            f"`{code}` must hold modalities of the same cells (`axis=0`). Join data sets of "
            "different cells with `anndata.concat`, and name them in `batch_key`."
        )
    table, parts = SampleTable(mdata, code), {}
    for name, holder in mdata.mod.items():
        require_anndata(holder, f"{code}[{name!r}]")
        parts[name] = Part(name, holder, f"{code}[{name!r}]", table, table.rows_of(name))
    return Dataset(parts, table, mdata.var)


def _as_name(value: Any) -> str:
    """A name that can be saved: a file takes "/" for a path, and needs a name for every entry."""
    return str(value).replace("/", "_") or "(blank)"


def _require_whole_file(adata: AnnData, code: str) -> None:
    """HDF5 reads zeros where an open file has lost its end."""
    path, length = adata.filename, adata.file["/"].file.id.get_filesize()
    if os.path.exists(path) and (size := os.path.getsize(path)) < length:
        raise OSError(
            f"The file behind `{code}`, {str(path)!r}, was cut short or overwritten after it was "
            f"opened: it has {size:,} of its {length:,} bytes. Restore it, and read it again."
        )
