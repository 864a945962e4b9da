"""Map counts that are larger than the memory that the process may have. Needs Linux."""

import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata as ad
import common
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import psne_sc

CAP = 2 * 2**30
N_CELLS, N_GENES, N_TYPES, BLOCK = 100_000, 10_000, 20, 2000
LABELS = np.arange(N_CELLS) % N_TYPES
READERS = {
    "in memory": ad.read_h5ad,
    'backed="r"': lambda path: ad.read_h5ad(path, backed="r"),
    "read_lazy": ad.experimental.read_lazy,
}


def write_deep_counts(path: Path) -> None:
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(0, 1, N_GENES) + rng.normal(0, 0.2, (N_TYPES, N_GENES)))
    ad.AnnData(shape=(N_CELLS, N_GENES)).write_h5ad(path)
    with h5py.File(path, "a") as file:
        for first in range(0, N_CELLS, BLOCK):
            block = sparse.csr_matrix(rng.poisson(rates[LABELS[first : first + BLOCK]]), dtype="f4")
            if first:
                ad.io.sparse_dataset(file["X"]).append(block)
            else:
                ad.io.write_elem(file, "X", block)


def run_capped(reader: str, path: Path) -> tuple[str, str, str]:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    start = time.perf_counter()
    try:
        psne_sc.tl.psne(adata := READERS[reader](path), progress=False)
    except MemoryError:
        return "MemoryError", "", ""
    seconds = time.perf_counter() - start
    peak = common.memory_gib("VmHWM")
    return f"{seconds:.0f}", f"{peak:.2f}", f"{common.accuracy(adata.obsm['X_psne'], LABELS):.3f}"


def main() -> None:
    # Pandas' strings may use Arrow, whose own pool reserves an unused GiB of the cap.
    os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
    with tempfile.TemporaryDirectory() as folder:
        write_deep_counts(path := Path(folder) / "counts.h5ad")
        title = f"{path.stat().st_size / 2**30:.1f} GiB of counts, {CAP / 2**30:.0f} GiB allowed"
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            rows = {reader: pool.submit(run_capped, reader, path).result() for reader in READERS}
    table = pd.DataFrame(rows, index=["seconds", "peak, GiB", "label accuracy"]).T
    common.write_table("beyond_memory", table.rename_axis(title))


if __name__ == "__main__":
    main()
