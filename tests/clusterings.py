"""Populations with and without structure, and clusters of them."""

import numpy as np
import pandas as pd
from helpers import as_adata
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA


def population(n=600, genes=200, shifts=0.0, dispersion=0.3, spread=0.4, seed=0):
    """Overdispersed counts at varied depths. They are noise, but for `shifts` of the log rates."""
    rng = np.random.default_rng([seed, 1])
    rates = np.exp(rng.normal(size=genes) + shifts) * rng.gamma(1 / dispersion, size=(n, genes))
    rates *= rng.lognormal(np.log(600), spread, (n, 1)) / rates.sum(axis=1, keepdims=True)
    return as_adata(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)))


def effects(n_rows, genes=200, seed=0):
    """Each row changes a third of the genes."""
    rng = np.random.default_rng([seed, 2])
    return 1.2 * rng.normal(size=(n_rows, genes)) * (rng.random((n_rows, genes)) < 0.3)


def types(n=600, n_types=3, seed=0):
    labels = np.arange(n) % n_types
    adata = population(n, shifts=effects(n_types, seed=seed)[labels], seed=seed)
    adata.obs["label"] = pd.Categorical([f"t{label}" for label in labels])
    return adata


def cut(adata, n_clusters=6):
    """Add the clusters that k-means finds among the log values, noise and all."""
    counts = sparse.csr_matrix(adata.X).toarray()
    scores = PCA(10, random_state=0).fit_transform(np.log1p(600 * counts / counts.sum(1)[:, None]))
    labels = KMeans(n_clusters, random_state=0).fit_predict(scores)
    adata.obs["cluster"] = pd.Categorical(labels.astype(str))
    return adata
