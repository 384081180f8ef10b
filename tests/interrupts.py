"""Pressing Ctrl-C, once, from a test."""

import contextlib
import signal
import threading

import pytest


@contextlib.contextmanager
def ctrl_c_after(seconds):
    """Press it from another thread, and expect the block to be interrupted."""
    if not hasattr(signal, "pthread_kill"):
        pytest.skip("needs a signal that goes to one thread")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(seconds, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


def fail_in_a_finaliser(error=KeyboardInterrupt):
    """Raise where Python can't pass an exception on, as Ctrl-C does when it arrives there."""

    class Doomed:
        def __del__(self):
            raise error

    Doomed()
