"""Run Dask tasks where `dask.compute` would run them, and report their progress."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import dask
from dask.base import get_scheduler, named_schedulers
from dask.callbacks import Callback

from ..._core.runtime.interrupts import stop_if_interrupted
from ..._core.runtime.threads import Workers

# Factors are sent inside tasks. Scattered data would be lost with a worker, and tasks are not.
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
_CONFIGURING = threading.Lock()  # Two calls at once would restore each other's setting.
_POLLING_SECONDS = 0.005


def active_client() -> Any:
    """Return the client that Dask would use: none, if another scheduler is configured."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)  # A client schedules by its `get` method.
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def compute(tasks: list[Any], workers: Workers, stage: str) -> list[Any]:
    """Return the results of delayed tasks, in order."""
    client = active_client()
    if client is None:
        return _compute_locally(tasks, workers, stage)
    with _CONFIGURING, dask.config.set(_LARGE_TASKS):
        futures = client.compute(tasks)
    try:
        with _worker_thread_freed():
            finished = sys.modules["distributed"].as_completed(futures, loop=client.loop)
            for done, _ in enumerate(_heeding_ctrl_c(finished), 1):
                workers.progress(stage, done, len(tasks))
            return client.gather(futures)
    finally:
        client.cancel(futures)


def run_pieces(
    function: Callable[[Any, Any, Workers], Any],
    shared: Any,
    pieces: Sequence[Callable[[], Any]],
    workers: Workers,
    stage: str,
) -> list[Any]:
    """As `CountSource.run`, on the client's workers. Only a few pieces are under way at a time."""
    client, waiting = active_client(), enumerate(pieces)
    finished = sys.modules["distributed"].as_completed(loop=client.loop)
    running: dict[Any, int] = {}
    results: dict[int, Any] = {}

    def submit(task: Callable[..., Any], *arguments: Any) -> Any:
        with _CONFIGURING, dask.config.set(_LARGE_TASKS):
            return client.submit(task, *arguments, pure=False)

    def start(n_pieces: int) -> None:
        for number, piece in islice(waiting, n_pieces):
            future = submit(_Held(partial(_run_piece, function, piece(), threads)), held)
            running[future] = number
            finished.add(future)

    threads = workers.n_jobs if len(pieces) == 1 else 1
    held = submit(_Held(partial(_unchanged, shared)))
    try:
        with _worker_thread_freed():
            start(2 * max(sum(client.nthreads().values()), 1))
            for future in _heeding_ctrl_c(finished):
                results[running[future]] = future.result()
                del running[future]
                workers.progress(stage, len(results), len(pieces))
                start(1)
        return [results[number] for number in range(len(pieces))]
    finally:
        client.cancel([held, *running])


def _heeding_ctrl_c(finished: Any) -> Iterator[Any]:
    """Iterate over an `as_completed`. Its own wait would not end while the cluster is stuck."""
    while not finished.is_empty():
        stop_if_interrupted()
        if finished.has_ready():
            yield next(finished)
        else:
            time.sleep(_POLLING_SECONDS)


class _Held:
    """A task whose arguments Dask neither searches nor prints."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self._task, self.__name__ = task, "psne"

    def __call__(self, *arguments: Any) -> Any:
        return self._task(*arguments)


def _unchanged(value: Any) -> Any:
    return value


def _run_piece(function: Callable[..., Any], piece: Any, most_threads: int, shared: Any) -> Any:
    threads = min(most_threads, sys.modules["distributed"].get_worker().state.nthreads)
    with Workers(threads) as workers:
        return function(shared, piece, workers)


def _compute_locally(tasks: list[Any], workers: Workers, stage: str) -> list[Any]:
    waiting = {task.key for task in tasks}

    def report(key: Any, *_: Any) -> None:
        waiting.discard(key)
        workers.progress(stage, len(tasks) - len(waiting), len(tasks))

    # Those that are passed take the place of the user's, such as a progress bar or a profiler.
    options: dict[str, Any] = {"callbacks": [*Callback.active, (None, None, None, report, None)]}
    if not threading.main_thread().is_alive():  # Dask's pools then take no more work.
        options["scheduler"] = "synchronous"
    elif get_scheduler(collections=tasks) in named_schedulers.values():  # An executor has its size.
        configured = dask.config.get("num_workers", None) or workers.n_jobs
        options["num_workers"] = min(workers.n_jobs, configured)
    return list(dask.compute(*tasks, **options))


@contextmanager
def _worker_thread_freed() -> Iterator[None]:
    """Inside a task, give up its thread while waiting: the tasks awaited may have no other."""
    distributed = sys.modules["distributed"]
    with ExitStack() as afterwards:
        # Outside a task, or in one that has given up its thread already, there is none to free.
        with suppress(ValueError, AttributeError, KeyError):
            distributed.secede()
            afterwards.callback(distributed.rejoin)
        yield
