from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.genes.rates import neighbor_weights, pooled_rates
from .._core.genes.rows import read_columns
from .._docs import shared_parameters
from .._input import arguments, select
from .._one_pass import require_counts, unchecked_source
from .._results import storage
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

    A cell's counts are pooled with those of its neighbours in the map's divergence, as widely as
    best predicts cells that were left out. It works for any gene, modelled or not. One that shows
    no pattern beyond noise gets its mean in every cell.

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
    `size_factors`; totals are taken over all genes if it used the highly variable ones.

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
    entry = storage.read_entry(adata, key)
    params = entry["params"]
    if layer is None and use_raw is None:
        layer, use_raw = params.get("layer"), params.get("use_raw")
    asked = {"layer": layer, "use_raw": use_raw, "size_factors": params["size_factors"]}
    selection = select.from_anndata(adata, asked)
    names = [genes] if isinstance(genes, str) else list(genes)
    symbols = _symbols(adata, gene_symbols, selection.gene_names, bool(use_raw))
    columns = _find(names, selection.gene_names, symbols, selection.label)
    is_counted = _counted_genes(entry, selection.gene_names)
    is_read = is_counted | np.isin(np.arange(len(is_counted)), columns)
    selection, places = replace(selection, mask=is_read), np.cumsum(is_read)[columns] - 1

    with running("rates", n_jobs, progress) as workers:
        source = unchecked_source(selection)
        counts, totals, facts = read_columns(source, places, is_counted[is_read], workers)
        require_counts(selection, facts, bool(params["check_values"]), workers)
        sizes = totals if selection.sizes is None else selection.sizes
        graph = neighbor_weights(fitted.divergence(workers), workers)
        values = pooled_rates(counts, sizes, totals, graph, workers)
    return pd.DataFrame(values, adata.obs_names.copy(), names)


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
        places = np.atleast_1d(np.arange(len(known))[known.get_loc(name)])
        if len(places) > 1:
            raise ValueError(
                f"{len(places)} genes are named {name!r}. Ask for one by a unique name, as "
                "`adata.var_names_make_unique()` gives."
            )
        columns.append(places[0])
    return np.array(columns)


def _counted_genes(entry: Mapping[str, Any], genes: pd.Index) -> Array:
    """Mark the genes whose total is a cell's depth: the map's, which may leave out antibodies.

    The total of the variable genes alone differs by cell type, and would tilt a flat gene.
    """
    if entry["params"].get("mask_var") in (None, "highly_variable"):
        return np.ones(len(genes), bool)
    names, used = (np.asarray(entry["genes"][field]) for field in ("names", "used"))
    is_counted = ~genes.isin(names[~used].tolist())
    return is_counted if is_counted.any() else ~is_counted
