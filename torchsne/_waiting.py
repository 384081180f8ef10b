"""Keeping the wait for the compiler short, and explained. This module imports nothing heavy."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_A_MOMENT = 2.0
_NOTICE = "torchsne: compiling for this machine. It takes some seconds, and later runs skip it."
_BRIEF_WORK = 1_500_000
"""Turns of a simple loop, which the interpreter does in under a second."""


class _Notice:
    """Says on a terminal that the process is compiling, once all of that has taken more than a moment."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._busy = False
        self._said = False

    def _say(self) -> None:
        self._said = True
        print(_NOTICE, file=sys.stderr)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        if self._busy or self._said or not (sys.stderr and sys.stderr.isatty()):
            yield
            return
        timer = threading.Timer(max(_A_MOMENT - self._spent, 0.0), self._say)
        began = time.perf_counter()
        self._busy = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self._busy = False
            self._spent += time.perf_counter() - began


class _Allowance:
    """Work that may be interpreted, so that a command with very little to solve need not compile."""

    def __init__(self) -> None:
        self.left = 0

    @contextlib.contextmanager
    def granted(self) -> Iterator[None]:
        self.left = _BRIEF_WORK
        try:
            yield
        finally:
            self.left = 0

    def covers(self, work: int) -> bool:
        covered = work <= self.left
        self.left = self.left - work if covered else 0
        return covered


notice = _Notice()
allowance = _Allowance()
