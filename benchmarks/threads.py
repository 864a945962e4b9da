"""How much faster two threads are than one, and more if the machine has them. Run nothing else."""

import time

import common
import numpy as np
import pandas as pd
import simulations
from anndata import AnnData

import psne_sc
from psne_sc._input.options.host import usable_cores

THREADS = [1, 2, *(n for n in (8, 16, 64) if n <= usable_cores())]
TURNS = {10_000: 9, 100_000: 3}  # By the number of cells.


def timed(counts: object, n_jobs: int) -> tuple[float, bytes]:
    adata, start = AnnData(counts), time.perf_counter()
    psne_sc.tl.psne(adata, n_jobs=n_jobs, progress=False)
    return time.perf_counter() - start, adata.obsm["X_psne"].tobytes()


def main() -> None:
    everything, rows = simulations.atlas(max(TURNS))[0], {}
    timed(everything[:12_000], 2)
    for n_cells, n_turns in TURNS.items():
        counts = everything[:n_cells]
        # They alternate, since a machine's speed drifts.
        turns = [[timed(counts, n_jobs) for n_jobs in THREADS] for _ in range(n_turns)]
        assert len({points for turn in turns for _, points in turn}) == 1, "The maps differ."
        seconds = np.array([[took for took, _ in turn] for turn in turns])
        gains = np.median(seconds[:, :1] / seconds, axis=0)
        rows[f"{n_cells:,} cells"] = {"1 thread, seconds": f"{np.median(seconds[:, 0]):.1f}"} | {
            f"{n_jobs} threads, times as fast": f"{gain:.2f}"
            for n_jobs, gain in zip(THREADS[1:], gains[1:], strict=True)
        }
    common.write_table("threads", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
