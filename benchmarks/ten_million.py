"""Map ten million cells from a Dask array whose chunks are simulated on demand. Needs Linux."""

import sys
from functools import partial

import common
import dask.array as da
import numpy as np
import pandas as pd
from anndata import AnnData
from methods import THREADS
from scaling import WAIT, measure

import psne_sc

N_GENES, N_TYPES, DEPTH, CHUNK, POOL = 500, 20, 150, 20_000, 2**14
RARE, ONE_IN = N_TYPES, 10_000


def labels_of(rows: np.ndarray) -> np.ndarray:
    return np.where(rows % ONE_IN == 0, RARE, rows % N_TYPES).astype(np.int8)


def molecule_pools() -> np.ndarray:
    """Each type's molecules, to draw from. The rare type is the first, with 20 genes raised."""
    rng = np.random.default_rng(0)
    effects = rng.normal(0, 1.2, (N_TYPES, N_GENES)) * (rng.random((N_TYPES, N_GENES)) < 0.3)
    log_rates = rng.normal(0, 1, N_GENES) + effects
    rates = np.exp(np.vstack([log_rates, log_rates[0] + 2.3 * (np.arange(N_GENES) < 20)]))
    return np.array([rng.choice(N_GENES, POOL, p=row / row.sum()) for row in rates], np.int32)


def simulate(rows: np.ndarray, pools: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(rows[0])
    totals = rng.poisson(rng.lognormal(np.log(DEPTH), 0.3, len(rows)))
    drawn = np.repeat(POOL * labels_of(rows).astype(np.int32), totals)
    drawn += rng.integers(POOL, size=len(drawn), dtype=np.uint16)
    entries = np.repeat(N_GENES * np.arange(len(rows)), totals) + pools.take(drawn)
    return np.bincount(entries, minlength=N_GENES * len(rows)).reshape(-1, N_GENES).astype("f4")


def main(n_cells: int) -> None:
    pools = molecule_pools()
    counts = da.arange(n_cells, chunks=CHUNK).map_blocks(
        lambda rows: simulate(rows, pools), new_axis=1, chunks=(CHUNK, N_GENES), dtype="f4"
    )
    adata = AnnData(counts)
    measured = measure(partial(psne_sc.tl.psne, adata, n_jobs=THREADS))
    peak = common.memory_gib("VmHWM")

    points, labels = adata.obsm["X_psne"], labels_of(np.arange(n_cells))
    near_rare = labels[common.map_neighbors(points, rows=labels == RARE)]
    figures = {
        "seconds": f"{measured['seconds']:.0f}",
        "peak of the process, GiB": f"{peak:.1f}",
        WAIT: f"{measured[WAIT]:.1f}",
        "label accuracy": f"{common.accuracy(points, labels):.3f}",
        "rare cells among the rare cells' neighbours": f"{np.mean(near_rare == RARE):.3f}",
    }
    common.write_table("ten_million", pd.DataFrame(figures, [f"{n_cells:,} cells"]))
    figure, axes = common.panels(1, 1, 6)
    common.draw(axes[0, 0], points[1::37], labels[1::37], f"{n_cells:,} cells; the 0.01% in black")
    axes[0, 0].scatter(*points[labels == RARE].T, c="black", s=1, linewidths=0)
    common.write_image("ten_million", figure)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
