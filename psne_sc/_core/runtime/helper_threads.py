"""Threads that help where they can be had.

Python's own pool refuses all work once the main thread has ended. And no thread may start in a job
that is at its limit of processes, nor, in some releases of Python, after the main one.
"""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")

_LISTENING_SECONDS = 0.05  # On Windows, a signal does not end a wait.


def starts(thread: threading.Thread) -> bool:
    """Start a thread, unless the host has none to give."""
    try:
        thread.start()
    except RuntimeError as error:
        # `start` waits on a `Condition` too. See `Job`.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        return False
    return True


class Job(Generic[Result]):
    """A task that one thread runs and others wait for.

    A `Future` would do, but its `Condition` is written in Python. Ctrl-C in the midst of that
    leaves its lock held for ever, or comes out as a RuntimeError.
    """

    def __init__(self, task: Callable[[], Result]) -> None:
        self._task = task
        self._error: BaseException | None = None
        self._is_done, self._running = False, threading.Lock()
        self._running.acquire()
        self._taken = threading.Lock()

    def withdraw(self) -> bool:
        """Call the job off, unless it has begun."""
        if is_waiting := self._taken.acquire(blocking=False):
            del self._task  # The queue must not keep its arrays alive.
        return is_waiting

    def run(self) -> None:
        if not self._taken.acquire(blocking=False):
            return
        try:
            self._result = self._task()
        except BaseException as error:
            self._error = error
        self._is_done = True
        self._running.release()

    def wait(self) -> None:
        while not self._is_done:
            self._running.acquire(timeout=_LISTENING_SECONDS)

    def result(self) -> Result:
        self.wait()
        if self._error is not None:
            raise self._error
        return self._result


class HelperThreads:
    """At most `size` threads, started as they are needed."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._threads: list[threading.Thread] = []
        self._tasks: SimpleQueue[Job[Any] | None] = SimpleQueue()

    def submit(self, task: Callable[[], Any], n_threads: int) -> list[Job[Any]]:
        """Have `task` called by up to this many threads, which may be none."""
        with self._lock:
            n_threads = min(n_threads, self._size)
            while len(self._threads) < n_threads:
                thread = threading.Thread(target=self._serve, daemon=True)
                if not starts(thread):
                    break
                self._threads.append(thread)
            jobs = [Job(task) for _ in self._threads[:n_threads]]
            for job in jobs:
                self._tasks.put(job)
        return jobs

    def close(self, wait: bool = True) -> None:
        """End the threads once they have done what was submitted."""
        with self._lock:
            self._size = 0
            self._tasks.put(None)
        for thread in self._threads if wait else ():
            thread.join()

    def _serve(self) -> None:
        while (job := self._tasks.get()) is not None:
            job.run()
            del job  # An idle thread must not keep a task's arrays alive.
        self._tasks.put(None)  # For the next thread.
