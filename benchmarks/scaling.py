"""Time by stage and memory, up to a million cells. Needs Linux, and 12 GB of memory."""

import ctypes
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import common
import numpy as np
import pandas as pd
import simulations
from anndata import AnnData
from matplotlib import pyplot as plt
from methods import THREADS, psne

from psne_sc._core import pipeline
from psne_sc._core.graph import neighbors
from psne_sc._core.rates import fit
from psne_sc._core.rates import model as rates
from psne_sc._core.threads import Workers
from psne_sc._input import checks

SIZES = {10_000: 1500, 30_000: 1500, 100_000: 1500, 300_000: 600, 1_000_000: 600}  # And depths.
STAGES = {
    "read and check": (checks, "survey"),
    "fit the rates": (pipeline, "fit_model"),
    "project": (pipeline, "project"),
    "neighbours": (pipeline, "rate_neighbors"),
    "affinities": (pipeline, "sparse_affinities"),
    "layout": (pipeline, "fast_descent"),
}


def machine_rates() -> dict[str, float]:
    """What the threads can do in a second, each at its simplest."""
    square, stream = np.ones((1500, 1500), np.float32), np.ones(10**8, np.float32)
    small = np.zeros((THREADS * 2, 50_000), np.float32)
    jobs = {
        "flop": (lambda _: square @ square, 2 * 1500**3),
        "byte": (lambda _: stream.max(), stream.nbytes),
        "exp": (lambda t: [np.exp(small[t], out=small[~t]) for _ in range(2000)], 10**8),
    }
    result = dict.fromkeys(jobs, 0.0)
    with Workers(THREADS) as workers:
        for unit, (job, amount) in [*jobs.items()] * 3:
            start = time.perf_counter()
            workers.over_blocks(lambda rows, job=job: job(rows.start), THREADS, 1)
            result[unit] = max(result[unit], THREADS * amount / (time.perf_counter() - start))
    return result


@contextmanager
def watching(seconds: Counter, work: Counter) -> Iterator[None]:
    """Time each stage, and count the work that it cannot avoid."""
    now = [""]

    def timed(stage: str, function: Callable) -> Callable:
        def wrapper(*arguments: Any) -> Any:
            now[0], start = stage, time.perf_counter()
            result = function(*arguments)
            seconds[stage] += time.perf_counter() - start
            if stage == "affinities":
                work["edges"] = result.nnz
            return result

        return wrapper

    def solve_block(
        counts: Any, rows: slice, *rest: Any, original: Callable = rates.solve_block
    ) -> Any:
        n_products = 1 + 2 * rest[-1] + 2 * -(-rest[-1] // 3)
        work[now[0]] += 2 * n_products * (rows.stop - rows.start) * rest[-2].values.size
        return original(counts, rows, *rest)

    def push(block: np.ndarray, *rest: Any, original: Callable = neighbors._push) -> None:
        work["pairs"] += block.size
        original(block, *rest)

    with ExitStack() as patches:
        for stage, (module, name) in STAGES.items():
            patches.enter_context(
                mock.patch.object(module, name, timed(stage, getattr(module, name)))
            )
        for module in (fit, rates):
            patches.enter_context(mock.patch.object(module, "solve_block", solve_block))
        patches.enter_context(mock.patch.object(neighbors, "_push", push))
        yield


def memory_gib(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 2**20


def run(n_cells: int, depth: int, speeds: dict[str, float]) -> dict[str, Any]:
    counts, labels = simulations.atlas(n_cells, depth)
    adata, seconds, work = AnnData(counts), Counter(), Counter()
    ctypes.CDLL(None).malloc_trim(0)  # Else the run would reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, ticks = memory_gib("VmRSS"), [time.perf_counter()]
    # Python hears this timer exactly when it would hear Ctrl-C.
    signal.signal(signal.SIGALRM, lambda *_: ticks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    with watching(seconds, work):
        points = psne()(adata, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    total, entry = time.perf_counter() - ticks[0], adata.uns["psne"]
    summary = {
        "counts a cell": f"{depth:,}",
        "seconds": f"{total:.1f}",
        "input, GiB": f"{8 * counts.nnz / 2**30:.2f}",
        "peak beyond it, GiB": f"{memory_gib('VmHWM') - before:.2f}",
        "longest wait for Ctrl-C, s": f"{np.diff(ticks).max():.1f}",
        "label accuracy": f"{common.accuracy(points, labels):.3f}",
    }
    needs = {
        "read and check": (8 * counts.nnz, "byte"),
        "fit the rates": (work["fit the rates"], "flop"),
        "project": (work["project"], "flop"),
        "neighbours": (2 * (entry["params"]["n_factors"] + 2) * work["pairs"], "flop"),
        "affinities": (16 * 60 * n_cells, "exp"),
        "layout": (8 * work["edges"] * entry["n_iter"], "byte"),
    }
    stages = {
        stage: f"{seconds[stage]:.1f} ({amount / speeds[unit]:.2f}, by {unit})"
        for stage, (amount, unit) in needs.items()
    }
    print(n_cells, summary, f"{work['pairs'] / n_cells:,.0f} keys searched a cell", flush=True)
    return {"summary": summary, "stages": stages, "seconds": seconds | Counter(total=total)}


def main() -> None:
    psne()(AnnData(simulations.atlas(25_000)[0]), 0)
    speeds = machine_rates()
    runs = {n_cells: run(n_cells, depth, speeds) for n_cells, depth in SIZES.items()}
    summaries = pd.DataFrame({f"{n:,}": result["summary"] for n, result in runs.items()})
    common.write_table("scaling", summaries.T.rename_axis("cells"))
    stages = pd.DataFrame({f"{n:,} cells": runs[n]["stages"] for n in (100_000, 1_000_000)})
    limits = ", ".join(f"{rate / 1e9:.0f} G{unit}/s" for unit, rate in speeds.items())
    common.write_table("stages", stages.rename_axis(f"seconds (limit at {limits})"))

    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    pd.DataFrame({n: r["seconds"] for n, r in runs.items()}).T.plot(ax=ax, loglog=True, marker="o")
    ax.set(xlabel="cells", ylabel="seconds")
    common.write_image("scaling", figure)


if __name__ == "__main__":
    main()
