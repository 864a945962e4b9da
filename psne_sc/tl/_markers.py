from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._analysis import depth
from .._analysis.counts import each_modality
from .._analysis.measured import sizes_by_block
from .._core.arrays import Array, CountSource, combined_codes
from .._core.evidence.halves import is_original
from .._core.genes.markers import (
    Contrast,
    contrasts,
    depth_outliers,
    interleaved,
    side_by_side,
    stratify,
)
from .._core.genes.sums import sum_by_stratum
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input.checks.counts import checked_values
from .._input.checks.limits import refuse_markers_beyond_memory
from .._input.options import arguments
from .._input.options.arguments import AUTO, SEED_0, ByModality, Default, Rng, Seed
from .._input.options.resolved import resolve
from .._input.read.containers import MuData, is_mudata
from .._input.read.dataset import Part
from .._input.read.grouping import REST, Grouping, grouping
from .._input.selection import ONLY, Matrix
from .._report import HINT, say, warn
from .._results import writing
from .._running import running
from . import _marker_tables as for_scanpy
from ._dendrogram import dendrogram_for_scanpy
from ._marker_inputs import (
    gene_names,
    imputed_in_stored,
    maps_lost_genes,
    read_to_rank,
    select_to_rank,
)
from ._marker_tests import Ranked, options_for, tested

DEFAULT_KEY = "rank_genes_groups"  # Where scanpy's plots and tables look.
_OF_READING = ("layer", "use_raw", "mask_var", "size_factors", "batch_key", "covariates")


