"""Serial kernels over fixed blocks, on a thread pool that lives for one call.

Numba's own threading layers are either not fork-safe or not thread-safe. One BLAS thread in each
block, and blocks whose size depends on the thread count only where no row's result depends on its
block, give the same bytes for any `n_jobs`.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from typing import Any, TypeVar

from .blas import serial_blas
from .helper_threads import HelperThreads, Job
from .interrupts import stop_if_interrupted

Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]

_BLOCKS_PER_THREAD = 6  # So that the threads end at about the same time.


def blocks(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


class Workers:
    """The threads of one call. The caller works too, and heeds Ctrl-C after any task."""

    def __init__(self, n_jobs: int = 1, progress: Progress | None = None) -> None:
        self.n_jobs = n_jobs
        self._report = progress

    def __enter__(self) -> "Workers":
        self._cleanup = ExitStack()
        self._cleanup.enter_context(serial_blas.held())
        self._helpers = HelperThreads(self.n_jobs - 1)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            # After Ctrl-C, a helper may still be in a long task of a stage that was left behind.
            self._helpers.close(wait=error is not KeyboardInterrupt)

    def progress(self, stage: str, done: int, total: int) -> None:
        """Report how far a stage has come. An interrupted one ends here."""
        stop_if_interrupted()
        if self._report:
            self._report(stage, done, total)

    def quiet(self) -> "Workers":
        """Return the same threads, for a part of a stage whose caller reports the progress."""
        quiet = copy(self)
        quiet._report = None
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
                    stop_if_interrupted()
                    results[index] = tasks[index]()
                    if reports and stage:
                        self.progress(stage, len(tasks) - len(waiting), len(tasks))
            finally:
                waiting.clear()  # After an error, the other threads stop too.

        n_helpers = min(self.n_jobs, len(tasks)) - 1
        helpers = self._hand_out(partial(work, False), n_helpers) if n_helpers > 0 else []
        try:
            work(True)
        finally:
            # One that has not begun is busy elsewhere, perhaps with the task that called this.
            helpers = [helper for helper in helpers if not helper.withdraw()]
            for helper in helpers:
                helper.wait()
        for helper in helpers:
            helper.result()
        return results

    def over_blocks(
        self, function: Callable[[slice], Result], length: int, size: int, stage: str | None = None
    ) -> list[Result]:
        """Call `function` on each of `blocks(length, size)`."""
        return self.run([partial(function, rows) for rows in blocks(length, size)], stage)

    def block_size(self, length: int, least: int, most: int) -> int:
        """Return a multiple of `least`, or `most`, that gives every thread several blocks.

        Only for work in which no result depends on the blocks.
        """
        wanted = length // (_BLOCKS_PER_THREAD * self.n_jobs) if self.n_jobs > 1 else most
        return min(max(wanted // least, 1) * least, most)

    @contextmanager
    def meanwhile(self, task: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
        """Let a helper begin a task that cannot be split. Yield a call for its result."""
        jobs = self._hand_out(task, 1)
        try:
            yield lambda: jobs[0].result() if jobs and not jobs[0].withdraw() else task()
        finally:
            for job in jobs:
                job.withdraw()

    def _hand_out(self, task: Callable[[], Result], n_helpers: int) -> list[Job[Result]]:
        def help_out() -> Result:
            # After Ctrl-C a helper can outlive its call, so it has a hold of its own.
            with serial_blas.held():
                return task()

        return self._helpers.submit(help_out, n_helpers)
