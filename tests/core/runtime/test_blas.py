"""Whatever Ctrl-C leaves behind, BLAS gets its threads back."""

import threading
from contextlib import contextmanager

import pytest

from psne_sc._core.runtime import blas, helper_threads, threads
from psne_sc._core.runtime.threads import Workers


class Library:
    """Like OpenBLAS under threadpoolctl, it takes its limit off only for the thread that set it."""

    def __init__(self):
        self.num_threads, self.lib_controllers = 2, [self]

    @contextmanager
    def limit(self, limits):
        setter, before = threading.current_thread(), self.num_threads
        self.num_threads = limits
        yield
        if threading.current_thread() is setter:
            self.num_threads = before


@pytest.fixture
def library(monkeypatch):
    library = Library()
    monkeypatch.setattr(blas, "_blas", lambda: library)
    monkeypatch.setattr(threads, "serial_blas", blas._SerialBlas())
    return library


def test_a_helper_that_was_left_behind_holds_the_limit_until_it_ends(library):
    began, was_left, helpers = threading.Event(), threading.Event(), []

    def task():
        helpers.append(threading.current_thread())
        began.set()
        was_left.wait()

    def interrupted_call():
        with Workers(2) as workers, workers.meanwhile(task):
            began.wait()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted_call()
    meanwhile = library.num_threads
    was_left.set()
    helpers[0].join()
    assert (meanwhile, library.num_threads) == (1, 2)


def test_a_thread_whose_start_was_interrupted_leaves_the_next_call_alone(library, monkeypatch):
    has_job, may_run, strays = threading.Event(), threading.Event(), []
    run = helper_threads.Job.run

    def starts(thread):
        if strays:  # This one waits, so that the stray thread gets the job.
            serve = thread.run
            thread.run = lambda: has_job.wait() and serve()
        thread.start()
        if not strays:
            strays.append(thread)
            raise KeyboardInterrupt
        return True

    def late(job):
        if threading.current_thread() in strays:
            has_job.set()
            may_run.wait()
        run(job)

    monkeypatch.setattr(helper_threads, "starts", starts)
    monkeypatch.setattr(helper_threads.Job, "run", late)
    with pytest.raises(KeyboardInterrupt), Workers():
        pass
    with Workers():
        may_run.set()
        strays[0].join()
        assert library.num_threads == 1
    assert library.num_threads == 2
