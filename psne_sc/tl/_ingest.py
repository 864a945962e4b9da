from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.layout.placement import place, vote
from .._core.threads import Workers
from .._docs import shared_parameters
from .._input import select
from .._input.checks import all_counts, checked_values
from .._input.matching import match_genes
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
        ``obs``, they need the same column.
    adata_ref
        An object on which :func:`psne_sc.tl.psne` was run. Its counts are read again only if the
        flavor was not ``"fitted"``.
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
    """
    storage.require_writable(adata, copy)
    key = storage.find_map(adata_ref, key, "adata_ref")
    storage.require_free(adata, key, "basis")
    entry = storage.read_entry(adata_ref, key)
    if "genes" not in entry:
        raise ValueError("`adata_ref` was itself placed by `ingest`. Pass the original reference.")
    if adata is adata_ref and not copy:
        raise ValueError("`adata` is the reference, which must not change. Pass `copy=True`.")
    names = [obs] if isinstance(obs, str) else list(() if obs is None else obs)
    labels = {n: pd.Categorical(select.obs_column(adata_ref, "obs", n, "adata_ref")) for n in names}
    reference_map = select.coordinates(adata_ref, entry["basis"])
    size_factors = entry["params"].get("size_factors", False)
    sizing = size_factors if isinstance(size_factors, str) else False
    asked = {"layer": layer, "use_raw": use_raw, "size_factors": sizing}
    selection = select.from_anndata(adata, asked, least_samples=1)

    with running("places on the p-SNE map", n_jobs, progress) as workers:
        reference = _reference(adata_ref, key, entry, workers)
        indices, affinities = reference.neighbors(selection, check_values, workers)
        places = place(indices, affinities, reference_map, workers)

    changes = storage.replacing(adata, key)
    changes["obsm", entry["basis"]] = places
    changes["uns", key] = storage.new_entry(dict(entry["params"]), basis=entry["basis"])
    for name, known in labels.items():
        codes, confidence = vote(indices, affinities, known.codes)
        changes["obs", name] = pd.Categorical.from_codes(codes, dtype=known.dtype)
        changes["obs", f"{name}_confidence"] = confidence
        if f"{name}_colors" in adata_ref.uns:  # So that both plots give a label one colour.
            changes["uns", f"{name}_colors"] = np.array(adata_ref.uns[f"{name}_colors"])
    return storage.write(adata, changes, copy)


def _reference(adata: AnnData, key: str, entry: Mapping[str, Any], workers: Workers) -> Reference:
    genes, params = storage.unpack_genes(entry), entry["params"]
    again = "Run `psne_sc.tl.psne(adata_ref)` again."
    if params["flavor"] == "fitted":
        rates = storage.unpack_rates(adata, key)
        if rates is None:
            raise ValueError(f"`adata_ref.obsm[{storage.factor_keys(key)[0]!r}]` is gone. {again}")
        return Reference(genes, rates)
    asked = {"layer": params.get("layer"), "use_raw": params["use_raw"]}
    selection = select.from_anndata(adata, asked, name="adata_ref")
    places = match_genes(genes, selection.gene_names)
    if not np.array_equal(places, np.flatnonzero(genes.used)):
        raise ValueError(f"The genes of `adata_ref` have changed since its map was made. {again}")
    mask = np.isin(np.arange(len(selection.gene_names)), places)
    counts = checked_values(replace(selection, mask=mask), params["check_values"], workers)
    return Reference(genes, all_counts(counts, workers), float(params["epsilon"]))
