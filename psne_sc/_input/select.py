"""Find the counts, the genes and the per-sample columns that the arguments point to."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.model.windows import Places
from . import arguments, pitfalls
from .arguments import AUTO, Default
from .checks import Selection, require_samples
from .groups import batch_codes, group_codes, label_codes
from .names import column_names, in_order, row_names
from .places import as_places, shared_places
from .sources import as_matrix


def require_anndata(adata: Any, name: str = "adata") -> None:
    """Refuse what is not an AnnData."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"`{name}` must be an AnnData, not {type(adata).__name__}. "
            "Wrap it with `anndata.AnnData(counts)`, or use `psne_sc.PSNE` for arrays."
        )


def from_anndata(
    adata: AnnData, asked: Mapping[str, Any], *, least_samples: int = 2, name: str = "adata"
) -> Selection:
    """Select what a call's arguments, or stored `params`, point to. No counts are read yet."""
    layer, use_raw, mask_var = asked.get("layer"), asked.get("use_raw"), asked.get("mask_var")
    size_factors, batch_key = asked.get("size_factors", AUTO), asked.get("batch_key")
    places: dict[str, Callable[[], Any]] = {
        f"`layer={key!r}`": partial(adata.layers.__getitem__, key)
        for key in adata.layers
        if key is not None
    }
    if adata.raw is not None:
        places["`use_raw=True` (for `.raw`)"] = lambda: adata.raw.X
    var = adata.var
    if use_raw is not None and arguments.flag("use_raw", use_raw):
        if layer is not None:
            raise ValueError("Give either `layer` or `use_raw=True`, not both.")
        if adata.raw is None:
            raise ValueError(f"`use_raw=True`, but `{name}.raw` is not set. Leave `use_raw` out.")
        matrix, label, var = adata.raw.X, f"`{name}.raw.X`", adata.raw.var
    elif layer is not None:
        matrix = adata.layers[arguments.key("layer", layer, adata.layers, f"`{name}.layers`")]
        label = f"`{name}.layers[{layer!r}]`"
    else:
        matrix, label = _x_or_none(adata), f"`{name}.X`"
    if matrix is None:
        raise ValueError(f"{label} is None. Pass {' or '.join(places) or 'an object with counts'}.")
    if layer is not None or use_raw:
        places["neither `layer` nor `use_raw` (for `.X`)"] = partial(_x_or_none, adata)
    require_samples(matrix.shape[0], matrix.shape[1], least_samples)

    if not isinstance(size_factors, str | bool | Default | None):
        raise ValueError(
            "`size_factors` must be 'totals', False, or the name of a column of `adata.obs`. "
            "Put your own values in a column, and pass its name."
        )
    if isinstance(size_factors, str) and size_factors != "totals":
        size_factors = obs_column(adata, "size_factors", size_factors)
    codes, batch_doubts = _batches_in(adata, batch_key, name)
    mask = _mask(mask_var, var, matrix.shape[1])
    where, place_doubt = _places_in(adata, asked, codes, name)
    doubts = (
        place_doubt,
        *_mixed_types(adata, bool(use_raw), mask),
        pitfalls.unasked_mask(mask) if mask_var is AUTO and mask is not None else None,
        *batch_doubts,
    )
    return Selection(
        matrix,
        label,
        adata.obs_names,
        pd.Index(var.index),
        mask,
        _sizes(size_factors, adata.n_obs),
        codes,
        places,
        tuple(filter(None, doubts)),
        places=where,
        labels=_label_codes(adata, asked.get("labels_key"), name),
    )


def from_matrix(matrix: Any, asked: Mapping[str, Any], *, least_samples: int = 2) -> Selection:
    """Select a whole array, sparse matrix or table. Series are matched with it by name."""
    if isinstance(matrix, AnnData):
        raise TypeError("`PSNE` takes a matrix. For an AnnData, call `psne_sc.tl.psne(adata)`.")
    values = as_matrix(matrix)
    n_samples, n_genes = values.shape
    require_samples(n_samples, n_genes, least_samples)
    samples, genes = row_names(matrix), column_names(matrix)
    batches = in_order(asked.get("batch_key"), samples, "batches")
    size_factors, over, within = (
        in_order(asked.get(option), samples, option)
        for option in ("size_factors", "smooth_over", "smooth_within")
    )
    columns = {} if batches is None else {"`batches`": batches}
    if np.ndim(batches) == 2:
        table = pd.DataFrame(batches if isinstance(batches, pd.DataFrame) else np.asarray(batches))
        columns = {f"Column {i} of `batches`": table.iloc[:, i] for i in range(table.shape[1])}
    codes, batch_doubts = batch_codes(columns, n_samples)
    labels = "`smooth_over`", "`smooth_within`"
    where, place_doubt = _places(over, within, asked, labels, codes, n_samples)
    return Selection(
        values,
        "`X`",
        pd.RangeIndex(n_samples) if samples is None else samples,
        pd.RangeIndex(n_genes) if genes is None else genes,
        None,
        _sizes(size_factors, n_samples),
        codes,
        doubts=tuple(filter(None, (*batch_doubts, place_doubt))),
        places=where,
    )


def obs_column(adata: AnnData, argument: str, key: Any, name: str = "adata") -> pd.Series:
    """Return a column of `obs`, in memory even if the table is lazy."""
    return _column(adata.obs, arguments.key(argument, key, adata.obs.columns, f"`{name}.obs`"))


