"""Stages in a thread of their own behave as plain calls do, and end after Ctrl-C."""

import signal
import subprocess
import sys
import threading
from contextvars import ContextVar
from pathlib import Path

import pytest

from psne_sc._core.runtime import interrupts
from psne_sc._core.runtime.interrupts import interruptible
from psne_sc._core.runtime.threads import Workers


def test_arguments_context_and_errors_pass_through():
    setting = ContextVar("setting")
    setting.set(3)
    assert interruptible(lambda a, b: a + b + setting.get())(1, b=2) == 6
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0)()


def test_a_stage_within_a_stage_stays_in_its_thread():
    inner = interruptible(threading.current_thread)
    outer, nested = interruptible(lambda: (threading.current_thread(), inner()))()
    assert outer is nested
    assert not outer.is_alive()


@pytest.mark.usefixtures("hears_ctrl_c")
@pytest.mark.parametrize(
    "next_step",
    [lambda workers: workers.run([int, int]), lambda workers: workers.quiet().progress("", 0, 1)],
    ids=["tasks", "progress"],
)
def test_a_stage_that_was_left_behind_ends_at_its_next_step(next_step, monkeypatch):
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 0)
    was_left, threads, finished = threading.Event(), [], []

    @interruptible
    def stage(workers):
        threads.append(threading.current_thread())
        signal.raise_signal(signal.SIGINT)
        was_left.wait()
        next_step(workers)
        finished.append(True)

    with Workers() as workers, pytest.raises(KeyboardInterrupt):
        stage(workers)
    was_left.set()
    threads[0].join()
    assert not finished
    assert interruptible(Workers().progress)("the next call", 0, 1) is None


@pytest.mark.usefixtures("hears_ctrl_c")
def test_ctrl_c_does_not_wait_for_a_helper(monkeypatch):
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 0)
    both_began, was_left, threads = threading.Barrier(2), threading.Event(), []

    def task():
        threads.append(threading.current_thread())
        if both_began.wait() == 0:
            signal.raise_signal(signal.SIGINT)
        was_left.wait()

    with pytest.raises(KeyboardInterrupt), Workers(2) as workers:
        interruptible(workers.run)([task, task])
    assert [thread.is_alive() for thread in threads] == [True, True]
    was_left.set()
    for thread in threads:
        thread.join()


def test_ctrl_c_at_any_moment_is_heard_and_does_no_lasting_harm():
    # In a process of its own, since Ctrl-C during the clean-up leaves idle threads behind.
    script = Path(__file__).with_name("press_ctrl_c_everywhere.py")
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) > 50
