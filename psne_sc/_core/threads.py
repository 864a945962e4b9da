"""Serial kernels over fixed blocks, on a thread pool that lives for one call.

Numba's own threading layers are either not fork-safe or not thread-safe. Blocks whose size never
depends on the thread count, and one BLAS thread in each, give the same bytes for any `n_jobs`.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]


def blocks(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _serial_in_this_thread() -> AbstractContextManager[object]:
    """For a BLAS whose limit is per thread, or is in the hands of the calling thread."""
    is_serial = all(library.num_threads == 1 for library in _blas().lib_controllers)
    return nullcontext() if is_serial else _blas().limit(limits=1)


class _SerialBlas:
    """Holds BLAS's process-wide thread count at one while any call runs.

    Only the thread that set the count may restore it, and the first call to come need not be the
    last to leave. So a thread of its own does both.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._keeper = ThreadPoolExecutor(1)
                self._is_set = self._keeper.submit(
                    lambda: self._limit.enter_context(_blas().limit(limits=1))
                )
            self._users += 1
        try:
            self._is_set.result()
            with _serial_in_this_thread():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._keeper.submit(self._limit.close)
                    self._keeper.shutdown()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.reset)


class Workers:
    """The threads of one call. The caller works too, so Ctrl-C is heard after any task."""

    def __init__(self, n_jobs: int = 1, progress: Progress | None = None) -> None:
        self.n_jobs = n_jobs
        self.progress: Progress = progress or (lambda stage, done, total: None)

    def __enter__(self) -> "Workers":
        self._cleanup = ExitStack()
        self._cleanup.enter_context(_serial_blas.held())
        self._pool = self._cleanup.enter_context(ThreadPoolExecutor(max(self.n_jobs - 1, 1)))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def quiet(self) -> "Workers":
        """Return the same threads, for a part of a stage whose caller reports the progress."""
        quiet = copy(self)
        quiet.progress = Workers().progress
        return quiet

    def run(self, tasks: Sequence[Callable[[], Result]], stage: str | None = None) -> list[Result]:
        """Call every task, and return their results in order."""
        if len(tasks) == 1:
            return [tasks[0]()]
        results: list[Any] = [None] * len(tasks)
        waiting = deque(range(len(tasks)))

        def work(reports: bool) -> None:
            try:
                while True:
                    try:
                        index = waiting.popleft()
                    except IndexError:
                        return
                    results[index] = tasks[index]()
                    if reports and stage:
                        self.progress(stage, len(tasks) - len(waiting), len(tasks))
            finally:
                waiting.clear()  # After an error, the other threads stop too.

        def help_out() -> None:
            with _serial_in_this_thread():
                work(False)

        helpers = [self._pool.submit(help_out) for _ in range(min(self.n_jobs, len(tasks)) - 1)]
        try:
            work(True)
        finally:
            if helpers:
                wait(helpers)
        for helper in helpers:
            helper.result()
        return results

    def over_blocks(
        self, function: Callable[[slice], Result], length: int, size: int, stage: str | None = None
    ) -> list[Result]:
        """Call `function` on each of `blocks(length, size)`."""
        return self.run([partial(function, rows) for rows in blocks(length, size)], stage)