def coordinates(adata: AnnData, key: str) -> Array:
    """Return an entry of `obsm` as a finite matrix."""
    values = np.asarray(adata.obsm[key])
    if values.ndim != 2 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            f"`obsm[{key!r}]` must be a dense matrix of finite numbers. If it was padded when "
            "objects were joined, compute it again, or keep only the cells that have it."
        )
    return values


def _label_codes(adata: AnnData, key: Any, name: str) -> Array | None:
    if key is None:
        return None
    return label_codes(obs_column(adata, "labels_key", key, name), f"`{name}.obs[{key!r}]`")


def places_of(adata: AnnData, asked: Mapping[str, Any], name: str) -> Places | None:
    """Return only the samples' places."""
    return _places_in(adata, asked, _batches_in(adata, asked.get("batch_key"), name)[0], name)[0]


def _batches_in(adata: AnnData, batch_key: Any, name: str) -> tuple[Array | None, list[str | None]]:
    columns = {
        f"`{name}.obs[{key!r}]`": obs_column(adata, "batch_key", key, name)
        for key in arguments.column_names("batch_key", batch_key)
    }
    return batch_codes(columns, adata.n_obs)


def _places_in(
    adata: AnnData, asked: Mapping[str, Any], batches: Array | None, name: str
) -> tuple[Places | None, str | None]:
    over, within = asked.get("smooth_over"), asked.get("smooth_within")
    labels = f"`{name}.obs[{over!r}]`", f"`{name}.obs[{within!r}]`"
    if over is not None:
        choices = [*adata.obsm, *adata.obs.columns]
        arguments.key("smooth_over", over, choices, f"`{name}.obs` or `{name}.obsm`")
        if over in adata.obs.columns:
            over = _column(adata.obs, over)
        else:
            over, labels = adata.obsm[over], (f"`{name}.obsm[{over!r}]`", labels[1])
            over = over.to_memory() if hasattr(over, "to_memory") else over
    within = None if within is None else obs_column(adata, "smooth_within", within, name)
    return _places(over, within, asked, labels, batches, adata.n_obs)


def _places(
    over: Any,
    within: Any,
    asked: Mapping[str, Any],
    labels: tuple[str, str],
    batches: Array | None,
    n_samples: int,
) -> tuple[Places | None, str | None]:
    """Return the samples' places, if they are to be smoothed over, and any doubt about them."""
    if over is None:
        for option in ("smooth_within", "smooth_width"):
            if asked.get(option) is not None:
                raise ValueError(f"`{option}` needs `smooth_over`: a time, or coordinates.")
        return None, None
    groupings = [] if batches is None else list(batches.T)
    if within is not None:
        groupings.insert(0, group_codes(within, labels[1], n_samples))
    where = as_places(over, labels[0], groupings, n_samples)
    return where, shared_places(where, labels[0])


def _column(table: Any, key: str) -> pd.Series:
    return table[key] if isinstance(table, pd.DataFrame) else table[[key]].to_memory()[key]


def _x_or_none(adata: AnnData) -> Any:
    try:
        return adata.X
    except KeyError:  # A backed file without X.
        return None


def _mixed_types(adata: AnnData, use_raw: bool, mask: Array | None) -> Iterator[str | None]:
    var, table = (adata.raw.var, "adata.raw.var") if use_raw else (adata.var, "adata.var")
    for name in (columns := pitfalls.type_columns(var)):
        yield pitfalls.mixed_types(_column(var, name), mask, f"{table}[{name!r}] == {{}}")
    if use_raw and not columns and adata.var_names.is_unique:  # Conversions leave `raw.var` bare.
        for name in pitfalls.type_columns(adata.var):
            types = _column(adata.var, name).reindex(pd.Index(var.index))
            recipe = f"~adata.raw.var_names.isin(adata.var_names[adata.var[{name!r}] != {{}}])"
            yield pitfalls.mixed_types(types, mask, recipe)


def _mask(mask_var: Any, var: Any, n_genes: int) -> Array | None:
    if mask_var is AUTO:
        mask_var = "highly_variable" if "highly_variable" in var.columns else None
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        mask_var = _column(var, arguments.key("mask_var", mask_var, var.columns, "`var`"))
    else:
        mask_var = in_order(mask_var, pd.Index(var.index), "mask_var")
    mask = np.asarray(mask_var)
    if mask.dtype == object and pd.api.types.infer_dtype(mask.ravel(), skipna=False) == "boolean":
        mask = mask.astype(bool)
    if mask.dtype != bool or mask.shape != (n_genes,):
        raise ValueError(
            f"`mask_var` must be boolean, with one value for each of the {n_genes} genes and none "
            f"missing, not {mask.dtype} of shape {mask.shape}."
        )
    if not mask.any():
        raise ValueError("`mask_var` selects no genes. Pass `mask_var=None` to use all of them.")
    return mask.copy()


def _sizes(size_factors: Any, n_samples: int) -> Array | None:
    if size_factors is None or size_factors is False:
        return np.ones(n_samples)
    is_totals = isinstance(size_factors, str) and size_factors == "totals"
    if is_totals or size_factors is AUTO or size_factors is True:
        return None
    sizes = np.asarray(size_factors)
    if sizes.shape != (n_samples,) or sizes.dtype.kind not in "iuf":
        raise ValueError(
            f"`size_factors` must be 'totals', False, or give one number for each of the "
            f"{n_samples} samples, not {sizes.dtype} of shape {sizes.shape}."
        )
    wrong = np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))
    if len(wrong):
        raise ValueError(
            f"`size_factors` must be finite and greater than 0, but row {wrong[0]} has "
            f"{sizes[wrong[0]]}. Filter such samples out."
        )
    return sizes.astype(np.float64)
