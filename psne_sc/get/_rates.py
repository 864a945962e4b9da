from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from .._analysis import depth, origin
from .._analysis.measured import sizes_by_block
from .._core.arrays import Array, combined_codes, load_rows
from .._core.fitted import FittedRates
from .._core.genes.confirmation import confirmed_shares
from .._core.genes.rates import estimate_rates
from .._core.graph.divergence import RateDivergence
from .._core.joint.geometry import Joint
from .._core.model.counts import pooled
from .._core.newcomers import as_compared
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input.checks.counts import checked_values
from .._input.options import arguments
from .._input.options.arguments import ByModality
from .._input.read.columns import of_table
from .._input.read.containers import MuData
from .._input.read.dataset import read
from .._input.read.samples import SampleTable
from .._report import about, warn
from .._results import contents, entries
from .._running import running
from ._sources import Source, sources_of


@shared_parameters
def rates(
    adata: AnnData | MuData,
    genes: str | Iterable[str],
    *,
    key: str | None = None,
    layer: ByModality[str | None] = None,
    use_raw: ByModality[bool] | None = None,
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
        They may be of any modality of the map; ``"rna:CD4"`` says which. In a MuData, a cell
        that lacks the modality gets NaN.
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
    key = entries.find_map(adata, key)
    fitted = contents.unpack_rates(adata, key)
    if fitted is None:
        raise ValueError(
            f"The map {key!r} has no fitted rates for these cells, as after `tl.ingest`, joining "
            "objects, or another flavor. Call `psne_sc.tl.psne(adata)` with flavor='fitted' "
            "first; a `key_added` keeps the present map."
        )
    names = [genes] if isinstance(genes, str) else list(genes)
    if not names:
        raise ValueError("`genes` is empty. Name at least one gene.")
    values = np.full((adata.n_obs, len(names)), np.nan, np.float32)
    params = adata.uns[key]["params"]
    data = read(adata, params.get("modality_key"))
    where = {"layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols}
    sources = sources_of(adata, data, key, names, where)
    fitted = _as_batches_allow(data.samples, params, fitted)
    with running("rates", n_jobs, progress) as workers:
        axes = _covariate_axes(data.samples, params, fitted)
        divergence = fitted.divergence(workers).with_axes(axes)
        for source in sources:
            rows = source.matrix.samples
            among = RateDivergence(divergence.queries[rows], divergence.keys[rows])
            elsewhere = _points_without(fitted, source.matrix.name)[rows]
            with about(source.matrix.name):
                values[np.ix_(rows, source.positions)] = _estimated(
                    source, among, elsewhere, fitted.is_imputed.get(source.matrix.name), workers
                )
    return pd.DataFrame(values, adata.obs_names.copy(), names)


def _as_batches_allow(
    samples: SampleTable, params: Mapping[str, Any], fitted: Joint[FittedRates]
) -> Joint[FittedRates]:
    batch_keys = arguments.column_names("batch_key", params.get("batch_key"))
    if not (gone := [name for name in batch_keys if not samples.has(name)]):
        return fitted
    warn(
        f"The map's batches, {gone}, are no longer in `adata.obs`. Neighbours are found "
        "without the batch correction, but a rate may still mix batches. Put the columns back."
    )
    return replace(fitted, parts={n: as_compared(own, False) for n, own in fitted.parts.items()})


def _points_without(fitted: Joint[FittedRates], modality: str) -> Array:
    """Return the samples' points in the other modalities."""
    others = [name for name in fitted.parts if name != modality]
    return fitted.only(others).points() if others else np.empty((len(fitted), 0))


def _estimated(
    source: Source,
    divergence: RateDivergence,
    elsewhere: Array,
    is_imputed: Array | None,
    workers: Workers,
) -> Array:
    part, matrix, params = source.part, source.matrix, source.params
    distinct, order = np.unique(source.columns, return_inverse=True)
    is_read = matrix.used | np.isin(np.arange(len(matrix.used)), distinct)
    checked = checked_values(replace(matrix, mask=is_read), params["check_values"], workers)
    columns = np.cumsum(is_read)[distinct] - 1
    counts = load_rows(checked.source.only(columns), workers)
    totals = np.maximum(checked.survey.totals - counts @ (1.0 * ~matrix.used[distinct]), 0)
    totals = depth.whole_totals(part, matrix, source.genes, params.get("mask_var"), totals, workers)
    sizes = totals if matrix.sizes is None else matrix.sizes
    if (places := origin.smoothed_places(part.table, params)) is not None:
        # A whole window's counts chose a sample's neighbours, so its own had little leverage.
        width = float(params["smooth_width"])
        totals = pooled(checked, places[matrix.samples], width, workers).samples.totals
    has_batches = matrix.columns.batches is not None and matrix.columns.batches.any()
    batches = combined_codes(np.asarray(matrix.columns.batches)) if has_batches else None
    confirmed = confirmed_shares(
        checked, matrix.used[is_read], columns, batches, elsewhere, workers
    )
    found = np.empty(counts.shape, np.float32)
    for in_block, own in sizes_by_block(matrix, checked, sizes, is_imputed, workers):
        if (some := in_block[columns]).any():
            seen = csr_matrix(counts[:, some].multiply((own > 0)[:, None]))
            shares = confirmed[some]
            found[:, some] = estimate_rates(seen, own, totals, shares, batches, divergence, workers)
    return found[:, order]


def _covariate_axes(
    samples: SampleTable, params: Mapping[str, Any], joint: Joint[FittedRates]
) -> Array | None:
    """Put back what the map leaves out, or a cell-cycle gene would look the same in every cell."""
    effects = {n: own.covariate_effects for n, own in joint.parts.items() if own.covariate_effects}
    if not effects:
        return None
    if not samples.has(params["covariates"]):
        warn(
            f"The map's covariates, {origin.listed(params['covariates'])}, are no longer in "
            "`adata.obs`, so the rates are averaged over them. Put the columns back."
        )
        return None
    values = of_table(samples, {"covariates": params["covariates"]}, is_query=True)[0].covariates
    axes = [own.axes(np.asarray(values)) * joint.scales[n] ** 0.5 for n, own in effects.items()]
    return np.hstack(axes)
