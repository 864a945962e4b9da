"""Hold BLAS to one thread, so that its sums do not depend on how many it has."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def serial_in_this_thread() -> AbstractContextManager[object]:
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
            with serial_in_this_thread():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._keeper.submit(self._limit.close)
                    self._keeper.shutdown()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)
