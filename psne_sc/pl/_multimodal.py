"""Scanpy draws an AnnData. For a MuData, load a stand-in with just what a plot reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import load_rows
from .._core.runtime.threads import Workers
from .._input.read.containers import MuData
from .._input.read.dataset import read
from .._input.read.matrix import of_part
from .._input.read.select import by_modality
from .._input.selection import SampleColumns
from .._input.sources import as_source
from ._stand_in import colour_keys


def as_anndata(mdata: MuData, options: Mapping[str, Any], with_values: bool) -> AnnData:
    """Return the cells with their annotations, and the features to colour by."""
    keys = [key for key in dict.fromkeys(colour_keys(options)) if key is not None]
    data = read(mdata)
    known, mask = data.samples.keys, options.get("mask_obs")
    obs = mdata.obs.copy()
    for key in (*keys, *[mask] * isinstance(mask, str)):
        if key in known:
            obs[key] = _drawable(data.samples.column("color", key), key == mask)
    features = [key for key in keys if key not in known and with_values]
    values = np.full((mdata.n_obs, len(features)), np.nan)
    asked = {"layer": options.get("layer"), "use_raw": options.get("use_raw") or False}
    own = by_modality(data, asked)
    in_raw = {name: each["use_raw"] for name, each in own.items()}
    for column, feature in enumerate(features):
        name, index = data.find_feature(feature, in_raw, options.get("gene_symbols"))
        matrix = of_part(data.parts[name], own[name], SampleColumns())
        with Workers() as workers:
            source = as_source(matrix.values).only(np.array([index]))
            values[matrix.samples, column] = load_rows(source, workers).toarray()[:, 0]
    obsm = {key: held for key, held in mdata.obsm.items() if key not in mdata.mod}
    var = pd.DataFrame(index=pd.Index(features, dtype=object))
    return AnnData(values, obs, var, dict(mdata.uns), obsm=obsm, obsp=dict(mdata.obsp))


def _drawable(column: pd.Series, is_mask: bool) -> Any:
    """Scanpy cannot draw booleans or integers that have gaps."""
    if column.dtype.kind not in "biu" or not column.hasnans:
        return column.array
    if is_mask:
        return column.to_numpy(bool, na_value=False)
    if column.dtype.kind == "b":
        return pd.Categorical(column.map(str, na_action="ignore"))
    return column.to_numpy(float, na_value=np.nan)
