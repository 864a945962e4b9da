"""Threads that help where they can be had.

Python's own pool refuses all work once the main thread has ended. And no thread may start in a job
that is at its limit of processes, nor, in some releases of Python, after the main one.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any


def started(work: Callable[[], object]) -> threading.Thread | None:
    """Return a thread that does the work, or None if the host has none to give."""
    thread = threading.Thread(target=work, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def settle(outcome: Future[Any], task: Callable[[], Any]) -> None:
    """Call a task, and put its result or its error in `outcome`."""
    try:
        outcome.set_result(task())
    except BaseException as error:
        outcome.set_exception(error)


class HelperThreads:
    """At most `size` threads, started as they are needed."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._threads: list[threading.Thread] = []
        self._tasks: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, task: Callable[[], Any], n_threads: int) -> list[Future[Any]]:
        """Have `task` called by up to this many threads, which may be none."""
        with self._lock:
            n_threads = min(n_threads, self._size)
            while len(self._threads) < n_threads and (thread := started(self._serve)):
                self._threads.append(thread)
            outcomes = [Future[Any]() for _ in self._threads[:n_threads]]
            for outcome in outcomes:
                self._tasks.put((outcome, task))
        return outcomes

    def close(self, wait: bool = True) -> None:
        """End the threads once they have done what was submitted."""
        with self._lock:
            self._size = 0
            self._tasks.put(None)
        for thread in self._threads if wait else ():
            thread.join()

    def _serve(self) -> None:
        while (job := self._tasks.get()) is not None:
            settle(*job)
            del job  # An idle thread must not keep a task's arrays alive.
        self._tasks.put(None)  # For the next thread.
