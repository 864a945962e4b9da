"""Scanpy draws an AnnData. For a MuData, load a stand-in with just what a plot reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, load_rows
from .._core.runtime.threads import Workers
from .._input.read.columns import obs_column, obs_keys
from .._input.read.containers import MuData
from .._input.read.dataset import Part, by_modality, find_feature, from_part, parts_of
from .._input.sources import as_source
from ._stand_in import colour_keys


def as_anndata(mdata: MuData, options: Mapping[str, Any], with_values: bool) -> AnnData:
    """Return the cells with their annotations, and the features to colour by."""
    keys = [key for key in dict.fromkeys(colour_keys(options)) if key is not None]
    known, mask = obs_keys(mdata), options.get("mask_obs")
    obs = mdata.obs.copy()
    for key in (*keys, *[mask] * isinstance(mask, str)):
        if key in known:
            obs[key] = obs_column(mdata, "color", key).array
    features = [key for key in keys if key not in known and with_values]
    values, parts = np.full((mdata.n_obs, len(features)), np.nan), parts_of(mdata, None) or {}
    asked = {"layer": options.get("layer"), "use_raw": options.get("use_raw") or False}
    own = by_modality(mdata, parts, asked)
    for column, feature in enumerate(features):
        name, index = find_feature(parts, own, feature, options.get("gene_symbols"))
        values[parts[name].samples, column] = _values(mdata, parts[name], own[name], index)
    obsm = {key: held for key, held in mdata.obsm.items() if key not in mdata.mod}
    var = pd.DataFrame(index=pd.Index(features, dtype=object))
    return AnnData(values, obs, var, dict(mdata.uns), obsm=obsm, obsp=dict(mdata.obsp))


def _values(mdata: MuData, part: Part, asked: Mapping[str, Any], index: int) -> Array:
    source = as_source(from_part(mdata, part, asked, is_query=True).matrix)
    with Workers() as workers:
        return load_rows(source.only(np.array([index])), workers).toarray()[:, 0]
