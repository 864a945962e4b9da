from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._analysis import origin
from .._analysis.reference import MappedModality, Reference, report_arrivals
from .._core.runtime.threads import Workers
from .._docs import shared_parameters
from .._input.checks.counts import all_counts, valid_counts
from .._input.checks.labels import Annotation, annotation
from .._input.checks.matching import examples, match_genes
from .._input.options import arguments
from .._input.options.arguments import ByModality
from .._input.read.containers import MuData
from .._input.read.dataset import Dataset, read
from .._input.read.matrix import of_part
from .._input.read.query import Wanted, read_query, select_query
from .._input.read.samples import SampleTable
from .._input.selection import ONLY, SampleColumns, Selection
from .._report import warn
from .._results import contents, entries, writing
from .._running import running


@shared_parameters
def ingest(
    adata: AnnData | MuData,
    adata_ref: AnnData | MuData,
    *,
    obs: str | Iterable[str] | None = None,
    key: str | None = None,
    align: bool = False,
    batch_key: str | Sequence[str] | None = None,
    layer: ByModality[str | None] = None,
    use_raw: ByModality[bool] = False,
    check_values: bool = True,
    n_jobs: int | None = None,
    progress: bool = True,
    copy: bool = False,
) -> AnnData | MuData | None:
    """Place new cells on a finished map, and carry labels over to them.

    Genes are matched by name. Those that `adata` lacks count as unobserved, not as zeros. The
    reference is not changed, and without `align`, each cell is placed by itself. A cell of a type
    that the reference lacks still lands on the nearest type, and can do so with high confidence:
    look at its novelty.

    Parameters
    ----------
    adata
        The new cells, as raw counts. If the map was made with size factors from a column of
        ``obs``, they need the same column. So too for `smooth_over` and `smooth_within`: they are
        pooled at the reference's width, so their coordinates must be in its unit. The map's
        `covariates` are needed too, in the same units. If the map has several modalities,
        the new cells may have any of them, such as RNA alone.
    adata_ref
        An object on which :func:`psne_sc.tl.psne` was run, or some of its cells. Its counts are
        read again only if the flavor was not ``"fitted"``.
    obs
        The columns of ``adata_ref.obs`` to carry over: labels, or numbers such as a pseudotime.
        They may be known for only some cells; NaN, "Unknown" and the like are never carried.
        Whole numbers are taken as labels, unless there are over 20 and many occur only once.
    key
        The map's ``key_added``, if it had one.
    align
        Take the new cells' batch effect out first, by moving them towards the reference. A batch
        that covers few of the reference's types cannot tell its effect from its types, and is
        moved less or not at all, with a warning. For ``flavor="fitted"`` only.
    batch_key
        With `align`: a column of ``adata.obs``, or a list of them, whose batches are each aligned
        by themselves. By default the new cells are one batch.

    Returns
    -------
    None, or the copy. These are set:

    ``obsm["X_psne"]``, ``uns["psne"]``
        The coordinates, and the map's parameters, under the reference's keys.
    ``obs["label"]``, ``obs["label_confidence"]``
        For each of `obs`, the label with the most affinity among the cell's nearest reference
        cells, and its share among those that have one, from 0 to 1. Numbers are the neighbours'
        weighted median, with a confidence that falls from 1 if they agree to 0 if they vary as
        the whole reference does. If no neighbour has a value, it is missing, at confidence 0.
    ``obs["psne_novelty"]``
        From 0 to 1: the share of the reference's own cells that fit it better. One known cell in
        twenty is above 0.95, and most cells of a distinct new type.
    ``obs["psne_empty"]``
        True for the cells without counts, whose places and labels mean nothing. Only if there are
        any.
    """
    writing.require_writable(adata, copy)
    key = entries.find_map(adata_ref, key, "adata_ref")
    writing.require_free(adata, key, "map")
    entry = entries.read_entry(adata_ref, key, "adata_ref")
    if entries.is_placed(entry):
        raise ValueError(
            "`adata_ref` was itself placed by `ingest`, or joined with cells that were. Pass the "
            "original reference, or run `psne_sc.tl.psne(adata_ref)` on these cells."
        )
    if adata is adata_ref and not copy:
        raise ValueError("`adata` is the reference, which must not change. Pass `copy=True`.")
    names = [obs] if isinstance(obs, str) else list(() if obs is None else obs)
    table = SampleTable(adata_ref, "adata_ref")
    labels = {name: _annotation(table, name) for name in names}
    align = _checked_align(align, batch_key, entry["params"])
    given = {"layer": layer, "use_raw": use_raw, "batch_key": batch_key}
    data, params = read_query(adata, entry["params"]), entry["params"]
    omitted = [name for name, weight in params.get("modality_weights", {}).items() if not weight]

    with running("coordinates on the p-SNE map", n_jobs, progress) as workers:
        reference = _reference(adata_ref, table, key, entry, workers)
        wanted = {
            name: Wanted(
                part.genes.names,
                part.genes.names[part.genes.used][part.is_needed],
                entries.modality_params(params, name),
            )
            for name, part in reference.parts.items()
        }
        selection = select_query(data, wanted, given, omitted)
        selection = replace(selection, empty_key=entries.empty_key(key))
        for warning in filter(None, (column.warning for column in labels.values())):
            warn(warning)
        known = [column.known for column in labels.values()]
        found = reference.receive(selection, known, align, check_values, workers)
    report_arrivals(
        found, entries.novelty_key(key), not align and entry["params"]["flavor"] == "fitted"
    )

    basis = entry["basis"]
    owned = writing.marking_empty(key, found.is_empty)
    owned["obsm", basis] = found.placed.coordinates
    owned["obs", entries.novelty_key(key)] = found.novelty
    params = _of_new_cells(params, data, selection)
    params |= {"check_values": bool(check_values), "align": align}
    changes: writing.Changes = {}
    for column, (name, carried) in enumerate(labels.items()):
        changes["obs", name] = carried.column(found.placed.carried[:, column])
        changes["obs", f"{name}_confidence"] = found.placed.confidences[:, column]
        # With the same categories, and the same palette or none, a label has one colour in both.
        colours = adata_ref.uns.get(f"{name}_colors")
        changes["uns", f"{name}_colors"] = None if colours is None else np.array(colours)
    return writing.store(adata, key, "map", params, {"basis": basis}, owned, copy, changes)


