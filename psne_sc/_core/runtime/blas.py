"""Hold BLAS to one thread, so that its sums do not depend on how many it has.

Apple's Accelerate is hidden from threadpoolctl, and keeps its threads.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from .helper_threads import HelperThreads, Job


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
    last to leave. So a thread of its own does both. Without one, each call sets it for itself.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._users: set[object] = set()
        self._limit, self._keeper = ExitStack(), HelperThreads(0)
        self._setting: list[Job[object]] | None = None  # None unless the limit has been asked for.

    @contextmanager
    def held(self) -> Iterator[None]:
        user = object()  # Unlike a count, a set stays right wherever Ctrl-C comes.
        try:
            with self._lock:
                self._users.add(user)
                if self._setting is None:
                    self._restore()  # Ctrl-C may have cut the last one short.
                    # A stray thread of the last keeper must not find this limit to close.
                    self._limit, self._keeper = ExitStack(), HelperThreads(1)
                    self._setting = self._keeper.submit(
                        lambda: self._limit.enter_context(_blas().limit(limits=1)), 1
                    )
            for job in self._setting:
                job.result()
            with _serial_in_this_thread():
                yield
        finally:
            with self._lock:
                self._users.discard(user)
                if not self._users:
                    self._restore()

    def _restore(self) -> None:
        self._setting = None
        self._keeper.submit(self._limit.close, 1)
        self._keeper.close()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
