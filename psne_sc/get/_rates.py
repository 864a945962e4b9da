from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, combined_codes, load_rows
from .._core.fitted import FittedRates
from .._core.genes.rates import estimate_rates
from .._core.model.counts import pooled
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input import arguments, depth, select
from .._input.checks import Selection, checked_values, valid_counts
from .._input.columns import of_anndata
from .._input.matching import GeneSet
from .._report import warn
from .._results import origin, storage
from .._running import running


@shared_parameters
def rates(
    adata: AnnData,
    genes: str | Iterable[str],
    *,
    key: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate genes' rates in each cell, at equal depth.

    A cell's counts are averaged with those of its neighbours in the map's divergence, as widely as
    best predicts cells that were left out. It works for any gene, modelled or not. One that shows
    no pattern beyond noise gets its mean in every cell. If the map has a `batch_key`, a rate is
    that of the cell's own batch, and with `covariates`, that at the cell's own values.

    Neighbours share their data, so use the rates to look at, and the counts for tests.

    Parameters
    ----------
    adata
        An object on which :func:`psne_sc.tl.psne` was run, with ``flavor="fitted"``.
    genes
        A gene's name, or several. Ask for them together: each call searches for neighbours.
    key
        The map's ``key_added``. It can be left out for the default map, or if there is only one.
    layer
        The layer that holds raw counts. With neither this nor `use_raw`, they are read from where
        the map read them.
    use_raw
        True to read the counts from ``adata.raw``, False for ``adata.X``.
    gene_symbols
        A column of ``var`` in which to look the names up as well.

    Returns
    -------
    Cells x genes: the counts to expect if the cell had the median depth. Depth is the map's
    `size_factors`; totals are taken over all genes if it used the highly variable ones. If
    most genes were dropped since, they come from ``adata.raw`` or ``obs["total_counts"]``.

    Examples
    --------
    >>> psne_sc.tl.psne(adata)
    >>> psne_sc.get.rates(adata, ["CD79A", "GNLY"]).groupby(adata.obs["label"]).mean()
    """
    key = storage.find_map(adata, key)
    fitted = storage.unpack_rates(adata, key)
    if fitted is None:
        raise ValueError(
            f"The map {key!r} has no fitted rates for these cells, as after `tl.ingest`, joining "
            "objects, or another flavor. Call `psne_sc.tl.psne(adata)` with flavor='fitted' "
            "first; a `key_added` keeps the present map."
        )
    params, mapped = storage.read_entry(adata, key)["params"], storage.read_genes(adata, key)
    if layer is None and use_raw is None:
        layer, use_raw = params.get("layer"), params.get("use_raw")
    asked = {"layer": layer, "use_raw": use_raw, "size_factors": _size_factors(adata, params)}
    batch_keys = arguments.column_names("batch_key", params.get("batch_key"))
    asked["batch_key"] = [name for name in batch_keys if name in adata.obs.columns]
    selection = _with_counted_genes(adata, asked, mapped, params)
    names = [genes] if isinstance(genes, str) else list(genes)
    symbols = _symbols(adata, gene_symbols, selection.gene_names, bool(use_raw))
    columns = _find(names, selection.gene_names, symbols, selection.label)
    if gone := [name for name in batch_keys if name not in asked["batch_key"]]:
        warn(
            f"The map's batches, {gone}, are no longer in `adata.obs`. Neighbours are found "
            "without the batch correction, but a rate may still mix batches. Put the columns back."
        )
        fitted = replace(fitted, factors=np.asarray(fitted.uncorrected))
    distinct, order = np.unique(columns, return_inverse=True)
    is_read = selection.used | np.isin(np.arange(len(selection.used)), distinct)

    with running("rates", n_jobs, progress) as workers:
        read = checked_values(replace(selection, mask=is_read), params["check_values"], workers)
        counts = load_rows(read.source.only(np.cumsum(is_read)[distinct] - 1), workers)
        totals = np.maximum(read.survey.totals - counts @ (1.0 * ~selection.used[distinct]), 0)
        if depth.are_mostly_gone(mapped, params.get("mask_var"), selection.gene_names):
            totals = _whole_totals(adata, selection, totals, mapped, params, workers)
        sizes = totals if selection.sizes is None else selection.sizes
        if (places := origin.smoothed_places(adata, params, "adata")) is not None:
            # A whole window's counts chose a sample's neighbours, so its own had little leverage.
            totals = pooled(read, places, float(params["smooth_width"]), workers).samples.totals
        has_batches = selection.batches is not None and selection.batches.any()
        batches = combined_codes(np.asarray(selection.batches)) if has_batches else None
        divergence = fitted.divergence(workers).with_axes(_covariate_axes(adata, params, fitted))
        values = estimate_rates(counts, sizes, totals, batches, divergence, workers)
    return pd.DataFrame(values[:, order], adata.obs_names.copy(), names)


def _covariate_axes(adata: AnnData, params: Mapping[str, Any], fitted: FittedRates) -> Array | None:
    """Put back what the map leaves out, or a cell-cycle gene would look the same in every cell."""
    if fitted.covariate_effects is None:
        return None
    if not origin.has_columns(adata, params["covariates"]):
        warn(
            f"The map's covariates, {origin.listed(params['covariates'])}, are no longer in "
            "`adata.obs`, so the rates are averaged over them. Put the columns back."
        )
        return None
    values = of_anndata(adata, {"covariates": params["covariates"]}, "adata", True).covariates
    return fitted.covariate_effects.axes(np.asarray(values))


def _symbols(adata: AnnData, column: str | None, genes: pd.Index, use_raw: bool) -> pd.Index | None:
    """Return the symbol of each of `genes`, from the table of ``raw`` if it has them."""
    if column is None:
        return None
    var = adata.raw.var if use_raw and column in adata.raw.var.columns else adata.var
    var = var[[arguments.key("gene_symbols", column, var.columns, "`adata.var`")]]
    symbols = (var if isinstance(var, pd.DataFrame) else var.to_memory())[column]
    return pd.Index(symbols if symbols.index.equals(genes) else symbols.reindex(genes))


def _find(names: list[str], genes: pd.Index, symbols: pd.Index | None, label: str) -> Array:
    if not names:
        raise ValueError("`genes` is empty. Name at least one gene.")
    columns = []
    for name in names:
        known = genes if symbols is None or name in genes else symbols
        if name not in known:
            raise arguments.MissingKeyError(
                f"{name!r} is not among the genes of {label}, which are named like {genes[0]!r}. "
                "For names in a column of `var`, pass `gene_symbols`; for counts held elsewhere, "
                "`layer` or `use_raw`."
            )
        matches = np.atleast_1d(np.arange(len(known))[known.get_loc(name)])
        if len(matches) > 1:
            raise ValueError(
                f"{len(matches)} genes are named {name!r}. Ask for one by a unique name, as "
                "`adata.var_names_make_unique()` gives."
            )
        columns.append(matches[0])
    return np.array(columns)


def _size_factors(adata: AnnData, params: Mapping[str, Any]) -> Any:
    name = params["size_factors"]
    if isinstance(name, str) and name != "totals" and name not in adata.obs.columns:
        raise arguments.MissingKeyError(
            f"The map took each cell's depth from `obs[{name!r}]`, which is gone. Put it back, "
            "or run `psne_sc.tl.psne` again."
        )
    return name if isinstance(name, str) else bool(name)


def _with_counted_genes(
    adata: AnnData, asked: dict[str, Any], mapped: GeneSet, params: Mapping[str, Any]
) -> Selection:
    """Select the genes whose total is a cell's depth: the map's, which may leave out antibodies."""
    genes = select.from_anndata(adata, asked).gene_names
    is_counted = ~genes.isin(mapped.names[~mapped.used])
    is_renamed = len(genes) == len(mapped.names) and not genes.isin(mapped.names).all()
    if is_renamed or genes.equals(mapped.names):
        is_counted = mapped.used
    if depth.picks_genes(params.get("mask_var"), mapped.used) or not is_counted.any():
        is_counted = depth.of_same_type((adata.raw if asked["use_raw"] else adata).var, is_counted)
    return select.from_anndata(adata, asked | {"mask_var": is_counted})


def _whole_totals(
    adata: AnnData,
    selection: Selection,
    totals: Array,
    mapped: GeneSet,
    params: Mapping[str, Any],
    workers: Workers,
) -> Array:
    """Find the totals from before most of the map's genes were dropped, or tell of their loss."""
    mask_var, n_left = params.get("mask_var"), len(selection.gene_names)
    if adata.raw is not None and not depth.are_mostly_gone(mapped, mask_var, adata.raw.var_names):
        with suppress(ValueError):  # It may hold anything.
            in_raw = _with_counted_genes(adata, {"use_raw": True}, mapped, params)
            found = valid_counts(in_raw, False, workers).survey
            if not found.fractional.any():
                return found.totals
    if recorded := depth.recorded_totals(adata, totals):
        # It must not hold what the map left out, such as antibodies.
        is_of_all = mapped.used.all() or depth.picks_genes(mask_var, mapped.used)
        if is_of_all or recorded[1].sum() <= 1.05 * mapped.totals.sum():
            return recorded[1]
    if selection.sizes is None:
        problem = (
            f"Only {n_left:,} of the map's {len(mapped.names):,} genes are left in "
            f"{selection.label}. Their total is not a cell's depth, and would bend the rates. Pass "
            "the object with all genes, or store the totals before dropping any: "
            "`adata.obs['total_counts'] = np.ravel(counts.sum(axis=1))`."
        )
        if n_left < depth.FEW_GENES:
            raise ValueError(problem)
        warn(problem)
    return totals