@shared_parameters
def markers(
    adata: AnnData | MuData,
    groupby: str | Sequence[str],
    *,
    groups: str | Iterable[str] | None = None,
    reference: str = REST,
    pvals: bool = False,
    like: str | bool | Default | None = AUTO,
    layer: ByModality[str | Default | None] = AUTO,
    use_raw: ByModality[bool] = False,
    mask_var: ByModality[str | ArrayLike | None] = None,
    modality_key: str | None = None,
    size_factors: ByModality[str | bool | Default | None] = AUTO,
    batch_key: str | Sequence[str] | Default | None = AUTO,
    covariates: str | Sequence[str] | Default | None = AUTO,
    pts: bool = False,
    check_values: bool = True,
    random_state: Seed = SEED_0,
    rng: Rng | Default = AUTO,
    n_jobs: int | None = None,
    progress: bool = True,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | MuData | None:
    """Rank genes by their share of the Poisson divergence between a group and the rest.

    It reads raw counts, and needs no map. A difference counts only as far as it
    exceeds the scatter between cells, so neither noise, depth nor one outlier makes a marker.

    Clusters come from the same counts, so an ordinary test finds differences even within one
    population. With `pvals`, a gene is also tested on the groups as the other half of the features
    makes them again. Those p-values hold after clustering.

    **It is no test of conditions.** Scores and p-values take cells as the replicates, so they also
    find what differs between donors or animals by chance. Sum each sample's counts with
    ``scanpy.get.aggregate``, and test those with PyDESeq2, as the case and control tutorial does.

    Parameters
    ----------
    adata
        Cells (or trials, documents) x genes (or units, words). The features of all modalities of
        a MuData are ranked in one table, each modality at its own depth.
    groupby
        The column of ``obs`` that holds the groups. Cells without one belong to the rest. Scanpy
        needs groups as text, so others are copied as text to ``obs[f"{groupby}_groups"]``.
        A list of columns gives their combinations, named like ``"B_stimulated"``.
    groups
        The groups to rank genes for. Default: all.
    reference
        ``"rest"``, or the group to compare with. ``scanpy.tl.filter_rank_genes_groups`` ignores a
        reference, so filter with ``log2fc_min`` in scanpy's table or ``min_logfoldchange`` in its
        plots.
    pvals
        Fill ``pvals`` and ``pvals_adj``. It takes about as long as a map, at least 20 features,
        and 10 cells in a group. Options that are left out then follow the stored map's.
    like
        With `pvals`: the key of the map or graph to follow, or None for none. Default: the stored
        map, or else the stored graph, if there is one.
    mask_var
        The genes to rank: the name of a boolean column of ``var``, or a boolean array. Default:
        all, whether or not they are flagged as highly variable. Totals are taken over them too,
        unless they are ``"highly_variable"`` or under half of the genes.
    modality_key
        The column of ``var`` that tells each feature's modality. Default: that of a stored map or
        graph.
    size_factors
        Each sample's depth: ``"totals"``, the name of a column of ``obs``, or False for none.
        Turn it off where the total is signal, as it can be for spikes. Default: the totals, or
        ``obs["total_counts"]`` if ``raw`` or a map shows that most genes were dropped.
    batch_key
        A column of ``obs``, or a list of them. Groups are compared only within batches.
    covariates
        With `pvals`: numeric columns of ``obs`` whose effects are left out when the groups are
        made again. Scores and folds do not allow for them.
    pts
        Also store scanpy's tables of shares, which ``rank_genes_groups_df`` then shows.
        ``adata.rename_categories`` does not rename them, so rename the groups first.
    key_added
        The key in ``uns``. Default: ``"rank_genes_groups"``.

    Returns
    -------
    None, or the copy. ``uns["rank_genes_groups"]`` is set in scanpy's layout:

    ``names``
        For each group, all genes from the best marker to the most depleted.
    ``scores``
        The gene's term in the divergence, in nats for a cell of the median size. It is negative
        where the group has less, and 0 where the difference is within noise.
    ``logfoldchanges``
        The log2 ratio of the two rates.
    ``pct_nz_group``, ``pct_nz_reference``
        The share of cells with a count, in the group and in the reference.
    ``pts``, ``pts_rest``
        With `pts`, the same as tables of genes x groups.
    ``pvals``, ``pvals_adj``
        With `pvals`, two-sided p-values, and those adjusted within each group by Benjamini and
        Hochberg's method. Else NaN, as for a group that is too small to test.

    If there is a map or a graph, ``uns[f"dendrogram_{groupby}"]`` gets the groups' tree in its
    divergence, by which scanpy's plots order them. After renaming or dropping groups, call this
    again before you plot. A tree that you made with ``scanpy.tl.dendrogram`` stays.

    Examples
    --------
    >>> psne_sc.tl.markers(adata, "leiden")
    >>> sc.get.rank_genes_groups_df(adata, group="0").head()
    >>> sc.pl.rank_genes_groups_dotplot(adata, n_genes=4, standard_scale="var")

    A heat map wants log values:

    >>> adata.layers["log"] = sc.pp.log1p(sc.pp.normalize_total(adata, inplace=False)["X"])
    >>> sc.pl.rank_genes_groups_heatmap(adata, n_genes=4, layer="log", standard_scale="var")
    """
    asked = dict(locals())
    writing.require_writable(adata, copy)
    key = DEFAULT_KEY if key_added is None else arguments.new_key(key_added)
    writing.require_free(adata, key, "markers")
    pvals, pts = arguments.flag("pvals", pvals), arguments.flag("pts", pts)
    asked = options_for(adata, markers, asked)
    check_values = arguments.flag("check_values", asked["check_values"])
    layer, batch_key = asked["layer"], asked["batch_key"]
    data = read_to_rank(adata, asked["modality_key"])
    compared = grouping(data.samples, groupby, groups, reference)
    selection = select_to_rank(adata, data, {option: asked[option] for option in _OF_READING})
    resolved = resolve(asked) if pvals else None
    genes = gene_names(list(selection.parts.values()), is_mudata(adata))
    for_scanpy.check_names([compared.names[group] for group in compared.ranked], genes, pts)

    with running("markers", n_jobs, progress) as workers:
        each = each_modality(
            selection,
            lambda name, matrix: _ranked(
                adata, data.parts[name], matrix, compared, check_values, pvals, workers
            ),
        )
        if resolved is not None:
            each = tested(each, selection, compared, resolved, workers)
    results = [each[name].contrasts if name in each else {} for name in selection.parts]
    found = side_by_side(results, [int(matrix.used.sum()) for matrix in selection.parts.values()])
    if not found:
        raise ValueError(_why_not_compared(compared, found, batch_key is not None))
    if len(found) < len(compared.ranked):
        problem = _why_not_compared(compared, found, batch_key is not None)
        warn(f"{problem} They are left out of the result.")

    column, changes = for_scanpy.column_for_scanpy(adata, compared)
    if not is_mudata(adata):  # Scanpy's plots of markers take none.
        changes |= dendrogram_for_scanpy(adata, column, compared)
    against = "rest" if compared.reference is None else compared.names[compared.reference]
    params: dict[str, Any] = {
        "groupby": column,
        "reference": against,
        "method": "poisson_divergence",
    }
    params |= next(iter(each.values())).params
    is_list = not isinstance(batch_key, str | None)
    params["batch_key"] = (
        arguments.column_names("batch_key", batch_key) or None if is_list else batch_key
    )
    if ONLY not in data.parts:
        params |= {"modality_key": data.modality_key, "modalities": list(selection.parts)}
    if resolved is not None:
        recorded = {name: resolved.params.get(name) for name in ("covariates", "random_state")}
        params |= recorded | {"like": asked["like"], "corr_method": "benjamini-hochberg"}
        for_scanpy.warn_of_untested(found)
    tables = for_scanpy.tables(found, genes, pts, pvals)
    if layer is not None and not is_mudata(adata) and for_scanpy.is_raw_needed(adata, genes):
        params["use_raw"] = True
    say(f"    added uns[{key!r}]", HINT)
    return writing.store(adata, key, "markers", params, tables, {}, copy, given_away=changes)


def _ranked(
    adata: AnnData | MuData,
    part: Part,
    matrix: Matrix,
    compared: Grouping,
    check_values: bool,
    pvals: bool,
    workers: Workers,
) -> Ranked:
    compared, is_ranked = replace(compared, codes=compared.codes[matrix.samples]), matrix.used
    if matrix.sizes is None:
        matrix = depth.counted(part, matrix, is_ranked, matrix.options["mask_var"])
        matrix = depth.without_depth_if_small(matrix)
    counts = checked_values(matrix, check_values, workers)
    sizing, sizes = matrix.options["size_factors"], counts.sizes
    if sizing is AUTO:
        are_lost = maps_lost_genes(adata, part, matrix.gene_names)
        sizing, sizes = depth.sizes_for_groups(part, matrix, counts, compared.codes, are_lost)
    elif not isinstance(sizing, str):
        sizing = "totals" if matrix.sizes is None else False
    is_counted = is_original(counts) if pvals else True  # A copy is no further evidence.
    each, columns, is_weighed = [], [], []
    is_imputed = imputed_in_stored(adata, matrix.name)
    blocks = sizes_by_block(matrix, counts, sizes, is_imputed, workers)
    in_all = max(blocks, key=lambda block: np.count_nonzero(block[1]))[0]
    for in_block, own in blocks:
        if len(wanted := np.flatnonzero(in_block & is_ranked[matrix.used])):
            source = counts.source if len(wanted) == len(in_block) else counts.source.only(wanted)
            own = _without_outliers(counts.survey.totals, own * is_counted, compared)
            each.append(_contrasts(source, own, counts.batches, compared, workers))
            columns.append(wanted)
            is_weighed.append(own > 0)
    params = {**matrix.options, "use_raw": bool(matrix.options["use_raw"]), "size_factors": sizing}
    if not isinstance(params["mask_var"], str | None):
        params["mask_var"] = "array"
    return Ranked(interleaved(each, columns), params, counts, columns, is_weighed, in_all)


def _why_not_compared(compared: Grouping, found: dict[str, Contrast], has_batches: bool) -> str:
    lacking = [compared.names[g] for g in compared.ranked if compared.names[g] not in found]
    return f"The groups {lacking} cannot be compared, since they or their reference " + (
        "have no counts in a batch that they share: any difference could be the batch's. To rank "
        "their genes anyway, leave `batch_key` out, or pass `batch_key=None` to overrule a map."
        if has_batches
        else "have no counts. Filter such samples out."
    )


def _without_outliers(totals: Array, sizes: Array, compared: Grouping) -> Array:
    """Give outliers in depth a size of 0. One alone in its group is judged among the rest."""
    is_outlier = depth_outliers(totals, sizes, compared.merged(compared.sizes > 1))
    if is_outlier.any():
        say(f"    leaving out {is_outlier.sum()} samples with far more counts than their groups")
    return np.where(is_outlier, 0, sizes)


def _contrasts(
    source: CountSource, sizes: Array, batches: Array | None, compared: Grouping, workers: Workers
) -> dict[str, Contrast]:
    is_compared = compared.is_compared
    if lone := [compared.names[g] for g in np.flatnonzero(is_compared & (compared.sizes == 1))]:
        warn(
            f"The groups {lone[:10]}{' and more' * (len(lone) > 10)} have one sample each, which "
            "shows no scatter: their scores and folds cannot tell a marker from noise."
        )
    batches = None if batches is None else combined_codes(batches)
    strata = stratify(compared.merged(is_compared), batches)
    refuse_markers_beyond_memory(len(strata.groups), len(compared.ranked), source.shape[1])
    sums = sum_by_stratum(source, strata.of_sample, sizes, workers)
    results = contrasts(sums, sizes, strata, compared.ranked, compared.reference)
    by_name = dict(zip((compared.names[group] for group in compared.ranked), results, strict=True))
    return {name: contrast for name, contrast in by_name.items() if contrast is not None}
