"""Batches, Leiden, ingest, the score and spike binning, on real counts."""

from pathlib import Path

import common
import methods
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import psne_sc

SEEDS = range(3)


def batches(folder: Path) -> None:
    adata = common.load(folder, "kang_ifnb")
    labels, condition = common.codes(adata), common.codes(adata, "condition")
    is_b = adata.obs["label"].str.startswith("B").to_numpy()
    everything, b_in_one = np.ones(len(labels), bool), ~is_b | (condition == 0)
    setups = {
        "no batch_key": (everything, None),
        "batch_key": (everything, "condition"),
        "batch_key, B cells in one condition only": (b_in_one, "condition"),
    }
    figure, axes = common.panels(2, len(setups), 3.4)
    table = {}
    for column, (name, (kept, key)) in zip(axes.T, setups.items(), strict=True):
        rows = []
        for seed in SEEDS:
            points = methods.psne(batch_key=key)(adata[kept].copy(), seed)
            near, b_cells = common.map_neighbors(points), is_b[kept]
            mixing = np.mean(condition[kept][near] != condition[kept][:, None])
            rows.append(
                (mixing, common.accuracy(points, labels[kept]), b_cells[near][b_cells].mean())
            )
        columns = [
            "from the other condition",
            "label accuracy",
            "B cells among B cells' neighbours",
        ]
        table[name] = pd.DataFrame(rows, columns=columns).apply(common.mean_and_spread)
        common.draw(column[0], points, labels[kept], name)
        common.draw(column[1], points, condition[kept], "by condition")
    common.write_table("batches", pd.DataFrame(table).T)
    common.write_image("batches", figure)


def leiden(folder: Path) -> None:
    graphs = {
        "Poisson graph": lambda adata, seed: psne_sc.pp.neighbors(adata, random_state=seed),
        "scanpy's graph": methods.scanpy_graph,
    }
    table = {}
    for case, original in common.cases(folder):
        for name, build in graphs.items():
            build(adata := original.copy(), 0)
            for resolution in (1.0, 0.3):
                sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2)
                score = adjusted_rand_score(adata.obs["label"], adata.obs["leiden"])
                table.setdefault(f"{name}, resolution {resolution:g}", {})[case] = score
    table = pd.DataFrame(table).iloc[:, [0, 2, 1, 3]]
    table.loc["**mean**"] = table.mean()
    common.write_table("leiden", table.map("{:.3f}".format))


def ingest_and_score(folder: Path) -> None:
    adata, rows = common.load(folder, "pbmc_facs"), []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        held_out = rng.permutation(adata.n_obs) < adata.n_obs // 4
        reference = psne_sc.tl.psne(adata[~held_out], random_state=seed, copy=True)
        row = {}
        for name, share in (("all", 1), ("half of the", 0.5)):
            new = adata[held_out, rng.random(adata.n_vars) < share].copy()
            truth = new.obs["label"].to_numpy()
            psne_sc.tl.ingest(new, reference, obs="label")
            is_right = new.obs["label"].to_numpy() == truth
            row[f"ingest with {name} genes: label accuracy"] = is_right.mean()
            if share == 1:
                confident = new.obs["label_confidence"].to_numpy() > 0.8
                row["ingest: accuracy at a confidence above 0.8"] = is_right[confident].mean()

        reference.obsm["X_umap"] = methods.scanpy_umap(adata[~held_out].copy(), seed)
        moved = rng.choice(reference.n_obs, reference.n_obs // 20, replace=False)
        for basis in ("psne", "umap"):
            points = reference.obsm[f"X_{basis}"]
            points[moved] = points[np.roll(moved, 1)]
            psne_sc.tl.score(reference, basis=basis)
            is_moved = np.isin(np.arange(reference.n_obs), moved)
            scores = reference.obs[f"{basis}_score"]
            row[f"score on {basis}: AUC for 5% of cells swapped"] = roc_auc_score(is_moved, -scores)
        rows.append(row)
    common.write_table(
        "ingest", pd.DataFrame(rows).apply(common.mean_and_spread).to_frame("pbmc_facs")
    )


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
    needs = {
        batches: "kang_ifnb.h5ad",
        ingest_and_score: "pbmc_facs.h5ad",
        spike_binning: "spikes_reach_raw.npz",
    }
    for part, file in needs.items():
        if (folder / file).exists():
            part(folder)
        else:
            print(f"skipped {part.__name__}: no {file}")


if __name__ == "__main__":
    main()
