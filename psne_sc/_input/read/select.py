"""Find the counts, their features and their size factors that a call's arguments point to."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..checks import pitfalls
from ..checks.counts import Selection, require_samples
from ..checks.features import FeatureTypes, NamedMatrix, type_columns
from ..options import arguments
from ..options.arguments import AUTO, Default
from ..sources import as_matrix
from .columns import in_memory, obs_column, of_anndata, of_arrays
from .containers import require_anndata, require_matrix
from .names import column_names, in_order, row_names

__all__ = ["coordinates", "from_anndata", "from_matrix", "obs_column", "require_anndata"]


def from_anndata(
    adata: AnnData, asked: Mapping[str, Any], *, is_query: bool = False, name: str = "adata"
) -> Selection:
    """Select what a call's arguments, or stored `params`, point to. No counts are read yet."""
    layer, use_raw, mask_var = asked.get("layer"), asked.get("use_raw"), asked.get("mask_var")
    size_factors = asked.get("size_factors", AUTO)
    alternatives: dict[str, Callable[[], Any]] = {
        f"`layer={key!r}`": partial(adata.layers.__getitem__, key)
        for key in adata.layers
        if key is not None
    }
    if adata.raw is not None:
        alternatives["`use_raw=True` (for `.raw`)"] = lambda: adata.raw.X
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
        others = " or ".join(alternatives) or "an object with counts"
        raise ValueError(f"{label} is None. Pass {others}.")
    if layer is not None or use_raw:
        alternatives["neither `layer` nor `use_raw` (for `.X`)"] = partial(_x_or_none, adata)
    require_samples(matrix.shape[0], matrix.shape[1], 1 if is_query else 2)

    if not isinstance(size_factors, str | bool | Default | None):
        raise ValueError(
            "`size_factors` must be 'totals', False, or the name of a column of `adata.obs`. "
            "Put your own values in a column, and pass its name."
        )
    if isinstance(size_factors, str) and size_factors != "totals":
        size_factors = obs_column(adata, "size_factors", size_factors)
    mask, genes = _mask(mask_var, var, matrix.shape[1]), pd.Index(var.index)
    columns = of_anndata(adata, asked, name, is_query)
    warnings = [pitfalls.unasked_mask(mask)] if mask_var is AUTO and mask is not None else []
    named = NamedMatrix(
        matrix,
        adata.obs_names,
        genes,
        name,
        f"{name}.raw.var_names" if use_raw else f"{name}.var_names",
        "make the map, graph or markers with `mask_var={}`",
        tuple(_feature_types(adata, bool(use_raw))),
    )
    return Selection(
        matrix,
        label,
        adata.obs_names,
        genes,
        mask,
        _sizes(size_factors, adata.n_obs),
        columns.batches,
        alternatives,
        tuple(filter(None, (*warnings, *columns.warnings))),
        places=columns.places,
        covariates=columns.covariates,
        labels=columns.labels,
        feature_warnings=named.warnings,
    )


def from_matrix(matrix: Any, asked: Mapping[str, Any], *, is_query: bool = False) -> Selection:
    """Select a whole array, sparse matrix or table. Series are matched with it by name."""
    require_matrix(matrix)
    values = as_matrix(matrix)
    n_samples, n_genes = values.shape
    require_samples(n_samples, n_genes, 1 if is_query else 2)
    samples, genes = row_names(matrix), column_names(matrix)
    size_factors = in_order(asked.get("size_factors"), samples, "size_factors")
    columns = of_arrays(asked, samples, n_samples, is_query)
    samples = pd.RangeIndex(n_samples) if samples is None else samples
    genes = pd.RangeIndex(n_genes) if genes is None else genes
    named = NamedMatrix(values, samples, genes, "X", "X.columns", "fit on `X.loc[:, {}]`")
    return Selection(
        values,
        "`X`",
        samples,
        genes,
        None,
        _sizes(size_factors, n_samples, " To cross-validate, pass them to `fit`."),
        columns.batches,
        warnings=columns.warnings,
        places=columns.places,
        covariates=columns.covariates,
        feature_warnings=named.warnings,
    )


def coordinates(adata: AnnData, key: str) -> Array:
    """Return an entry of `obsm` as a finite matrix."""
    values = np.asarray(adata.obsm[key])
    if values.ndim != 2 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(
            f"`obsm[{key!r}]` must be a dense matrix of finite numbers. If it was padded when "
            "objects were joined, compute it again, or keep only the cells that have it."
        )
    return values


def _x_or_none(adata: AnnData) -> Any:
    try:
        return adata.X
    except KeyError:  # A backed file without X.
        return None


def _feature_types(adata: AnnData, use_raw: bool) -> Iterator[FeatureTypes]:
    var, table = (adata.raw.var, "adata.raw.var") if use_raw else (adata.var, "adata.var")
    for name in (columns := type_columns(var)):
        yield FeatureTypes(in_memory(var, name), f"{table}[{name!r}] == {{}}")
    if use_raw and not columns and adata.var_names.is_unique:  # Conversions leave `raw.var` bare.
        for name in type_columns(adata.var):
            types = in_memory(adata.var, name).reindex(pd.Index(var.index))
            recipe = f"~adata.raw.var_names.isin(adata.var_names[adata.var[{name!r}] != {{}}])"
            yield FeatureTypes(types, recipe)


def _mask(mask_var: Any, var: Any, n_genes: int) -> Array | None:
    if mask_var is AUTO:
        mask_var = "highly_variable" if "highly_variable" in var.columns else None
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        mask_var = in_memory(var, arguments.key("mask_var", mask_var, var.columns, "`var`"))
    else:
        mask_var = in_order(mask_var, pd.Index(var.index), "mask_var")
    mask = np.asarray(mask_var)
    if mask.dtype == object and pd.api.types.infer_dtype(mask.ravel(), skipna=False) == "boolean":
        mask = mask.astype(bool)
    if mask.dtype != bool or mask.shape != (n_genes,):
        raise ValueError(
            f"`mask_var` must be boolean, with one value for each of the {n_genes} genes and none "
            f"missing, not {mask.dtype} of shape {mask.shape}."
            + " For a list of genes, pass `adata.var_names.isin(genes)`."
            * (mask.dtype.kind in "UO")
        )
    if not mask.any():
        raise ValueError("`mask_var` selects no genes. Pass `mask_var=None` to use all of them.")
    return mask.copy()


def _sizes(size_factors: Any, n_samples: int, hint: str = "") -> Array | None:
    if size_factors is None or size_factors is False:
        return np.ones(n_samples)
    is_totals = isinstance(size_factors, str) and size_factors == "totals"
    if is_totals or size_factors is AUTO or size_factors is True:
        return None
    sizes = np.asarray(size_factors)
    if sizes.shape != (n_samples,) or sizes.dtype.kind not in "iuf":
        raise ValueError(
            f"`size_factors` must be 'totals', False, or give one number for each of the "
            f"{n_samples} samples, not {sizes.dtype} of shape {sizes.shape}.{hint}"
        )
    wrong = np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))
    if len(wrong):
        raise ValueError(
            f"`size_factors` must be finite and greater than 0, but row {wrong[0]} has "
            f"{sizes[wrong[0]]}. Filter such samples out."
        )
    return sizes.astype(np.float64)
