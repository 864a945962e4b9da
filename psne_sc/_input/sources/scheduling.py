"""Run Dask tasks where `dask.compute` would run them, and report their progress."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.base import get_scheduler, named_schedulers

from ..._core.threads import Workers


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
    futures = client.compute(tasks)
    try:
        with _worker_thread_freed():
            finished = sys.modules["distributed"].as_completed(futures, loop=client.loop)
            for done, _ in enumerate(finished, 1):
                workers.progress(stage, done, len(tasks))
            return client.gather(futures)
    finally:
        client.cancel(futures)


def _compute_locally(tasks: list[Any], workers: Workers, stage: str) -> list[Any]:
    waiting = {task.key for task in tasks}

    def report(key: Any, *_: Any) -> None:
        waiting.discard(key)
        workers.progress(stage, len(tasks) - len(waiting), len(tasks))

    options: dict[str, Any] = {"callbacks": [(None, None, None, report, None)]}
    if get_scheduler(collections=tasks) in named_schedulers.values():  # An executor has its size.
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