def _of_new_cells(params: Mapping[str, Any], data: Dataset, new: Selection) -> dict[str, Any]:
    """The map's `params`, changed so that later calls find the new cells' counts by them."""
    each = {
        matrix.name: entries.modality_params(params, name)
        | {"layer": matrix.options["layer"], "use_raw": bool(matrix.options["use_raw"])}
        for name, matrix in new.parts.items()
    }
    if ONLY in each:
        return each[ONLY]
    weights = params.get("modality_weights", {ONLY: 1.0})
    weights = {matrix.name: weights[name] for name, matrix in new.parts.items()}
    shared = {"modality_key": data.modality_key, "modality_weights": weights}
    return entries.joint_params(each) | shared


def _checked_align(align: Any, batch_key: Any, params: Mapping[str, Any]) -> bool:
    align = arguments.flag("align", align)
    if batch_key is not None and not align:
        raise ValueError("`batch_key` names the batches to align. Pass `align=True` with it.")
    if align and params["flavor"] != "fitted":
        raise ValueError(
            f"`align` needs a rate model, and this map has flavor={params['flavor']!r}. Map the "
            "reference with flavor='fitted', or leave `align` out."
        )
    return bool(align)


def _annotation(samples: SampleTable, name: str) -> Annotation:
    """Read a column with the categories that scanpy gives it in a plot: c2 before c10."""
    table = samples.column("obs", name).to_frame().copy()
    AnnData().strings_to_categoricals(table)
    return annotation(table[name], f"`adata_ref.obs[{name!r}]`")


def _reference(
    adata: AnnData, table: SampleTable, key: str, entry: Mapping[str, Any], workers: Workers
) -> Reference:
    if entry["params"]["flavor"] != "fitted":
        coordinates = contents.read_coordinates(adata, key, "adata_ref")
        only = _mapped_counts(adata, key, entry["params"], workers)
        return Reference({ONLY: only}, {ONLY: 1.0}, coordinates, float(entry["params"]["epsilon"]))
    fit, parts = contents.read_fit(adata, key, "adata_ref"), {}
    for name, rates in fit.parts.items():
        params = entries.modality_params(entry["params"], name)
        genes = contents.read_genes(adata, key, "adata_ref", name)
        parts[name] = MappedModality.of(genes, rates, params, origin.smoothed_places(table, params))
    coordinates = contents.read_coordinates(adata, key, "adata_ref")
    return Reference(parts, fit.scales, coordinates, is_imputed=fit.is_imputed)


def _mapped_counts(
    adata: AnnData, key: str, params: Mapping[str, Any], workers: Workers
) -> MappedModality:
    genes = contents.read_genes(adata, key, "adata_ref")
    where = {"layer": params.get("layer"), "use_raw": params["use_raw"]}
    matrix = of_part(read(adata, None, "adata_ref").parts[ONLY], where, SampleColumns())
    columns = match_genes(genes, matrix.gene_names)
    if (columns < 0).any():
        raise ValueError(
            f"The genes of `adata_ref` have changed since its map was made: it lacks stored names "
            f"like {examples(genes.names[genes.used][columns < 0])}. "
            "Run `psne_sc.tl.psne(adata_ref)` again."
        )
    mask = np.isin(np.arange(len(matrix.gene_names)), columns)
    counts = valid_counts(replace(matrix, mask=mask), params["check_values"], workers)
    in_stored_order = all_counts(counts, workers)[:, np.cumsum(mask)[columns] - 1].sorted_indices()
    return MappedModality(genes, in_stored_order)
