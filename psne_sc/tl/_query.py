"""Select new cells' counts as those of the reference were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from anndata import AnnData

from .._analysis import origin
from .._input.checks.counts import Selection
from .._input.options import arguments
from .._input.read import select
from .._input.read.columns import obs_keys
from .._input.read.containers import MuData, is_mudata, require_anndata
from .._input.read.dataset import by_modality, from_part
from .._input.read.modalities import JointSelection
from .._input.read.query import query_parts
from .._results import contents, entries


def selected_query(
    adata: AnnData | MuData, adata_ref: AnnData | MuData, key: str, given: Mapping[str, Any]
) -> tuple[dict[str, Any], Selection | JointSelection]:
    """Return the `params` by which later calls find the new cells' counts, and those counts."""
    params = dict(entries.read_entry(adata_ref, key, "adata_ref")["params"])

    def asked(params: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
        return _columns_to_read(adata, params) | {o: v for o, v in own.items() if v is not None}

    def for_alignment(selection: Selection) -> Selection:
        return replace(selection, batches=None) if given["batch_key"] is None else selection

    if not (names := entries.modalities_of(adata_ref.uns[key])):
        require_anndata(adata)
        selection = select.from_anndata(adata, asked(params, given), is_query=True)
        read = {"layer": given["layer"], "use_raw": bool(given["use_raw"])}
        return params | read, for_alignment(selection)
    genes = {name: contents.read_genes(adata_ref, key, "adata_ref", name) for name in names}
    parts = query_parts(adata, genes, params, given["use_raw"])
    held = by_modality(adata, {part.name: part for part in parts.values()}, given)
    own = {n: asked(entries.modality_params(params, n), held[p.name]) for n, p in parts.items()}
    selections = {
        name: replace(
            for_alignment(from_part(adata, part, own[name], is_query=True)), modality=name
        )
        for name, part in parts.items()
    }
    first, modality_key = next(iter(parts)), next(iter(parts.values())).type_key
    if modality_key is None and not is_mudata(adata):
        params = entries.modality_params(params, first)
    else:  # Under the new cells' own names.
        weights = {part.name: params["modality_weights"][name] for name, part in parts.items()}
        params |= {"modality_key": modality_key, "modality_weights": weights}
    for option in ("layer", "use_raw"):
        values = {part.name: own[n][option] for n, part in parts.items() if option in own[n]}
        params[option] = (values or None) if "modality_weights" in params else values.get("")
    return params, JointSelection(parts, selections, own, adata.n_obs)


def _columns_to_read(adata: AnnData, params: Mapping[str, Any]) -> dict[str, Any]:
    """The options by which new samples are treated as the reference's were."""
    sizing = params.get("size_factors", False)
    asked: dict[str, Any] = {"size_factors": sizing if isinstance(sizing, str) else False}
    is_smoothed = bool(params.get("smoothed"))
    for option in ("covariates", *("smooth_over", "smooth_within") * is_smoothed):
        asked[option] = arguments.column_names(option, params.get(option))
        for column in asked[option]:
            if column not in [*obs_keys(adata), *adata.obsm]:
                raise arguments.MissingKeyError(
                    f"The reference was mapped with {column!r} as `{option}`, and new samples are "
                    f"treated alike, but `adata` has no {column!r}. Add it, in the reference's "
                    "unit."
                )
    if is_smoothed and origin.has_columns(adata, params.get("batch_key")):
        asked["batch_key"] = params["batch_key"]
    return asked
