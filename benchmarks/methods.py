"""Pipelines from raw counts to a 2-D map. Each may change the AnnData that it is given."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import psne_sc
from psne_sc._core.layout import descent

THREADS = 2
Method = Callable[[AnnData, int], np.ndarray]
sc.settings.n_jobs = THREADS


def psne(**options: Any) -> Method:
    def method(adata: AnnData, seed: int) -> np.ndarray:
        psne_sc.tl.psne(adata, random_state=seed, n_jobs=THREADS, progress=False, **options)
        return adata.obsm["X_psne"]

    return method


def psne_with(**constants: float) -> Method:
    """The default, but with other values for some constants of the layout."""

    def method(adata: AnnData, seed: int) -> np.ndarray:
        with mock.patch.multiple(descent, **constants):
            return psne()(adata, seed)

    return method


def log_pca(adata: AnnData, seed: int) -> np.ndarray:
    """Scanpy's usual steps: normalise, log, 2,000 variable genes, 50 components."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, n_comps=min(50, min(adata.shape) - 1), random_state=seed)
    return adata.obsm["X_pca"]


def scanpy_graph(adata: AnnData, seed: int) -> None:
    log_pca(adata, seed)
    sc.pp.neighbors(adata, use_rep="X_pca", random_state=seed)


def scanpy_umap(adata: AnnData, seed: int) -> np.ndarray:
    log_pca(adata, seed)
    return umap_of(adata, "X_pca", seed)


def scaled_pca(adata: AnnData, seed: int, batch_key: str | None = None) -> AnnData:
    """Seurat's steps: normalise, log, 2,000 variable genes, scale each, 30 components."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.var["highly_variable"] = True
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key=batch_key)
    chosen = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(chosen, max_value=10)
    sc.pp.pca(chosen, n_comps=min(30, min(chosen.shape) - 1), random_state=seed)
    return chosen


def umap_of(adata: AnnData, scores: str, seed: int) -> np.ndarray:
    sc.pp.neighbors(adata, use_rep=scores, random_state=seed)
    sc.tl.umap(adata, random_state=seed)
    return adata.obsm["X_umap"]


def scaled_umap(adata: AnnData, seed: int) -> np.ndarray:
    return umap_of(scaled_pca(adata, seed), "X_pca", seed)


def harmony_umap(adata: AnnData, seed: int) -> np.ndarray:
    import harmonypy

    chosen = scaled_pca(adata, seed, "batch")
    fit = harmonypy.run_harmony(chosen.obsm["X_pca"], chosen.obs, "batch", verbose=False)
    chosen.obsm["harmony"] = np.asarray(fit.Z_corr)
    return umap_of(chosen, "harmony", seed)


def _tsne(scores: np.ndarray, seed: int) -> np.ndarray:
    import openTSNE

    return np.array(openTSNE.TSNE(n_jobs=THREADS, random_state=seed).fit(scores))


def log_tsne(adata: AnnData, seed: int) -> np.ndarray:
    return _tsne(log_pca(adata, seed), seed)


def pearson_tsne(adata: AnnData, seed: int) -> np.ndarray:
    """Pearson residuals of 2,000 genes, 20 components, openTSNE."""
    sc.experimental.pp.highly_variable_genes(adata, n_top_genes=min(2000, adata.n_vars))
    chosen = adata[:, adata.var["highly_variable"]].copy()
    residuals = sc.experimental.pp.normalize_pearson_residuals(chosen, inplace=False)["X"]
    # A cell with no counts in those genes has no residuals.
    return _tsne(
        sc.pp.pca(np.nan_to_num(residuals), n_comps=min(20, chosen.n_vars - 1), random_state=seed),
        seed,
    )


def log_pacmap(adata: AnnData, seed: int) -> np.ndarray:
    import pacmap

    return pacmap.PaCMAP(random_state=seed).fit_transform(log_pca(adata, seed))


def brisc_pacmap(adata: AnnData, seed: int) -> np.ndarray:
    """Brisc's own steps, at its default seeds. It cannot read the X of anndata 0.13."""
    import brisc
    import polars

    obs, var = (polars.DataFrame({"id": list(axis.index)}) for axis in (adata.obs, adata.var))
    cells = brisc.SingleCell(X=sparse.csr_array(adata.X), obs=obs, var=var, num_threads=THREADS)
    reduced = cells.skip_qc().hvg().normalize().pca()
    return reduced.neighbors().pacmap().obsm["pacmap"]


def log_phate(adata: AnnData, seed: int) -> np.ndarray:
    import phate

    scores = log_pca(adata, seed)
    return phate.PHATE(n_jobs=THREADS, random_state=seed, verbose=0).fit_transform(scores)
