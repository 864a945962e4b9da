from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.layout.placement import place, vote
from .._core.threads import Workers
from .._docs import shared_parameters
from .._input import arguments, select
from .._input.checks import all_counts, valid_counts
from .._input.matching import examples, match_genes
from .._results import storage
from .._results.reference import Reference
from .._running import running


@shared_parameters
def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    obs: str | Iterable[str] | None = None,
    key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    check_values: bool = True,
    n_jobs: int | None = None,
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Place new cells on a finished map, and carry labels over to them.

    Genes are matched by name. Those that `adata` lacks count as unobserved, not as zeros. Each
    cell is placed by itself, and the reference is not changed. A cell of a type that the reference
    lacks still lands on the nearest type, and can do so with high confidence.

    Parameters
    ----------
    adata
        The new cells, as raw counts. If the map was made with size factors from a column of
        ``obs``, they need the same column. So too for `smooth_over` and `smooth_within`: they are
        pooled at the reference's width.
    adata_ref
        An object on which :func:`psne_sc.tl.psne` was run, or some of its cells. Its counts are
        read again only if the flavor was not ``"fitted"``.
    obs
        The columns of ``adata_ref.obs`` to carry over.
    key
        The map's ``key_added``, if it had one.

    Returns
    -------
    None, or the copy. These are set:

    ``obsm["X_psne"]``, ``uns["psne"]``
        The places, and the map's parameters, under the reference's keys.
    ``obs["label"]``, ``obs["label_confidence"]``
        For each of `obs`, the label with the most affinity among the cell's nearest reference
        cells, and its share of the affinity, from 0 to 1.
    ``obs["psne_empty"]``
        True for the cells without counts, whose places and labels mean nothing. Only if there are
        any.
    """
    storage.require_writable(adata, copy)
    key = storage.find_map(adata_ref, key, "adata_ref")
    storage.require_free(adata, key, "map")
    entry = storage.read_entry(adata_ref, key, "adata_ref")
    if storage.is_placed(entry):
        raise ValueError(
            "`adata_ref` was itself placed by `ingest`, or joined with cells that were. Pass the "
            "original reference, or run `psne_sc.tl.psne(adata_ref)` on these cells."
        )
    if adata is adata_ref and not copy:
        raise ValueError("`adata` is the reference, which must not change. Pass `copy=True`.")
    names = [obs] if isinstance(obs, str) else list(() if obs is None else obs)
    labels = {name: _labels(adata_ref, name) for name in names}
    asked = {"layer": layer, "use_raw": use_raw} | _columns_to_read(adata, entry["params"])
    selection = select.from_anndata(adata, asked, least_samples=1)
    selection = replace(selection, empty_key=storage.empty_key(key))

    with running("places on the p-SNE map", n_jobs, progress) as workers:
        reference = _reference(adata_ref, key, entry, workers)
        reference_map = storage.read_coordinates(adata_ref, key, "adata_ref")
        found = reference.neighbors(selection, check_values, workers)
        places = place(found.indices, found.affinities, reference_map, workers)

    basis = entry["basis"]
    # Later calls look for these cells' counts by the entry.
    read = {"layer": layer, "use_raw": bool(use_raw), "check_values": bool(check_values)}
    changes = storage.replacing(adata, key, basis) | storage.marking_empty(key, found.is_empty)
    changes["obsm", basis] = places
    changes["uns", key] = storage.new_entry({**entry["params"], **read}, basis=basis)
    for name, known in labels.items():
        codes, confidence = vote(found.indices, found.affinities, known.codes)
        changes["obs", name] = pd.Categorical.from_codes(codes, dtype=known.dtype)
        changes["obs", f"{name}_confidence"] = confidence
        # With the same categories, and the same palette or none, a label has one colour in both.
        colours = adata_ref.uns.get(f"{name}_colors")
        changes["uns", f"{name}_colors"] = None if colours is None else np.array(colours)
    return storage.write(adata, changes, copy)


def _columns_to_read(adata: AnnData, params: Mapping[str, Any]) -> dict[str, Any]:
    """The options by which new samples are treated as the reference's were."""
    sizing = params.get("size_factors", False)
    asked: dict[str, Any] = {"size_factors": sizing if isinstance(sizing, str) else False}
    if not params.get("smoothed"):
        return asked
    for option in ("smooth_over", "smooth_within"):
        asked[option] = column = params.get(option)
        if column is not None and column not in [*adata.obs.columns, *adata.obsm]:
            raise arguments.MissingKeyError(
                f"The reference was mapped with `{option}={column!r}`, and new samples are "
                f"smoothed alike, but `adata` has no {column!r}. Add it, in the reference's unit."
            )
    if params.get("batch_key") in adata.obs.columns:
        asked["batch_key"] = params["batch_key"]
    return asked


def _labels(adata: AnnData, name: str) -> pd.Categorical:
    """Return a column with the categories that scanpy gives it in a plot: c2 before c10."""
    table = select.obs_column(adata, "obs", name, "adata_ref").to_frame().copy()
    adata.strings_to_categoricals(table)
    return pd.Categorical(table[name])


def _reference(adata: AnnData, key: str, entry: Mapping[str, Any], workers: Workers) -> Reference:
    genes, params = storage.read_genes(adata, key, "adata_ref"), entry["params"]
    if params["flavor"] == "fitted":
        rates = storage.read_rates(adata, key, "adata_ref")
        return Reference(genes, rates, smooth_width=float(params.get("smooth_width", 0)))
    asked = {"layer": params.get("layer"), "use_raw": params["use_raw"]}
    selection = select.from_anndata(adata, asked, name="adata_ref")
    places = match_genes(genes, selection.gene_names)
    if (places < 0).any():
        raise ValueError(
            f"The genes of `adata_ref` have changed since its map was made: it lacks stored names "
            f"like {examples(genes.names[genes.used][places < 0])}. "
            "Run `psne_sc.tl.psne(adata_ref)` again."
        )
    mask = np.isin(np.arange(len(selection.gene_names)), places)
    counts = valid_counts(replace(selection, mask=mask), params["check_values"], workers)
    in_stored_order = all_counts(counts, workers)[:, np.cumsum(mask)[places] - 1].sorted_indices()
    return Reference(genes, in_stored_order, float(params["epsilon"]))
