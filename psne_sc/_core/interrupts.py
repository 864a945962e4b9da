"""Ctrl-C at any size.

Python hears it only between its own steps, and one sort or copy of ten million samples takes
seconds. So the stages that grow with the samples run in a thread, and the main thread waits.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import ParamSpec, TypeVar

from .blas import serial_blas

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LISTENING_SECONDS = 0.05  # On Windows, a signal does not end a wait.
PATIENCE_SECONDS = 0.5  # A stage that has not stopped by then is left to do so by itself.
_is_unwanted: ContextVar[threading.Event | None] = ContextVar("is_unwanted", default=None)


def stop_if_interrupted() -> None:
    """End the stage that runs in this thread, if nobody waits for it any more."""
    if (is_unwanted := _is_unwanted.get()) and is_unwanted.is_set():
        raise KeyboardInterrupt


def interruptible(stage: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a stage. It must neither warn nor change its arguments, since it may be left behind."""

    @wraps(stage)
    def wait_for(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if threading.current_thread() is not threading.main_thread():  # No other hears signals.
            return stage(*args, **kwargs)
        outcome, is_unwanted = Future[Result](), threading.Event()

        def work() -> None:
            _is_unwanted.set(is_unwanted)
            try:
                with serial_blas.held():
                    result = stage(*args, **kwargs)
                outcome.set_result(result)
            except BaseException as error:
                outcome.set_exception(error)

        thread = threading.Thread(target=copy_context().run, args=(work,), daemon=True)
        try:
            thread.start()
            while not wait([outcome], _LISTENING_SECONDS).done:
                pass
        finally:
            is_unwanted.set()
            with suppress(RuntimeError):  # It may not have started.
                thread.join(PATIENCE_SECONDS)
        return outcome.result()

    return wait_for
