"""Time from raw counts to a map, beside the peers in the same run. Run nothing else."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import methods
import numpy as np
import pandas as pd
import psne as authors
import simulations
from anndata import AnnData

import psne_sc

METHODS = {
    "p-SNE": methods.psne(),
    "brisc": methods.brisc_pacmap,
    "scanpy UMAP": methods.scanpy_umap,
    "log-PCA + PaCMAP": methods.log_pacmap,
    "p-SNE in 3-D": methods.psne(n_components=3),
    "log-PCA + openTSNE": methods.log_tsne,
    'p-SNE, flavor="counts"': methods.psne(flavor="counts"),
}
REPEATED = ("p-SNE", "brisc")  # Timed five times; the others once.
ONLY_SMALL = ("log-PCA + openTSNE", 'p-SNE, flavor="counts"')
# Cells, counts in each, and the methods that are run.
SIMULATED = (
    (10_000, 1500, list(METHODS)),
    (30_000, 8000, [*REPEATED, "scanpy UMAP"]),
    (100_000, 1500, [name for name in METHODS if name not in ONLY_SMALL]),
)
WHOLE = ("seqfish_embryo", "xenium_bone_marrow")
FIRST_CALLS = """
import time, anndata, psne_sc, simulations
counts = simulations.atlas(3000)[0]
for _ in range(3):
    start = time.perf_counter()
    psne_sc.tl.psne(anndata.AnnData(counts), progress=False)
    print(time.perf_counter() - start)
"""


def timed(method: methods.Method, counts: object) -> tuple[float, np.ndarray]:
    adata, start = AnnData(counts.copy()), time.perf_counter()
    points = method(adata, 0)
    return time.perf_counter() - start, points


def in_turn(names: list[str], counts: object) -> dict[str, tuple[float, np.ndarray]]:
    """Median seconds and map of each method. They alternate, since a machine's speed drifts."""
    seconds, maps = {name: [] for name in names}, {}
    for turn in range(5):
        for name in names:
            if turn == 0 or name in REPEATED:
                took, maps[name] = timed(METHODS[name], counts)
                seconds[name].append(took)
    return {name: (np.median(seconds[name]), maps[name]) for name in names}


def beside_the_peers(folder: Path) -> None:
    warm_up = simulations.atlas(12_000)[0]
    for name, method in METHODS.items():
        timed(method, warm_up[:1500] if name in ONLY_SMALL else warm_up)  # Those compile little.
    sets = {
        f"simulated, {n:,} of {depth:,} counts": (*simulations.atlas(n, depth), names)
        for n, depth, names in SIMULATED
    }
    for name in WHOLE:
        adata = common.load(folder, name, most_cells=10**9)
        labels = common.codes(adata) if "label" in adata.obs else None
        sets[f"{name}, {adata.n_obs:,}"] = adata.X, labels, ["p-SNE", "scanpy UMAP"]

    rows, maps = [], []
    for title, (counts, labels, names) in sets.items():
        runs = in_turn(names, counts)
        ours = runs["p-SNE"][0]
        for name, (seconds, points) in runs.items():
            accuracy = "" if labels is None else f"{common.accuracy(points, labels):.3f}"
            rows.append((title, name, f"{seconds:.1f}", f"{seconds / ours:.1f}", accuracy))
            if not title.startswith("simulated"):
                colours = np.log(counts.sum(axis=1).A1) if labels is None else labels
                maps.append((points, colours, f"{title}: {name}"))
    columns = ["cells", "pipeline", "seconds", "times p-SNE's", "label accuracy"]
    common.write_table("speed", pd.DataFrame(rows, columns=columns), index=False)
    figure, axes = common.panels(len(WHOLE), 2, 5)
    for ax, drawn in zip(axes.flat, maps, strict=True):
        common.draw(ax, *drawn)
    common.write_image("imaging", figure)


def small_runs() -> None:
    counts = np.random.default_rng(0).poisson(0.24, (630, 200)).astype(float)
    times = []
    for _ in range(6):
        start = time.perf_counter()
        psne_sc.PSNE(flavor="paper", tol=0).fit(counts)
        times.append(time.perf_counter() - start)
    ours, start = np.median(times[1:]), time.perf_counter()
    authors.PSNE(2, eta=100.0, max_iter=500, tol=0, verbose=False).fit(counts.T)
    theirs = time.perf_counter() - start

    with tempfile.TemporaryDirectory() as cache:
        place = {"cwd": Path(__file__).parent, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        cold, warm = (
            np.array(
                subprocess.check_output([sys.executable, "-c", FIRST_CALLS], **place).split(), float
            )
            for _ in range(2)
        )
    table = {
        'flavor="paper", 630 x 200, 500 iterations': f"{ours:.3f}",
        "the authors' package, the same": f"{theirs:.1f} ({theirs / ours:.0f} times as long)",
        "3,000 cells, first call ever (compiles)": f"{cold[0]:.1f}",
        "3,000 cells, first call of a later process": f"{warm[0]:.2f}",
        "3,000 cells, further calls": f"{warm[1:].mean():.2f}",
    }
    common.write_table("speed_small", pd.Series(table).to_frame("seconds"))


if __name__ == "__main__":
    data = common.data_folder(__doc__)
    small_runs()
    beside_the_peers(data)
