"""All that is said to the user: warnings, messages and the progress bar."""

import inspect
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from numba.core import event

from ._core.layout.descent import Layout
from ._core.options import LayoutOptions
from ._core.threads import Workers
from ._input.arguments import flag, thread_count

WARNING, INFO, HINT = 1, 2, 3  # scanpy's levels of verbosity.
QUIET_SECONDS = 2.0  # A shorter run shows no bar.


def _verbosity() -> int:
    scanpy = sys.modules.get("scanpy")
    return int(scanpy.settings.verbosity) if hasattr(scanpy, "settings") and scanpy else WARNING


def say(message: str, level: int = INFO) -> None:
    """Print a message if `scanpy.settings.verbosity` asks for it."""
    if _verbosity() >= level:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Warn of a problem with the data, at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("psne_sc.", "sklearn.utils")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def report_layout(layout: Layout, options: LayoutOptions) -> None:
    """Tell of dimensions that were switched off, and of a run that went wrong."""
    n_active = len(layout.active_dimensions)
    if options.group_lasso and not n_active:
        warn("`group_lasso` switched off every dimension, so the map is noise. Lower it.")
    elif options.group_lasso:
        say(f"    {n_active} of {options.n_components} dimensions are left active")
    elif (
        options.flavor == "paper"
        and layout.costs[-1] > layout.costs[layout.final_phase_start] + 0.01
    ):
        warn("The layout diverged: its cost rose. Lower `learning_rate`.")


@contextmanager
def running(what: str, n_jobs: int | None, progress: bool) -> Iterator[Workers]:
    """Start the threads of one public call, and report on it."""
    n_jobs, progress = thread_count(n_jobs), flag("progress", progress)
    say(f"computing {what}")
    _compile_notice.listen()
    bar = _Bar()
    shows_bar = progress and _verbosity() >= WARNING
    try:
        with Workers(n_jobs, bar.update if shows_bar else None) as workers:
            yield workers
    finally:
        bar.close()
    say(f"    finished ({time.monotonic() - bar.started:.1f} s)")


class _Bar:
    """One bar for all the stages of a call."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self._bar: Any = None
        self._stage = ""

    def update(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            if time.monotonic() - self.started < QUIET_SECONDS:
                return
            self._bar = _open_bar(stage, total)
        if stage != self._stage or done < self._bar.n:
            self._stage = stage
            self._bar.set_description_str(stage, refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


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
