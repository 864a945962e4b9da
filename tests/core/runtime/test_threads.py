import threading

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from psne_sc._core.runtime import blas
from psne_sc._core.runtime.interrupts import interruptible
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


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_tasks_may_hand_out_tasks_of_their_own(n_jobs):
    with Workers(n_jobs) as workers:
        sums = workers.run([lambda: sum(workers.run([lambda: 1] * 7))] * 6)
    assert sums == [7] * 6


def test_a_task_runs_meanwhile_or_else_when_its_result_is_needed():
    beside, own = at_once(2, threading.get_ident)
    with Workers(2) as workers, workers.meanwhile(beside) as result:
        assert own() != result()
    with Workers(1) as workers, workers.meanwhile(threading.get_ident) as result:
        assert result() == threading.get_ident()
    with (
        pytest.raises(ZeroDivisionError),
        Workers(2) as two,
        two.meanwhile(lambda: 1 / 0) as result,
    ):
        result()


def test_more_threads_get_smaller_blocks():
    sizes = [Workers(n_jobs).block_size(10_000, 16, 992) for n_jobs in (1, 2, 64, 999)]
    assert sizes == [992, 832, 16, 16]


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_in_every_thread_until_the_last_call_ends():
    if not blas_threads():
        pytest.skip("threadpoolctl sees no BLAS, as with Apple's Accelerate")
    with threadpool_limits(2):
        before = blas_threads()
        with Workers(2) as workers:
            with Workers():
                pass
            assert workers.run(at_once(2, blas_threads)) == [{1}, {1}]
        assert blas_threads() == before


def test_work_is_done_where_no_blas_is_visible(monkeypatch):
    monkeypatch.setattr(blas, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    with Workers(2) as workers:
        assert interruptible(workers.run)(at_once(2, lambda: 7)) == [7, 7]


def test_the_caller_does_all_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    before = blas_threads()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with Workers(3) as workers:
        assert interruptible(workers.run)([threading.get_ident] * 4) == [threading.get_ident()] * 4
        assert blas_threads() <= {1}
    assert blas_threads() == before
