"""Find the counts, features and size factors that the options point to in one modality."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..checks import pitfalls
from ..checks.counts import require_samples
from ..options import arguments
from ..options.arguments import AUTO, Default
from ..selection import ONLY, Matrix, SampleColumns, Selection
from ..sources import as_matrix
from .columns import of_arrays
from .containers import require_matrix
from .dataset import Part
from .names import column_names, in_order, row_names

FLAGS = "highly_variable"  # The column of `var` that scanpy takes as a mask unasked.


def of_part(part: Part, options: Mapping[str, Any], columns: SampleColumns) -> Matrix:
    """Return a modality's matrix, unread. The `columns` are of the samples of all modalities."""
    layer, use_raw, mask_var = (options.get(name) for name in ("layer", "use_raw", "mask_var"))
    (values, label), alternatives = part.counts(layer, use_raw), part.other_counts(layer, use_raw)
    if values is None:
        others = " or ".join(alternatives) or "an object with counts"
        raise ValueError(f"{label} is None. Pass {others}.")
    sizes = options.get("size_factors", AUTO)
    if not isinstance(sizes, str | bool | Default | None):
        raise ValueError(
            "`size_factors` must be 'totals', False, or the name of a column of `adata.obs`. "
            "Put your own values in a column, and pass its name."
        )
    if isinstance(sizes, str) and sizes != "totals":
        sizes = part.sample_column("size_factors", sizes)
    mask, warning = _mask(part, mask_var, use_raw), None
    if mask_var is AUTO and mask is not None:
        mask_var, warning = FLAGS, pitfalls.unasked_mask(mask)
    return Matrix(
        part.name,
        values,
        part.code,
        label,
        part.holder.obs_names,
        part.features(use_raw),
        part.samples,
        columns if part.name == ONLY else columns[part.samples],
        mask,
        _sizes(sizes, len(part.samples)),
        {**options, "mask_var": None if mask is None else mask_var},
        alternatives,
        tuple(_feature_types(part, use_raw)),
        (warning,) if warning else (),
    )


def of_array(matrix: Any, asked: Mapping[str, Any], *, is_query: bool = False) -> Selection:
    """Select a whole array, sparse matrix or table. Series are matched with it by name."""
    require_matrix(matrix)
    values = as_matrix(matrix)
    n_samples, n_genes = values.shape
    require_samples(n_samples, n_genes, 1 if is_query else 2)
    samples, genes = row_names(matrix), column_names(matrix)
    sizes = in_order(asked.get("size_factors"), samples, "size_factors")
    sizes = _sizes(sizes, n_samples, " To cross-validate, pass them to `fit`.")
    columns, warnings = of_arrays(asked, samples, n_samples, is_query)
    samples = pd.RangeIndex(n_samples) if samples is None else samples
    genes = pd.RangeIndex(n_genes) if genes is None else genes
    rows, options = np.arange(n_samples), {"size_factors": asked.get("size_factors")}
    only = Matrix(ONLY, values, "X", "`X`", samples, genes, rows, columns, None, sizes, options)
    covariates = column_names(asked.get("covariates"))
    if covariates is None and columns.covariates is not None:
        covariates = pd.Index([f"column {i}" for i in range(columns.covariates.shape[1])])
    names = {"batch_key": "batches", "covariates": covariates}
    return Selection({ONLY: only}, n_samples, tuple(warnings), column_names=names)


def flags_of(part: Part, use_raw: Any) -> Array | None:
    """Return the features that are flagged as highly variable, if any are."""
    if FLAGS not in part.var(use_raw).columns:
        return None
    flags = part.feature_column(FLAGS, use_raw).isin([True]).to_numpy()
    return flags if flags.any() else None


def _feature_types(part: Part, use_raw: Any) -> Iterator[tuple[pd.Series, str]]:
    code, raw = part.code, ".raw" * bool(use_raw)
    for types in part.feature_types(use_raw):
        recipe = f"{code}{raw}.var[{types.name!r}] == {{}}"
        if types.name not in part.var(use_raw).columns:
            others = f"{code}.var_names[{code}.var[{types.name!r}] != {{}}]"
            recipe = f"~{code}.raw.var_names.isin({others})"
        yield types, recipe


def _mask(part: Part, mask_var: Any, use_raw: Any) -> Array | None:
    var, features = part.var(use_raw), part.features(use_raw)
    if mask_var is AUTO:
        # Beside other modalities, it is usual that only the genes were flagged.
        is_flagged = flags_of(part, use_raw) is not None if part.name else FLAGS in var.columns
        mask_var = FLAGS if is_flagged else None
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        mask = part.feature_column(
            arguments.key("mask_var", mask_var, var.columns, "`var`"), use_raw
        )
    elif np.shape(mask_var)[:1] == (len(var.index),):  # It may cover the other modalities too.
        mask = np.asarray(in_order(mask_var, pd.Index(var.index), "mask_var"))
        mask = mask[part.positions(use_raw)]
    else:
        mask = in_order(mask_var, features, "mask_var")
    mask = np.array(mask)
    if mask.dtype == object and pd.api.types.infer_dtype(mask.ravel(), skipna=False) == "boolean":
        mask = mask.astype(bool)
    if mask.dtype != bool or mask.shape != features.shape:
        raise ValueError(
            f"`mask_var` must be boolean, with one value for each of the {len(features)} genes and "
            f"none missing, not {mask.dtype} of shape {mask.shape}."
            + " For a list of genes, pass `adata.var_names.isin(genes)`."
            * (mask.dtype.kind in "UO")
        )
    if not mask.any() and part.name == ONLY:
        raise ValueError("`mask_var` selects no genes. Pass `mask_var=None` to use all of them.")
    return mask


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
