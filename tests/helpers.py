"""Simulations and measures that the tests share."""

import os
import pickle
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.neighbors import NearestNeighbors

import psne_sc


def clustered(n=240, genes=120, depth=400, types=3, seed=0, labels=None, shifts=0.0):
    """Poisson counts of some cell types. `shifts` is added to the log rates."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % types if labels is None else np.asarray(labels, int)
    effects = 1.2 * rng.normal(size=(types, genes)) * (rng.random((types, genes)) < 0.3)
    rates = np.exp(rng.normal(size=genes) + effects[labels] + shifts)
    rates *= np.reshape(depth, (-1, 1)) / rates.sum(axis=1, keepdims=True)
    return as_adata(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)), labels)


def as_reads(molecules, seed=0):
    """Amplify each molecule by its own factor, and by its cell's."""
    rng, entries = np.random.default_rng(seed), molecules.tocoo()
    by_cell = rng.lognormal(4, 0.5, molecules.shape[0])
    reads = rng.poisson(rng.gamma(0.7 * entries.data) * by_cell[entries.row])
    return sparse.csr_matrix((reads.astype(np.float32), entries.coords), molecules.shape)


def as_adata(counts, labels=None):
    n, genes = counts.shape
    obs = pd.DataFrame(index=[f"c{i}" for i in range(n)])
    if labels is not None:
        obs["label"] = pd.Categorical([f"t{label}" for label in labels])
    return AnnData(counts, obs, pd.DataFrame(index=[f"g{i}" for i in range(genes)]))


def sheet(n, genes=400, seed=0, curvature=2.5):
    """Counts from an even square of states, and each cell's place on it."""
    rng = np.random.default_rng(seed)
    places, waves = rng.random((n, 2)), curvature * rng.normal(size=(2, genes))
    rates = np.exp(rng.normal(size=genes) + 0.6 * np.sin(places @ waves + 7 * rng.random(genes)))
    return rng.poisson(500 * rates / rates.sum(axis=1, keepdims=True)), places


def with_rare_types(n=3000, sizes=(14, 20, 30), levels=None, genes=1500, seed=0):
    """Eight classes, and small types with 20 markers each. `levels` draws how far a member goes."""
    rng = np.random.default_rng(seed)
    base, labels = 1.5 * rng.normal(size=genes), np.arange(n) % 8
    effects = rng.normal(size=(8, genes)) * (rng.random((8, genes)) < 0.2)
    states = rng.normal(size=(n, 6)) @ (
        0.4 * rng.normal(size=(6, genes)) * (rng.random((6, genes)) < 0.1)
    )
    log_rates = base + effects[labels] + states
    markers = rng.permutation(np.flatnonzero((base > 0) & (base < 1.5)))
    for type_, size in enumerate(sizes):
        rows = rng.choice(np.flatnonzero(labels == type_), size, replace=False)
        level = 1 if levels is None else levels(rng, size)[:, None]
        log_rates[np.ix_(rows, markers[20 * type_ :][:20])] += 2.2 * level
        labels[rows] = 8 + type_
    rates = np.exp(log_rates)
    counts = rng.poisson(600 * rates / rates.sum(axis=1, keepdims=True))
    return as_adata(sparse.csr_matrix(counts, dtype=np.float32), labels)


def recording(n=2000, units=24, seed=0):
    """Bins of 0.1 s with a few spikes each, from units tuned to an angle that wanders."""
    rng = np.random.default_rng(seed)
    angle = np.cumsum(0.15 * rng.normal(size=n) + 0.02)
    tuning = np.exp(2 * (np.cos(angle[:, None] - 2 * np.pi * np.arange(units) / units) - 1))
    adata = as_adata(rng.poisson(0.5 * tuning + 0.02).astype(np.float32))
    adata.obs["time"], adata.obs["angle"] = np.arange(n) / 10, angle
    return adata


def apart(points, n_spacings=2):
    """The share of points outside the map's largest piece."""
    spacing = np.sqrt(2 * np.pi * points.var(axis=0).sum() / len(points))
    links = NearestNeighbors(radius=n_spacings * spacing).fit(points).radius_neighbors_graph()
    return 1 - np.bincount(connected_components(links)[1]).max() / len(points)


def embed(counts, **options):
    """The map of an AnnData or a matrix, which is left as it is."""
    adata = counts if isinstance(counts, AnnData) else as_adata(counts)
    return psne_sc.tl.psne(adata, copy=True, **options).obsm["X_psne"]


def map_neighbors(points, k=15):
    return NearestNeighbors(n_neighbors=k).fit(points).kneighbors(return_distance=False)


def purity(points, labels, k=10):
    """The share of map neighbours with the cell's own label."""
    labels = np.asarray(labels)
    return (labels[map_neighbors(points, k)] == labels[:, None]).mean()


def clumping(points):
    """Near density over far density: about 1 on an even map."""
    radii = np.median(NearestNeighbors(n_neighbors=300).fit(points).kneighbors()[0], axis=0)
    return (15 / radii[14] ** 2) / (300 / radii[299] ** 2)


def snapshot(adata):
    """Something that differs if anything in `adata` does."""
    matrices = [adata.X, *adata.layers.values(), *adata.obsm.values(), *adata.obsp.values()]
    contents = [(m.toarray() if sparse.issparse(m) else np.asarray(m)).tobytes() for m in matrices]
    keys = [list(part) for part in (adata.layers, adata.obsm, adata.obsp)]
    return contents, keys, adata.obs.to_csv(), adata.var.to_csv(), pickle.dumps(dict(adata.uns))


def run_python(code, **environment):
    """Run code in a new process that can import these helpers."""
    inherited, own = os.environ.get("PYTHONPATH"), str(Path(__file__).parent)
    paths = [environment.pop("PYTHONPATH", ""), inherited, own]
    result = subprocess.run(
        [sys.executable, "-P", "-c", textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))} | environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert result.returncode == 0, result.stderr
    return result
