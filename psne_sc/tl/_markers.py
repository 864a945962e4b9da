from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.arrays import combined_codes
from .._core.genes.markers import Contrast, contrasts, stratify, wild_samples
from .._core.genes.sums import sum_by_stratum
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._grouping import Grouping, grouping
from .._input import arguments, select
from .._input.arguments import AUTO, Default
from .._input.checks import Selection
from .._one_pass import require_counts, unchecked_source
from .._report import HINT, say, warn
from .._results import storage
from .._running import running

DEFAULT_KEY = "rank_genes_groups"  # Where scanpy's plots and tables look.


@shared_parameters
def markers(
    adata: AnnData,
    groupby: str,
    *,
    groups: str | Iterable[str] | None = None,
    reference: str = "rest",
    layer: str | None = None,
    use_raw: bool = False,
    mask_var: str | ArrayLike | None = None,
    size_factors: str | bool | Default | None = AUTO,
    batch_key: str | Sequence[str] | None = None,
    check_values: bool = True,
    n_jobs: int | None = None,
    progress: bool = True,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Rank genes by their share of the Poisson divergence between a group and the rest.

    It reads raw counts in one pass, and needs no map. A difference counts only as far as it
    exceeds the scatter between cells, so neither noise, depth nor one wild cell makes a marker.

    There are no p-values. Clusters come from the same counts, so a test would find differences
    even between the halves of one population.

    Parameters
    ----------
    adata
        Cells (or trials, documents) x genes (or units, words).
    groupby
        The column of ``obs`` that holds the groups. Cells without one belong to the rest.
    groups
        The groups to rank genes for. Default: all.
    reference
        ``"rest"``, or the group to compare with.
    mask_var
        The genes to rank, and to take totals over: the name of a boolean column of ``var``, or a
        boolean array. Default: all, whether or not they are flagged as highly variable.
    size_factors
        Each sample's depth: ``"totals"`` (the default), the name of a column of ``obs``, or False
        for none. Turn it off where the total is signal, as it can be for spikes.
    batch_key
        A column of ``obs``, or a list of them. Groups are compared only within batches.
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
        The same as tables of genes x groups, where scanpy looks for them. They are left out if a
        group's name holds a "/", which anndata could not save.
    ``pvals``, ``pvals_adj``
        NaN. Scanpy's tables need these fields.

    Examples
    --------
    >>> psne_sc.tl.markers(adata, "leiden")
    >>> sc.get.rank_genes_groups_df(adata, group="0").head()
    >>> sc.pl.rank_genes_groups_dotplot(adata, n_genes=4, standard_scale="var")
    """
    storage.require_writable(adata, copy)
    key = _free_key(adata, key_added)
    check_values = arguments.flag("check_values", check_values)
    compared = grouping(adata, groupby, groups, reference)
    asked: dict[str, Any] = {"layer": layer, "use_raw": use_raw, "mask_var": mask_var}
    asked |= {"size_factors": size_factors, "batch_key": batch_key}
    selection = select.from_anndata(adata, asked)

    with running("markers", n_jobs, progress) as workers:
        found = _contrasts(selection, compared, check_values, workers)

    params = {"groupby": groupby, "reference": str(reference), "method": "poisson_divergence"}
    tables = _in_scanpys_layout(found, selection.gene_names[selection.used])
    say(f"    added uns[{key!r}]", HINT)
    entry = storage.new_entry(params | _recorded(asked, selection), **tables)
    return storage.write(adata, {("uns", key): entry}, copy)


def _free_key(adata: AnnData, key_added: str | None) -> str:
    key = DEFAULT_KEY if key_added is None else arguments.new_key(key_added)
    if storage.is_ours(old := adata.uns.get(key)) and "names" not in old:
        raise ValueError(
            f"`uns[{key!r}]` holds another kind of psne_sc result, which would be lost. "
            "Choose a different `key_added`."
        )
    return key


def _contrasts(
    selection: Selection, compared: Grouping, check_values: bool, workers: Workers
) -> dict[str, Contrast]:
    batches = None if selection.batches is None else combined_codes(selection.batches)
    source, strata = unchecked_source(selection), stratify(compared.codes, batches)
    sums, facts = sum_by_stratum(source, strata.of_sample, selection.sizes, workers)
    require_counts(selection, facts, check_values, workers)
    sizes = facts.totals if selection.sizes is None else selection.sizes
    # Only the totals tell which samples are wild, so such counts are read a second time.
    if (is_wild := wild_samples(facts.totals, sizes, compared.codes)).any():
        say(f"    leaving out {is_wild.sum()} samples with far more counts than their groups")
        sizes = np.where(is_wild, 0, sizes)
        sums = sum_by_stratum(source, strata.of_sample, sizes, workers)[0]

    results = contrasts(sums, sizes, strata, compared.ranked, compared.reference)
    by_name = dict(zip((compared.names[group] for group in compared.ranked), results, strict=True))
    found = {name: contrast for name, contrast in by_name.items() if contrast is not None}
    if lacking := [name for name in by_name if name not in found]:
        problem = f"The groups {lacking} cannot be compared, since they or their reference " + (
            "have no counts. Filter such samples out."
            if selection.batches is None
            else "have no counts in a batch that they share: any difference could be the "
            "batch's. To rank their genes anyway, leave `batch_key` out."
        )
        if not found:
            raise ValueError(problem)
        warn(f"{problem} They are left out of the result.")
    return found


def _recorded(asked: dict[str, Any], selection: Selection) -> dict[str, Any]:
    params = asked | {"use_raw": bool(asked["use_raw"])}
    if not isinstance(asked["mask_var"], str | None):
        params["mask_var"] = "array"
    if not isinstance(asked["size_factors"], str):
        params["size_factors"] = "totals" if selection.sizes is None else False
    if not isinstance(asked["batch_key"], str | None):
        params["batch_key"] = list(asked["batch_key"])
    return params


def _in_scanpys_layout(found: dict[str, Contrast], genes: pd.Index) -> dict[str, Any]:
    names = genes.astype(str).to_numpy(object)

    def records(columns: Iterable[Any], dtype: Any) -> np.recarray:
        return np.rec.fromarrays(list(columns), dtype=[(group, dtype) for group in found])

    def shares(columns: Iterable[Any]) -> pd.DataFrame:
        index = pd.Index(names, dtype=object)
        return pd.DataFrame(dict(zip(found, columns, strict=True)), index)

    results = found.values()
    no_tests = [np.full(len(names), np.nan)] * len(found)
    tables = {
        "names": records((names[each.order] for each in results), object),
        "scores": records((each.scores[each.order] for each in results), np.float32),
        "logfoldchanges": records((each.log2_folds[each.order] for each in results), np.float32),
        "pvals": records(no_tests, np.float32),
        "pvals_adj": records(no_tests, np.float32),
        "pct_nz_group": records((each.detected[each.order] for each in results), np.float32),
        "pct_nz_reference": records(
            (each.detected_in_reference[each.order] for each in results), np.float32
        ),
    }
    # These have a column for each group, and anndata cannot save one whose name has a slash.
    if not any("/" in group for group in found):
        tables["pts"] = shares(each.detected for each in results)
        tables["pts_rest"] = shares(each.detected_in_reference for each in results)
    return tables
