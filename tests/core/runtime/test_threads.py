import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from psne_sc._core.runtime.threads import Workers


def at_once(n_threads, then):
    """Tasks that end only if each has a thread of its own."""
    meeting = threading.Barrier(n_threads, timeout=60)

    def task():
        meeting.wait()
        return then()

    return [task] * n_threads


def test_every_thread_works_and_only_the_caller_reports():
    reporters = []
    with Workers(3, lambda *_: reporters.append(threading.get_ident())) as workers:
        assert len(set(workers.run(at_once(3, threading.get_ident), "stage"))) == 3
    assert reporters == [threading.get_ident()]


def test_an_error_in_another_thread_reaches_the_caller():
    caller = threading.get_ident()
    with Workers(2) as workers, pytest.raises(ZeroDivisionError):
        workers.run(at_once(2, lambda: 1 / (threading.get_ident() == caller)))


def test_blas_stays_serial_until_the_last_call_ends():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before = counts()
        assert before, "threadpoolctl sees no BLAS"
        with Workers():
            with Workers():
                pass
            assert 1 in counts()
        assert counts() == before
