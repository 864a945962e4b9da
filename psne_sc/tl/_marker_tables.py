"""Markers in the layout that scanpy's tables, filter and plots read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.evidence.pvalues import p_values
from .._core.genes.markers import Contrast
from .._input.read.grouping import Grouping
from .._report import WARNING, say, warn
from .._results import writing

# HDF5 describes a table's columns in 64 KiB, and each takes this much beside its name.
_HEADER_BYTES, _BYTES_PER_COLUMN = 65_000, 60


def check_names(groups: list[str], genes: pd.Index, pts: bool) -> None:
    """Tell of names that scanpy could not look up, or anndata not save."""
    repeated = genes[genes.duplicated()].unique()
    if pts and (len(repeated) or any("/" in name or not name.strip(".") for name in groups)):
        raise ValueError(
            "`pts=True` needs unique gene names, and group names without '/' that are more than "
            "dots. Rename them, or leave `pts` out: 'pct_nz_group' holds the same shares."
        )
    if len(repeated):
        warn(
            f"Some genes share a name, such as {str(repeated[0])!r}. Each is ranked on its own, "
            "but scanpy's filter and plots find genes by name, and will fail. Call "
            "`adata.var_names_make_unique()` first."
        )
    if sum(_BYTES_PER_COLUMN + len(name.encode()) // 8 * 8 for name in groups) > _HEADER_BYTES:
        warn(
            f"A result for {len(groups):,} groups is too wide for `write_h5ad`. Name fewer in "
            "`groups`, or delete it from `uns` before saving."
        )


def tables(found: dict[str, Contrast], genes: pd.Index, pts: bool, pvals: bool) -> dict[str, Any]:
    """Return record arrays with a field for each group, which `rename_categories` renames."""
    names, results = genes.astype(str).to_numpy(object), found.values()

    def records(columns: Iterable[Any], dtype: Any = np.float32) -> np.recarray:
        ranked = [column[each.order] for column, each in zip(columns, results, strict=True)]
        return np.rec.fromarrays(ranked, dtype=[(group, dtype) for group in found])

    no_tests = np.full((2, len(names)), np.nan, np.float32)
    tests = np.array([p_values(each.z_scores) if pvals else no_tests for each in results])
    own = {group: each.detected for group, each in found.items()}
    other = {group: each.detected_in_reference for group, each in found.items()}
    laid_out: dict[str, Any] = {
        "names": records([names] * len(found), object),
        "scores": records(each.scores for each in results),
        "logfoldchanges": records(each.log2_folds for each in results),
        "pvals": records(tests[:, 0], tests.dtype),
        "pvals_adj": records(tests[:, 1], tests.dtype),
        "pct_nz_group": records(own.values()),
        "pct_nz_reference": records(other.values()),
    }
    if pts:
        index = pd.Index(names, dtype=object)
        laid_out |= {"pts": pd.DataFrame(own, index), "pts_rest": pd.DataFrame(other, index)}
    return laid_out


def column_for_scanpy(adata: AnnData, compared: Grouping) -> tuple[str, writing.Changes]:
    """Return the column of `obs` that holds the groups by their names, and what to write for it.

    Scanpy cuts numbers into bins, and its filter finds no sample in the group "0" of integers.
    """
    groupby = compared.column
    if not compared.is_renamed:
        # A modality's column is not copied to its MuData, where the copy would grow stale.
        is_own = isinstance(adata.obs, pd.DataFrame) and groupby in adata.obs
        is_text = is_own and adata.obs[groupby].dtype != "category"
        return groupby, {("obs", groupby): compared.labels} if is_text else {}
    column, labels = f"{groupby}_groups", compared.labels
    while column in adata.obs.columns and not _may_replace(adata, column, labels):
        column += "_"
    say(f"p-SNE: scanpy needs groups as text, so it will read `obs[{column!r}]`.", WARNING)
    return column, {("obs", column): labels}


def _may_replace(adata: AnnData, column: str, labels: pd.Categorical) -> bool:
    return np.array_equal(np.asarray(adata.obs[column]).astype(str), np.asarray(labels).astype(str))


def is_raw_needed(adata: AnnData, genes: pd.Index) -> bool:
    """Whether scanpy's filter must tell from `raw` which cells show a gene: `X` has no zeros."""
    if adata.raw is None or adata.isbacked or not genes.isin(adata.raw.var_names).all():
        return False
    return adata.X is None or (isinstance(adata.X, np.ndarray) and bool((adata.X[:10] < 0).any()))


def warn_of_untested(found: dict[str, Contrast]) -> None:
    """Scanpy's `pval_cutoff` drops NaN in silence, as if those groups had no markers."""
    if untested := [group for group, each in found.items() if np.isnan(each.z_scores).all()]:
        warn(
            f"The groups {untested[:10]}{' and more' * (len(untested) > 10)}, or their reference, "
            "have too few distinct cells to test. Their p-values are NaN."
        )
