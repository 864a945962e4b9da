"""Interrupt a call at each moment when Python hears signals, and print how many there are."""

import gc
import itertools
import sys
import time

from threadpoolctl import threadpool_info

from psne_sc._core.runtime.interrupts import interruptible
from psne_sc._core.runtime.threads import Workers


def call():
    with Workers(2) as workers:
        return workers.run([int, int]) + interruptible(workers.run)([int, int])


def is_interrupted(moment):
    moments, presses = itertools.count(), []

    def listen(frame, event, function):
        is_heard = event == "call" or (event == "c_return" and function.__name__ != "__enter__")
        is_ignored = "weakref" in frame.f_code.co_filename  # Python drops a callback's errors.
        if is_heard and not is_ignored and next(moments) == moment:
            presses.append(moment)
            raise KeyboardInterrupt

    try:
        sys.setprofile(listen)
        call()
        sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    assert not presses, "Ctrl-C was lost."
    return False


pools = threadpool_info()
call()
gc.disable()  # Finalizers drop errors too.
print(next(moment for moment in itertools.count() if not is_interrupted(moment)))
gc.collect()
assert call() == [0] * 4
while threadpool_info() != pools:  # A stage that was left behind may still be ending.
    time.sleep(0.01)
