"""Time from raw counts to a map, beside the peers in the same run. Run nothing else meanwhile."""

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
    "scanpy UMAP": methods.scanpy_umap,
    "log-PCA + PaCMAP": methods.log_pacmap,
    "log-PCA + openTSNE": methods.log_tsne,
    "p-SNE in 3-D": methods.psne(n_components=3),
    'p-SNE, flavor="counts"': methods.psne(flavor="counts"),
}
FIRST_CALLS = """
import time, anndata, psne_sc, simulations
counts = simulations.atlas(3000)[0]
for _ in range(3):
    start = time.perf_counter()
    psne_sc.tl.psne(anndata.AnnData(counts), progress=False)
    print(time.perf_counter() - start)
"""


def beside_the_peers() -> None:
    warm_up, rows = simulations.atlas(9000)[0], []
    for n_cells in (10_000, 100_000):
        counts, labels = simulations.atlas(n_cells)
        for name, method in METHODS.items():
            if n_cells == 10_000:
                method(AnnData(warm_up.copy()), 0)
            elif "counts" in name:
                continue  # Quadratic: a hundred times as long.
            adata, start = AnnData(counts.copy()), time.perf_counter()
            points = method(adata, 0)
            seconds = time.perf_counter() - start
            if name == "p-SNE":
                ours = seconds
            accuracy = common.accuracy(points, labels)
            rows.append(
                (f"{n_cells:,}", name, f"{seconds:.1f}", f"{seconds / ours:.1f}", f"{accuracy:.3f}")
            )
    columns = ["cells", "pipeline", "seconds", "times p-SNE's", "label accuracy"]
    common.write_table("speed", pd.DataFrame(rows, columns=columns), index=False)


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
    small_runs()
    beside_the_peers()
