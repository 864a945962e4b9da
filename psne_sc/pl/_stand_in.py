"""Scanpy draws from memory. For any other object, load a stand-in with just what a plot reads."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array, load_rows
from .._core.runtime.threads import Workers
from .._input.options import arguments
from .._input.sources import as_source

ARROWS = ("velocity", "Delta")  # The prefixes in `obsm` of scvelo's and velocyto's vectors.
WHERE_GENES_ARE = ("layer", "use_raw", "gene_symbols")


def colour_keys(options: Mapping[str, Any]) -> list[Any]:
    """Return scanpy's `color` as a list. None is a panel without colours."""
    color = options.get("color")
    return [color] if color is None or isinstance(color, str) else list(color)


def is_in_memory(adata: AnnData, options: Mapping[str, Any]) -> bool:
    """Whether scanpy can be given the object itself."""
    if adata.isbacked or not all(isinstance(t, pd.DataFrame) for t in (adata.obs, adata.var)):
        return False
    parts = [*adata.obsm.values(), *adata.obsp.values()]
    # A view copies each matrix that is looked at, so these are left alone unless a gene is drawn.
    if any(key is not None and key not in adata.obs for key in colour_keys(options)):
        parts += [adata.X, *adata.layers.values(), None if adata.raw is None else adata.raw.X]
    return not any(hasattr(part, "compute") for part in parts)


def with_stored_values(adata: AnnData, basis: str, options: Mapping[str, Any]) -> AnnData:
    """Return a stand-in that holds the genes to colour by, where scanpy will look for them."""
    keys, layer, use_raw = colour_keys(options), options.get("layer"), options.get("use_raw")
    var = _table(adata.var)
    is_named = var.index.isin(keys)
    if (symbols := options.get("gene_symbols")) is not None:
        is_named |= var[symbols].isin(keys).to_numpy()
    stand_in = annotations(adata, basis, options, var[is_named])
    if layer is not None:
        layer = arguments.key("layer", layer, adata.layers, "`adata.layers`")
        stand_in.layers[layer] = _columns(lambda: adata.layers[layer], is_named, adata.n_obs)
    if adata.raw is not None and (use_raw or (use_raw is None and layer is None)):
        raw_var = _table(adata.raw.var)
        in_raw = raw_var.index.isin([*keys, *stand_in.var_names])
        values = _columns(lambda: adata.raw.X, in_raw, adata.n_obs)
        stand_in.raw = AnnData(values, var=raw_var[in_raw])
    elif layer is None:
        stand_in.X = _columns(lambda: adata.X, is_named, adata.n_obs)
    return stand_in


def annotations(
    adata: AnnData, basis: str, options: Mapping[str, Any], var: pd.DataFrame
) -> AnnData:
    """Return a stand-in for the genes in `var`, with all that a plot reads but their values."""
    named = [
        key for key in (*colour_keys(options), options.get("mask_obs")) if isinstance(key, str)
    ]
    columns = [column for column in adata.obs.columns if column in named]
    obs = _table(adata.obs[columns]) if columns else pd.DataFrame(index=adata.obs_names)
    spellings = basis, basis.removeprefix("X_")
    in_obsm = [basis, *(f"{prefix}_{name}" for prefix in ARROWS for name in spellings)]
    uns, in_obsp = _palettes(adata, obs), []
    graph = options.get("neighbors_key") or "neighbors"
    if options.get("edges") and graph in adata.uns:
        uns[graph] = adata.uns[graph]
        in_obsp = [uns[graph].get(f"{kind}_key", kind) for kind in ("connectivities", "distances")]
    return AnnData(
        obs=obs.copy(),
        var=var.copy(),
        obsm=_loaded(adata.obsm, in_obsm),
        obsp=_loaded(adata.obsp, in_obsp),
        uns=uns,
    )


def keep_colours(stand_in: AnnData, adata: AnnData) -> None:
    """Store the categories' colours as scanpy does, so that later plots agree with this one."""
    if not adata.is_view:  # Writing to a view would load all of it.
        keys = [f"{column}_colors" for column in stand_in.obs]
        adata.uns.update({key: stand_in.uns[key] for key in keys if key in stand_in.uns})


def _palettes(adata: AnnData, obs: pd.DataFrame) -> dict[str, Any]:
    """A lazy subset drops its unused categories as it is loaded, but not their colours."""
    palettes = _loaded(adata.uns, [f"{column}_colors" for column in obs])
    for column in obs.select_dtypes("category"):
        known, key = adata.obs[column].dtype.categories, f"{column}_colors"
        if key in palettes and len(palettes[key]) >= len(known):
            positions = known.get_indexer(obs[column].cat.categories)
            palettes[key] = [palettes[key][position] for position in positions]
    return palettes


def _table(table: Any) -> pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def _loaded(mapping: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
    present = {key: mapping[key] for key in keys if key in mapping}
    return {key: v.compute() if hasattr(v, "compute") else v for key, v in present.items()}


def _columns(read: Callable[[], Any], is_wanted: Array, n_samples: int) -> Any:
    """`read` returns the matrix. A backed view loads all of it, so it is called only at need."""
    if not is_wanted.any():
        return sparse.csr_matrix((n_samples, 0))
    with Workers() as workers:
        return load_rows(as_source(read()).only(np.flatnonzero(is_wanted)), workers)
