from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis import origin
from .._core.arrays import Array, combined_codes, load_rows
from .._core.genes.rates import estimate_rates
from .._core.graph.divergence import RateDivergence
from .._core.joint.counts import relative_depths
from .._core.joint.geometry import Joint, Rates
from .._core.model.counts import pooled
from .._core.newcomers import as_compared
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input.checks import depth
from .._input.checks.counts import checked_values
from .._input.options import arguments
from .._input.options.arguments import ByModality
from .._input.read.columns import obs_keys, of_anndata
from .._input.read.containers import MuData
from .._report import warn
from .._results import contents, entries
from .._running import running
from ._sources import Source, sources_of, whole_totals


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
    wanted = sources_of(adata, key, names, layer, use_raw, gene_symbols)
    fitted = _as_batches_allow(adata, adata.uns[key]["params"], fitted)
    with running("rates", n_jobs, progress) as workers:
        divergence = fitted.divergence(workers).with_axes(_covariate_axes(adata, key, fitted))
        for counts, columns, positions in wanted:
            rows = counts.samples
            among = RateDivergence(divergence.queries[rows], divergence.keys[rows])
            values[np.ix_(rows, positions)] = _estimated(counts, columns, among, workers)
    return pd.DataFrame(values, adata.obs_names.copy(), names)


def _as_batches_allow(adata: AnnData | MuData, params: Mapping[str, Any], fitted: Rates) -> Rates:
    batch_keys = arguments.column_names("batch_key", params.get("batch_key"))
    if not (gone := [name for name in batch_keys if name not in obs_keys(adata)]):
        return fitted
    warn(
        f"The map's batches, {gone}, are no longer in `adata.obs`. Neighbours are found "
        "without the batch correction, but a rate may still mix batches. Put the columns back."
    )
    if isinstance(fitted, Joint):
        return replace(
            fitted, parts={n: as_compared(own, False) for n, own in fitted.parts.items()}
        )
    return as_compared(fitted, False)


def _estimated(
    mapped: Source, columns: Array, divergence: RateDivergence, workers: Workers
) -> Array:
    selection, params = mapped.with_counted_genes(mapped.asked), mapped.params
    distinct, order = np.unique(columns, return_inverse=True)
    is_read = selection.used | np.isin(np.arange(len(selection.used)), distinct)
    read = checked_values(replace(selection, mask=is_read), params["check_values"], workers)
    counts = load_rows(read.source.only(np.cumsum(is_read)[distinct] - 1), workers)
    totals = np.maximum(read.survey.totals - counts @ (1.0 * ~selection.used[distinct]), 0)
    if depth.are_mostly_gone(mapped.genes, params.get("mask_var"), selection.gene_names):
        totals = whole_totals(mapped, selection, totals, workers)
    sizes = totals if selection.sizes is None else selection.sizes
    if selection.modality:  # A row of zeros may be a cell that lacks it.
        sizes = sizes * (relative_depths(read) > 0)
    if (places := origin.smoothed_places(mapped.whole, params, "adata")) is not None:
        # A whole window's counts chose a sample's neighbours, so its own had little leverage.
        width = float(params["smooth_width"])
        totals = pooled(read, places[mapped.samples], width, workers).samples.totals
    has_batches = selection.batches is not None and selection.batches.any()
    batches = combined_codes(np.asarray(selection.batches)) if has_batches else None
    return estimate_rates(counts, sizes, totals, batches, divergence, workers)[:, order]


def _covariate_axes(adata: AnnData | MuData, key: str, fitted: Rates) -> Array | None:
    """Put back what the map leaves out, or a cell-cycle gene would look the same in every cell."""
    params = adata.uns[key]["params"]
    joint = fitted if isinstance(fitted, Joint) else Joint({"": fitted}, {"": 1.0})
    effects = {n: own.covariate_effects for n, own in joint.parts.items() if own.covariate_effects}
    if not effects:
        return None
    if not origin.has_columns(adata, params["covariates"]):
        warn(
            f"The map's covariates, {origin.listed(params['covariates'])}, are no longer in "
            "`adata.obs`, so the rates are averaged over them. Put the columns back."
        )
        return None
    values = of_anndata(adata, {"covariates": params["covariates"]}, "adata", True).covariates
    axes = [own.axes(np.asarray(values)) * joint.scales[n] ** 0.5 for n, own in effects.items()]
    return np.hstack(axes)
