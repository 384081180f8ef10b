"""A Ctrl-C that arrives in a finaliser or a callback, where Python would drop it, still stops the work."""

import gc
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core import event

import torchsne
from tests.interrupts import fail_in_a_finaliser
from torchsne import _interrupts, _jit
from torchsne._equilibrium import mixed
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.threads import over_games


def collect_garbage_under_ctrl_c():
    def press(phase, info):
        signal.default_int_handler(signal.SIGINT, None)

    gc.callbacks.append(press)
    try:
        gc.collect(0)
    finally:
        gc.callbacks.remove(press)


@pytest.mark.parametrize("press", [fail_in_a_finaliser, collect_garbage_under_ctrl_c])
def test_a_search_stops_at_its_next_look_at_the_time(press, monkeypatch):
    went_on = []

    def finish(game, solution, deadline, quick):
        press()
        went_on.append(deadline.passed())

    monkeypatch.setattr(mixed, "finish_optimistic", finish)
    game = np.random.default_rng(0).normal(size=(3, 2, 2, 2))
    with pytest.raises(KeyboardInterrupt):
        torchsne.solve(*game, ties="pessimistic")
    assert not went_on


def test_compiling_is_interrupted_and_the_kernel_works_afterwards():
    class Press(event.Listener):
        def on_start(self, _):
            fail_in_a_finaliser()

        def on_end(self, _):
            pass

    twice = _jit.kernel(eval("lambda number: 2 * number"))  # It has no file, and so no cache.
    with event.install_listener("numba:compile", Press()), pytest.raises(KeyboardInterrupt):
        twice(1)
    assert twice(2) == 4


def test_workers_are_told_to_stop(monkeypatch):
    stopped = []
    submit = ThreadPoolExecutor.submit

    def submit_and_press(*arguments):
        job = submit(*arguments)
        while not job.running():
            time.sleep(0.001)
        fail_in_a_finaliser()
        return job

    def until_stopped(part, stop):
        stopped.append(any(time.sleep(0.01) or stop[0] for _ in range(1000)))

    monkeypatch.setattr(ThreadPoolExecutor, "submit", submit_and_press)
    with pytest.raises(KeyboardInterrupt):
        over_games(until_stopped, games=1, work_per_game=2**30)
    assert stopped == [True]


def test_one_press_interrupts_once_and_only_the_main_thread():
    with pytest.raises(KeyboardInterrupt), _interrupts.kept(), ThreadPoolExecutor(1) as pool:
        fail_in_a_finaliser()
        elsewhere = pool.submit(Deadline().passed).exception()
    assert elsewhere is None
    assert not Deadline().passed()


def test_other_errors_reach_the_hook_that_was_there_and_it_is_put_back(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with _interrupts.kept(), _interrupts.kept():
        fail_in_a_finaliser(ValueError)
    assert [report.exc_type for report in reported] == [ValueError]
    assert sys.unraisablehook == reported.append
