"""Simulated cells with two modalities."""

from importlib.metadata import version

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import as_adata, clustered
from mudata import MuData
from scipy import sparse

writes_h5mu = pytest.mark.skipif(
    version("mudata").startswith("0.3.") and not version("anndata").startswith("0.12."),
    reason="mudata 0.3 cannot write any file beside this anndata",
)


def antibodies(groups, n_antibodies=20, seed=0):
    """Overdispersed counts on a background. Antibody j is high in the group j, and in no other."""
    rng, n = np.random.default_rng([seed, 2]), len(groups)
    is_high = np.arange(n_antibodies) % (max(groups) + 1) == np.asarray(groups)[:, None]
    means = rng.lognormal(2.5, 0.5, n_antibodies) * np.where(is_high, 10, 1)
    counts = rng.poisson(rng.gamma(8, means / 8) * rng.lognormal(0, 0.3, (n, 1)))
    adata = as_adata(counts.astype(np.float32))
    adata.var_names = [f"ab{j}" for j in range(n_antibodies)]
    return adata


def hashtags(n, names, seed=0):
    rng = np.random.default_rng([seed, 3])
    is_own = np.arange(len(names)) == rng.integers(len(names), size=(n, 1))
    adata = as_adata(rng.poisson(np.where(is_own, 500, 8)).astype(np.float32))
    adata.var_names = names
    return adata


def cite(n=600, n_antibodies=20, seed=0):
    """Six types: the genes tell three lineages, and the antibodies two halves of each."""
    labels = np.arange(n) % 6
    rna = clustered(n, labels=labels % 3, seed=seed)
    rna.obs = rna.obs.rename(columns={"label": "lineage"})
    mdata = MuData({"rna": rna, "protein": antibodies(labels // 3, n_antibodies, seed)})
    mdata.obs["label"] = pd.Categorical([f"t{label}" for label in labels])
    return mdata


def changed(mdata, **parts):
    """A new MuData with the labels, in which these modalities are replaced or added."""
    result = MuData({name: part.copy() for name, part in (dict(mdata.mod) | parts).items()})
    result.obs["label"] = mdata.obs["label"]
    return result


def stacked(mdata, **types):
    """One matrix, as `read_10x_h5(gex_only=False)` gives it."""
    types = {"rna": "Gene Expression", "protein": "Antibody Capture"} | types
    counts = sparse.hstack([sparse.csr_matrix(part.X) for part in mdata.mod.values()], "csr")
    kinds = [types[name] for name, part in mdata.mod.items() for _ in part.var_names]
    names = [name for part in mdata.mod.values() for name in part.var_names]
    return ad.AnnData(
        counts, mdata.obs[["label"]].copy(), pd.DataFrame({"feature_types": kinds}, names)
    )
