"""Leiden, the score and spike binning, on real counts."""

from pathlib import Path

import common
import methods
import numpy as np
import pandas as pd
import scanpy as sc
import simulations
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import psne_sc

SEEDS, RESOLUTIONS = range(3), (1.0, 0.3)


def leiden(folder: Path) -> None:
    graphs = {
        "Poisson graph": lambda adata, seed: psne_sc.pp.neighbors(adata, random_state=seed),
        "scanpy's graph": methods.scanpy_graph,
    }
    table = {}
    for case, original in common.cases(folder):
        for name, build in graphs.items():
            build(adata := original.copy(), 0)
            for resolution in RESOLUTIONS:
                sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2)
                score = adjusted_rand_score(adata.obs["label"], adata.obs["leiden"])
                table.setdefault((name, resolution), {})[case] = score
    scores, summary = pd.DataFrame(table), {}
    for resolution in RESOLUTIONS:
        ours, theirs = (scores[name, resolution] for name in graphs)
        cells = [
            f"{ours.mean():.3f}",
            f"{theirs.mean():.3f}",
            f"{sum(theirs > ours)} of {len(ours)}",
        ]
        summary[f"resolution {resolution:g}"] = dict(
            zip([*graphs, "scanpy's wins"], cells, strict=True)
        )
    noise = summary["clusters in pure noise, at 1"] = {}
    for name, build in graphs.items():
        build(adata := simulations.noise(4000, 2000, 500, 0), 0)
        sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
        noise[name] = str(adata.obs["leiden"].nunique())
    common.write_table("leiden", pd.DataFrame(summary).T.fillna(""))


def score(folder: Path) -> None:
    """Swap the places of a twentieth of the cells, and see whether their scores tell."""
    adata, rows = common.load(folder, "pbmc_facs"), []
    for seed in SEEDS:
        psne_sc.tl.psne(adata, random_state=seed)
        adata.obsm["X_umap"] = methods.scanpy_umap(adata.copy(), seed)
        moved = np.random.default_rng(seed).choice(adata.n_obs, adata.n_obs // 20, replace=False)
        is_moved, row = np.isin(np.arange(adata.n_obs), moved), {}
        for basis in ("psne", "umap"):
            points = adata.obsm[f"X_{basis}"]
            points[moved] = points[np.roll(moved, 1)]
            psne_sc.tl.score(adata, basis=basis)
            row[basis] = roc_auc_score(is_moved, -adata.obs[f"{basis}_score"])
        rows.append(row)
    table = pd.DataFrame(rows).apply(common.mean_and_spread).to_frame("AUC")
    common.write_table("score", table.rename_axis("basis"))


def spike_binning(folder: Path) -> None:
    """Turn 1 ms rasters into shuffled spike times, and count them back."""
    raster = np.load(folder / "spikes_reach_raw.npz")["spikes"]
    trial, unit, millisecond = np.repeat(np.nonzero(raster), raster[raster > 0].astype(int), axis=1)
    order = np.random.default_rng(0).permutation(len(trial))
    times, units = (1.7 * trial + millisecond / 1000)[order], unit[order]
    windows = 1.7 * np.arange(len(raster))[:, None] + [0, raster.shape[2] / 1000]
    by_trial = psne_sc.pp.bin_spikes(times, unit_ids=units, trials=windows)
    np.testing.assert_array_equal(by_trial.X, common.load(folder, "spikes_reach").X.toarray())
    by_bin = psne_sc.pp.bin_spikes(times, unit_ids=units, trials=windows, bin_width=0.001)
    np.testing.assert_array_equal(by_bin.X, raster.transpose(0, 2, 1).reshape(by_bin.shape))
    print(f"bin_spikes gives back all {len(times):,} spikes, by trial and by millisecond")


def main() -> None:
    folder = common.data_folder(__doc__)
    leiden(folder)
    needs = {score: "pbmc_facs.h5ad", spike_binning: "spikes_reach_raw.npz"}
    for part, file in needs.items():
        if (folder / file).exists():
            part(folder)
        else:
            print(f"skipped {part.__name__}: no {file}")


if __name__ == "__main__":
    main()
