"""What held-out features say of clusters, markers and maps, and what that costs."""

import argparse
import time
from functools import partial
from pathlib import Path

import common
import numpy as np
import pandas as pd
import scanpy as sc
import simulations
from anndata import AnnData
from methods import THREADS
from scaling import measure
from sklearn.metrics import adjusted_rand_score

import psne_sc

SEEDS, N_CELLS = range(3), 4000
COLUMNS = {"Leiden": "leiden", "supported": "leiden_supported", "distinct": "leiden_distinct"}


def cluster(adata: AnnData, seed: int) -> None:
    psne_sc.pp.neighbors(adata, random_state=seed)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, random_state=seed)


def ranges(rows: list[dict[str, float]], digits: int = 0) -> pd.Series:
    """The least and the greatest over the seeds."""
    ends = pd.DataFrame(rows).agg(["min", "max"]).map(f"{{:.{digits}f}}".format)
    return ends.apply(lambda column: " to ".join(column.unique()))


def verdicts() -> None:
    cases = {
        "one population": lambda seed: (simulations.noise(N_CELLS, 1500, 1500, seed), None),
        "a tree": partial(simulations.lineage, [-1, 0, 0, 1, 1], N_CELLS),
        "a sheet": partial(simulations.sheet, N_CELLS),
        "24 subtypes": partial(simulations.families, N_CELLS),
    }
    numbers, agreements, shares = {name: [] for name in cases}, [], []
    for name, simulate in cases.items():
        for seed in SEEDS:
            adata, truth = simulate(seed)
            cluster(adata, seed)
            psne_sc.tl.check_clusters(adata, "leiden")
            found = {title: adata.obs[column] for title, column in COLUMNS.items()}
            numbers[name].append({title: own.nunique() for title, own in found.items()})
            if name == "24 subtypes":
                agreements.append({t: adjusted_rand_score(truth, own) for t, own in found.items()})
            if name == "one population":
                psne_sc.tl.markers(adata, "leiden", pvals=True)
                p_values = sc.get.rank_genes_groups_df(adata, None)["pvals"]
                shares.append({level: np.mean(p_values < level) for level in (0.05, 0.001)})
    table = {f"clusters in {name}": ranges(rows) for name, rows in numbers.items()}
    table["ARI with those subtypes"] = ranges(agreements, 2)
    common.write_table("verdicts", pd.DataFrame(table).T)
    table = ranges(shares, 4).to_frame("share of the p-values in one population")
    common.write_table("null_p_values", table.rename_axis("below"))
    picture()


def picture() -> None:
    figure, axes = common.panels(1, 2, 5.5)
    for ax, adata in zip(
        axes[0], (simulations.population(3000, 500, 0)[0], psne_sc.datasets.pbmc()), strict=True
    ):
        psne_sc.tl.psne(adata)
        cluster(adata, 0)
        psne_sc.tl.check_clusters(adata, "leiden")
        psne_sc.pl.check_clusters(adata, ax=ax, show=False)
    common.write_image("verdicts", figure)


def cost(n_cells: int) -> None:
    """Each call starts from the counts alone. Needs Linux."""
    counts, labels = simulations.atlas(n_cells)
    calls = {
        "tl.psne": psne_sc.tl.psne,
        "tl.check_clusters": partial(psne_sc.tl.check_clusters, groupby="cluster"),
        "tl.markers(pvals=True)": partial(psne_sc.tl.markers, groupby="cluster", pvals=True),
        "tl.compare": psne_sc.tl.compare,
    }
    # Each type is cut in two at random, so that there is noise to merge.
    clusters = pd.Categorical((2 * labels + np.arange(n_cells) % 2).astype(str))
    rows = {}
    for name, call in calls.items():
        for size in (min(n_cells, 10_000), n_cells):  # The first run compiles.
            adata = AnnData(counts[:size], {"cluster": clusters[:size]})
            started = time.process_time()
            found = measure(partial(call, adata, n_jobs=THREADS, progress=False))
            rows[f"`{name}`"] = {"CPU seconds": time.process_time() - started} | found
    table = pd.DataFrame(rows).T.iloc[:, :3]
    table.insert(2, "times the map's", table["seconds"] / table["seconds"].iloc[0])
    common.write_table(
        "held_out_cost", table.map("{:.2f}".format).rename_axis(f"{n_cells:,} cells")
    )


def maps(folder: Path) -> None:
    tables = {name: psne_sc.tl.compare(adata) for name, adata in common.cases(folder)}
    print(found := pd.concat(tables).round(4))
    rows = {}
    for column in ("explained", "explained_log"):
        ours, theirs = (found[column].xs(method, level=1) for method in ("psne", "umap"))
        rows[f"`{column}`"] = {
            "p-SNE's median": f"{ours.median():.3f}",
            "UMAP's median": f"{theirs.median():.3f}",
            "UMAP wins": f"{sum(theirs > ours)} of {len(ours)}",
        }
    common.write_table("compare", pd.DataFrame(rows).T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("verdicts")
    parts.add_parser("cost").add_argument("n_cells", type=int, nargs="?", default=100_000)
    parts.add_parser("maps").add_argument("folder", type=Path)
    asked = vars(parser.parse_args())
    {"verdicts": verdicts, "cost": cost, "maps": maps}[asked.pop("part")](**asked)


if __name__ == "__main__":
    main()
