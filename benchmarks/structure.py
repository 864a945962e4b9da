"""Does the map invent structure, or hide it? On simulations whose truth is known."""

import common
import methods
import numpy as np
import pandas as pd
import simulations
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

METHODS = {
    "p-SNE": methods.psne(),
    "last phase plain Hellinger": methods.psne_with(FINAL_ATTRACTION=1.0),
    "scanpy UMAP": methods.scanpy_umap,
}


def measure(method: methods.Method, seed: int, axes: list) -> dict[str, float]:
    scores = {}
    for n_cells in (3000, 30_000) if seed == 0 else (3000,):
        adata, places = simulations.sheet(n_cells, seed)
        points = method(adata, seed)
        scores[f"sheet of {n_cells:,}: clumping"] = common.clumping(points)
        order = spearmanr(pdist(points[:1000]), pdist(places[:1000]))[0]
        scores[f"sheet of {n_cells:,}: distance order"] = order
        if axes:
            common.draw(axes.pop(0), points, places[:, 0], f"sheet of {n_cells:,}")

    adata = simulations.noise(3000, 20, 3, seed)
    depths, points = np.log(adata.X.sum(axis=1).A1), method(adata, seed)
    scores["noise at 3 counts: clumping"] = common.clumping(points)
    if axes:
        common.draw(axes.pop(0), points, depths, "noise at 3 counts, by depth")

    adata, depths = simulations.population(3000, 0, seed)
    points, log_depths = method(adata, seed), np.log(depths)
    nearby = log_depths[common.map_neighbors(points)].mean(axis=1)
    scores["one type: depth correlation"] = np.corrcoef(log_depths, nearby)[0, 1]
    if axes:
        common.draw(axes.pop(0), points, log_depths, "one type, by depth")

    points, is_rare = method(simulations.population(3000, 15, seed)[0], seed), np.arange(3000) < 15
    gap = np.median(cdist(points[is_rare], points[~is_rare]).min(axis=1))
    scores["0.5% type: gap / map's width"] = gap / np.ptp(points, axis=0).max()
    if axes:
        common.draw(axes.pop(0), points, is_rare.astype(int), "a type of 0.5%")
    return scores


def rare_types() -> None:
    adata, labels = simulations.subtypes(40_000)
    compared = {
        "p-SNE": methods.psne(),
        "p-SNE, n_factors=50": methods.psne(n_factors=50),
        "scanpy UMAP": methods.scanpy_umap,
    }
    figure, axes = common.panels(1, len(compared), 4.5)
    table = {}
    for ax, (name, method) in zip(axes[0], compared.items(), strict=True):
        points = method(adata.copy(), 0)
        is_among_kin = (labels[common.map_neighbors(points, 10)] == labels[:, None]).sum(axis=1) > 5
        table[name] = str((pd.Series(is_among_kin).groupby(labels).mean() > 0.5).sum())
        common.draw(ax, points, labels // 10 + 7 * labels, name)
    common.write_table("rare_types", pd.DataFrame(table, index=["subtypes found, of 120"]))
    common.write_image("rare_types", figure)


def main() -> None:
    rare_types()
    figure, axes = common.panels(len(METHODS), 5, 2.6)
    table = {}
    for row, (name, method) in zip(axes, METHODS.items(), strict=True):
        row[0].set_ylabel(name)
        runs = pd.DataFrame([measure(method, s, list(row) * (s == 0)) for s in range(3)])
        table[name] = runs.apply(common.mean_and_spread).str.removesuffix(" ± nan")
    common.write_table("structure", pd.DataFrame(table))
    common.write_image("structure", figure)


if __name__ == "__main__":
    main()
