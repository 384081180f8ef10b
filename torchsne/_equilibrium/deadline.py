"""Time limits that leave out compile time, and that compiled code obeys as it obeys Ctrl-C."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
from numba.core import event

from torchsne import _interrupts
from torchsne._equilibrium.threads import NEVER, Stop

T = TypeVar("T")

POLL = 0.02
"""The seconds between two looks at a deadline, while another thread works."""


class _Clock(event.Listener):
    """A monotonic clock that stands still while Numba compiles a kernel or loads one, on any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listening = False
        self._compilers = 0
        self._halted_at = 0.0
        self._skipped = 0.0

    def on_start(self, _: event.Event) -> None:
        with self._lock:
            if self._compilers == 0:
                self._halted_at = time.monotonic()
            self._compilers += 1

    def on_end(self, _: event.Event) -> None:
        with self._lock:
            if self._compilers == 1:
                self._skipped += time.monotonic() - self._halted_at
            self._compilers = max(0, self._compilers - 1)  # One may have begun before we listened.

    def __call__(self) -> float:
        with self._lock:
            if not self._listening:  # Not on import, which changes nothing global.
                event.register("numba:compiler_lock", self)
                self._listening = True
            return (self._halted_at if self._compilers else time.monotonic()) - self._skipped


clock = _Clock()


class Deadline:
    """A time limit that starts now.

    Args:
        seconds: How long it lasts.
        cancelled: The flag that `over_games` gives to its tasks. Once it is set, `left` raises.
    """

    def __init__(self, seconds: float = math.inf, cancelled: Stop = NEVER) -> None:
        self._end = clock() + seconds
        self._cancelled = cancelled

    def left(self) -> float:
        """The seconds that remain, or 0."""
        _interrupts.raise_if_dropped()
        if self._cancelled[0]:
            raise CancelledError
        return max(0.0, self._end - clock())

    def passed(self) -> bool:
        return self.left() == 0

    def share(self, fraction: float) -> "Deadline":
        """The deadline for a phase that may take this share of what remains."""
        return Deadline(fraction * self.left(), self._cancelled)

    def renewed(self, seconds: float = math.inf) -> "Deadline":
        """A fresh limit, for work that must be done even if this one has passed."""
        return Deadline(seconds, self._cancelled)

    def run(self, work: Callable[[Stop], T]) -> T:
        """Call `work` on another thread, and set its flag at the deadline or on Ctrl-C.

        It must release the GIL, and return soon after the flag is set.
        """
        stop = np.array([self.passed()])
        with ThreadPoolExecutor(1) as pool:
            try:
                job = pool.submit(work, stop)
                while not (job.done() or self.passed()):
                    wait([job], POLL)
            finally:
                stop[0] = True
        return job.result()
