"""Refuse at once what holds counts in a form that a call cannot read, and name the part to pass."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeGuard

import pandas as pd
from anndata import AnnData
from scipy import sparse

MuData = Any  # Its package is optional.
_MOST_KEYS = 10


def is_mudata(held: Any) -> TypeGuard[MuData]:
    """Tell a MuData without importing its package: whoever holds one has done that."""
    return isinstance(held, getattr(sys.modules.get("mudata"), "MuData", ()))


def require_anndata(adata: Any, name: str = "adata") -> None:
    """Refuse what is not an AnnData."""
    if isinstance(adata, AnnData):
        return
    advice = "Wrap counts with `anndata.AnnData(counts)`, or use `psne_sc.PSNE` for arrays."
    if part := _part_to_pass(adata, name):
        advice = f"Pass {part}."
    raise TypeError(f"`{name}` must be an AnnData, not {type(adata).__name__}. {advice}")


def require_annotated(data: Any, name: str = "adata") -> None:
    """Refuse what is neither an AnnData nor a MuData."""
    if not is_mudata(data):
        require_anndata(data, name)


def require_matrix(matrix: Any) -> None:
    """Refuse a container. NumPy would take it apart item by item, which may never end."""
    if isinstance(matrix, AnnData):
        raise TypeError(
            "`PSNE` takes a matrix, such as `adata.X` or `adata.to_df()`. For an AnnData, call "
            "`psne_sc.tl.psne(adata)`."
        )
    problem = f"`PSNE` takes a matrix of samples x features, not {type(matrix).__name__}."
    if part := _part_to_pass(matrix, "X"):
        raise TypeError(
            f"{problem} Pass {part}. An AnnData goes to `psne_sc.tl.psne`, and its `.X` to `PSNE`."
        )
    is_array = hasattr(matrix, "shape") and hasattr(matrix, "dtype")
    if not (is_array or hasattr(matrix, "__array__") or isinstance(matrix, Sequence)):
        raise TypeError(f"{problem} Pass the array, sparse matrix or DataFrame of its counts.")


def _part_to_pass(held: Any, name: str) -> str | None:
    """Containers are known by their classes' names, since their packages may not be installed."""
    kinds = {kind.__name__ for kind in type(held).__mro__}
    if "MuData" in kinds:
        return _one_of("modalities", name, held.mod)
    if "SpatialData" in kinds:
        return _one_of("tables", f"{name}.tables", held.tables)
    if kinds & {"AnnCollection", "AnnCollectionView"}:
        return f"its parts joined by `anndata.concat({name}.adatas)`, or one of them"
    if "Raw" in kinds:
        return f"the AnnData that it belongs to, with `use_raw=True`, or `{name}.to_adata()`"
    if isinstance(held, str | bytes | os.PathLike):
        return "what the file holds, as `anndata.read_h5ad` or one of scanpy's readers returns it"
    if "Group" in kinds:  # Of HDF5 or Zarr.
        return f"what it holds, as `anndata.io.read_elem({name})` returns it"
    if "LazyFrame" in kinds:
        return f"the table that `{name}.collect()` returns"
    if isinstance(held, Mapping) and not sparse.issparse(held):
        if any(isinstance(item, AnnData) for item in held.values()):
            return f"{_one_of('items', name, held)}, or all of them joined by `anndata.concat`"
        return _one_of("items", name, held)
    if isinstance(held, list | tuple) and any(map(_is_container, held[:_MOST_KEYS])):
        return f"one of its items, as in `{name}[0]`, or all joined, as by `anndata.concat({name})`"
    return "all of its rows at once" if isinstance(held, Iterator) else None


def _is_container(item: Any) -> bool:
    return isinstance(item, pd.DataFrame | str | os.PathLike) or hasattr(item, "obs_names")


def _one_of(what: str, code: str, parts: Mapping[Any, Any]) -> str:
    keys = [key for key in parts if key is not None]  # `X` is among the layers, as None.
    if not keys:
        return f"an object with counts: this one has no {what}"
    best = next((key for key in keys if str(key).lower() in ("rna", "gex", "counts")), keys[0])
    listed = ", ".join(map(repr, keys[:_MOST_KEYS])) + ", ..." * (len(keys) > _MOST_KEYS)
    return f"one of its {what} ({listed}), as in `{code}[{best!r}]`"
