"""Ctrl-C at any size.

Python hears it only between its own steps, and one sort or copy of ten million samples takes
seconds. So the stages that grow with the samples run in a thread, and the main thread waits.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from .blas import serial_blas
from .helper_threads import Job, starts

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PATIENCE_SECONDS = 0.5  # A stage that has not stopped by then is left to do so by itself.
_own_stage = threading.local()  # Not a context variable, which Dask would carry to other threads.
_is_off = ContextVar("is_off", default=False)


@contextmanager
def in_this_thread() -> Iterator[None]:
    """Run stages as plain calls, for counts that one and the same thread must read."""
    token = _is_off.set(True)
    try:
        yield
    finally:
        _is_off.reset(token)


def stop_if_interrupted() -> None:
    """End the stage that runs in this thread, if nobody waits for it any more."""
    if getattr(_own_stage, "is_unwanted", lambda: False)():
        raise KeyboardInterrupt


def interruptible(stage: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a stage. It must neither warn nor change its arguments, since it may be left behind."""

    @wraps(stage)
    def wait_for(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Only the main thread hears signals.
        if _is_off.get() or threading.current_thread() is not threading.main_thread():
            return stage(*args, **kwargs)
        is_unwanted = False

        def work() -> Result:
            _own_stage.is_unwanted = lambda: is_unwanted
            with serial_blas.held():
                return stage(*args, **kwargs)

        job = Job(partial(copy_context().run, work))
        thread = threading.Thread(target=job.run, daemon=True)
        try:
            return job.result() if starts(thread) else stage(*args, **kwargs)
        finally:
            is_unwanted = True
            if thread.is_alive():
                thread.join(PATIENCE_SECONDS)

    return wait_for
