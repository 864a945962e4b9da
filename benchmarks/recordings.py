"""Recordings and tissue, read off each map from other stretches of time or other tiles."""

from pathlib import Path

import anndata as ad
import common
import methods
import neo
import numpy as np
import pandas as pd
import quantities as pq
from elephant.gpfa import GPFA
from scipy.ndimage import gaussian_filter1d
from sklearn.manifold import Isomap
from sklearn.metrics import r2_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from umap import UMAP

N_BINS, BIN_SECONDS, BINS_PER_PIECE = 9450, 0.1, 50
PEER_WIDTHS = {"hd_thalamus": 2, "hc_linear_track": 4}  # In bins.


def smoothed_roots(adata: ad.AnnData) -> np.ndarray:
    return np.sqrt(gaussian_filter1d(adata.X.toarray().astype(float), adata.uns["width"], axis=0))


def gpfa(adata: ad.AnnData, _: int) -> np.ndarray:
    """Two latents. It takes spike times by trial, so the recording is cut into pieces."""
    centres = BIN_SECONDS * (np.arange(BINS_PER_PIECE) + 0.5)
    stop = BINS_PER_PIECE * BIN_SECONDS
    counts = adata.X[:, adata.X.getnnz(axis=0) > 0].toarray().astype(int)
    pieces = [
        [neo.SpikeTrain(np.repeat(centres, unit), stop, "s") for unit in piece.T]
        for piece in np.split(counts, len(counts) // BINS_PER_PIECE)
    ]
    model = GPFA(bin_size=BIN_SECONDS * pq.s, x_dim=2, em_max_iters=100)
    return np.hstack(list(model.fit_transform(pieces))).T


METHODS = {
    "p-SNE": methods.psne(),
    "p-SNE, smooth_over": methods.psne(smooth_over="time"),
    "smoothed UMAP": lambda a, seed: UMAP(random_state=seed).fit_transform(smoothed_roots(a)),
    "smoothed Isomap": lambda a, _: Isomap(n_neighbors=15).fit_transform(smoothed_roots(a)),
    "GPFA": gpfa,
}


def decoding(points: np.ndarray, obs: pd.DataFrame) -> float:
    """R2 of the behaviour in each fifth of the time, from the other four."""
    fifths, used = np.linspace(0, 5, len(obs), endpoint=False).astype(int), slice(None)
    if "angle" in obs:
        truth = np.column_stack([np.cos(obs["angle"]), np.sin(obs["angle"])])
    else:  # A resting animal's cells do not tell its place.
        truth, used = obs[["position"]].to_numpy(), (obs["speed"] > obs["speed"].median()).values
    folds = {"groups": fifths[used], "cv": LeaveOneGroupOut()}
    guesses = cross_val_predict(KNeighborsRegressor(15), points[used], truth[used], **folds)
    return r2_score(truth[used], guesses, multioutput="variance_weighted")


def recordings(folder: Path) -> None:
    figure, axes = common.panels(len(PEER_WIDTHS), len(METHODS), 2.6)
    table = {}
    for row, (name, width) in zip(axes, PEER_WIDTHS.items(), strict=True):
        adata = ad.read_h5ad(folder / f"{name}.h5ad")[:N_BINS].copy()
        adata.uns["width"] = width
        row[0].set_ylabel(name)
        for ax, (method, embed) in zip(row, METHODS.items(), strict=True):
            points = embed(adata.copy(), 0)
            table.setdefault(name, {})[method] = f"{decoding(points, adata.obs):.3f}"
            behaviour = adata.obs["angle" if "angle" in adata.obs else "position"].to_numpy()
            common.draw(ax, points, behaviour, method)
            ax.collections[0].set_cmap("hsv" if "angle" in adata.obs else "viridis")
    common.write_table("recordings", pd.DataFrame(table).T)
    common.write_image("recordings", figure)


def tissue(folder: Path) -> None:
    visium, starmap = (ad.read_h5ad(folder / f"{n}.h5ad") for n in ("visium_dlpfc", "starmap_mpfc"))
    visium.obsm["spatial"] = visium.obsm["spatial"] * [3**0.5, 1]  # It holds rows and columns.
    starmap.obsm["spatial"] = starmap.obs[["x", "y"]].to_numpy()
    starmap.obs["label"] = starmap.obs["layer"]
    sections = {"visium_dlpfc": visium} | {
        f"starmap_mpfc, {name}": starmap[rows].copy()
        for name, rows in starmap.obs.groupby("batch", observed=True).indices.items()
    }
    compared = {"p-SNE": methods.psne(), "p-SNE, smooth_over": methods.psne(smooth_over="spatial")}
    table = {}
    for name, adata in sections.items():
        across, down = (pd.cut(axis, 6, labels=False) for axis in adata.obsm["spatial"].T)
        table[name] = {
            method: common.accuracy_across(embed(adata, 0), common.codes(adata), 6 * across + down)
            for method, embed in compared.items()
        }
    common.write_table("tissue", pd.DataFrame(table).T.map("{:.3f}".format))


if __name__ == "__main__":
    data = common.data_folder(__doc__)
    tissue(data)
    recordings(data)
