"""Time and memory up to a million cells. Needs Linux, and 16 GB of memory."""

import ctypes
import signal
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import numpy as np
import pandas as pd
import simulations
from anndata import AnnData
from methods import THREADS, psne

import psne_sc

WAIT = "longest wait for Ctrl-C, s"


def measure(call: Callable[[], object]) -> dict[str, float]:
    ctypes.CDLL(None).malloc_trim(0)  # Else the run would reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, ticks = common.memory_gib("VmRSS"), [time.perf_counter()]
    # Python hears this timer exactly when it would hear Ctrl-C.
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    ticks.append(time.perf_counter())
    return {
        "seconds": ticks[-1] - ticks[0],
        "GiB beyond the input": common.memory_gib("VmHWM") - before,
        WAIT: np.diff(ticks).max(),
    }


def mapping(adata: AnnData, **options: str) -> dict[str, float]:
    adata.uns.clear()  # Else its fit would be reused.
    return measure(partial(psne(**options), adata, 0))


def main() -> None:
    counts, labels = simulations.atlas(1_000_000)
    large, small = AnnData(counts), AnnData(counts[:100_000])
    large.obs["label"], small.obs["batch"] = pd.Categorical(labels), np.arange(100_000) % 20
    mapping(small, batch_key="batch")
    rows, accuracies = {}, {}

    def add(name: str, figures: dict[str, float], adata: AnnData) -> None:
        rows[name] = figures
        accuracies[name] = common.accuracy(adata.obsm["X_psne"], labels[: adata.n_obs])

    # The plain call runs before each of the others, so that their ratios share the machine's state.
    plain, batched = [], []
    for _ in range(3):
        plain.append(mapping(small))
        add("100,000 cells", plain[-1], small)
        batched.append(mapping(small, batch_key="batch"))
    add("100,000 cells in 20 batches", pd.DataFrame(batched).median().to_dict(), small)
    plain.append(mapping(small))
    add("1,000,000 cells", mapping(large), large)
    plain.append(mapping(small))
    ingest = partial(psne_sc.tl.ingest, obs="label", n_jobs=THREADS, progress=False)
    add("`tl.ingest` of 100,000 on those", measure(partial(ingest, small, large)), small)
    rows["100,000 cells"] = pd.DataFrame(plain).median().to_dict()

    bins = simulations.recording(1_000_000)
    mapping(bins[:30_000].copy(), smooth_over="time")
    rows["1,000,000 bins of 30 units"] = mapping(bins)
    rows["the same with `smooth_over`"] = mapping(bins, smooth_over="time")
    table = pd.DataFrame(rows).T.map("{:.1f}".format)
    table["label accuracy"] = pd.Series(accuracies).map("{:.3f}".format)
    common.write_table("scaling", table.fillna(""))


if __name__ == "__main__":
    main()
