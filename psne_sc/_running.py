"""One public call while it runs: its threads, its progress bar and the notice of compiling."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.special
from numba.core import event

from ._core.runtime.interrupts import in_this_thread
from ._core.runtime.threads import Workers
from ._input.options.arguments import flag, thread_count
from ._report import WARNING, say, verbosity

QUIET_SECONDS = 2.0  # A shorter run shows no bar.
NOTEBOOK_STREAMS = ("ipykernel", "marimo", "pyodide_kernel")  # Not terminals, yet they redraw.


@contextmanager
def running(what: str, n_jobs: int | None, progress: bool) -> Iterator[Workers]:
    """Start the threads of one public call, and report on it."""
    n_jobs, progress = thread_count(n_jobs), flag("progress", progress)
    say(f"computing {what}")
    _compile_notice.listen()
    bar = _Bar()
    shows_bar = progress and verbosity() >= WARNING
    try:
        with (
            # The defaults, which the helper threads have too. Rates near 0 may well underflow.
            np.errstate(all="warn", under="ignore"),
            scipy.special.errstate(all="ignore"),
            in_this_thread() if _dask_has_one_thread() else nullcontext(),
            Workers(n_jobs, bar.update if shows_bar else None) as workers,
        ):
            yield workers
    finally:
        bar.close()
    say(f"    finished ({time.monotonic() - bar.started:.1f} s)")


def _dask_has_one_thread() -> bool:
    """Whether the user has asked for that. Dask would take another for each thread that calls."""
    if (dask := sys.modules.get("dask")) is None:
        return False
    names = "sync", "synchronous", "single-threaded", dask.get
    return dask.config.get("scheduler", None) in names or dask.config.get("num_workers", None) == 1


class _Bar:
    """One bar for all the stages of a call. A log, which cannot redraw it, gets a line a stage."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self._redraws = _can_redraw(sys.stderr)
        self._logged: set[str] = set()
        self._bar: Any = None
        self._stage = ""

    def update(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self.started < QUIET_SECONDS:
            return
        if self._redraws:
            self._draw(stage, done, total)
        elif stage not in self._logged:
            self._logged.add(stage)
            say(f"p-SNE: {stage}", WARNING)

    def _draw(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = _open_bar(stage, total)
        if stage != self._stage or done < self._bar.n:
            self._stage = stage
            self._bar.set_description_str(stage, refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _can_redraw(stream: Any) -> bool:
    in_notebook = type(stream).__module__.startswith(NOTEBOOK_STREAMS)
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


def _open_bar(stage: str, total: int) -> Any:
    # Without ipywidgets, tqdm.auto warns in a notebook, where the text bar works well.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]

    unwatched = type("Bar", (tqdm,), {"monitor_interval": 0})  # Leaves no thread behind.
    text = "p-SNE: {desc} {percentage:3.0f}%|{bar}| {elapsed}"
    return unwatched(desc=stage, total=total, leave=False, miniters=1, bar_format=text)


class _CompileNotice(event.Listener):
    """Explains the wait, once, when one of our kernels is not in numba's cache."""

    def __init__(self) -> None:
        self._listening = self._said = False

    def listen(self) -> None:
        if not self._listening:
            self._listening = True
            event.register("numba:compile", self)

    def on_start(self, compiling: event.Event) -> None:
        module = getattr(compiling.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("psne_sc.") and not self._said:
            self._said = True
            say("p-SNE: compiling kernels for this machine; later runs reuse them.", WARNING)

    def on_end(self, compiling: event.Event) -> None:
        pass


_compile_notice = _CompileNotice()
