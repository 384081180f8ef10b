"""The time, for compiled code."""

import numba

from torchsne._equilibrium.deadline import clock
from torchsne._jit import callback


def _read_clock() -> float:
    """A function, since Numba would pickle the clock itself into the cache."""
    return clock()


@callback
def now() -> float:
    """The time, less compilation. Calling into Python also lets the main thread hear Ctrl-C."""
    with numba.objmode(seconds="float64"):
        seconds = _read_clock()
    return seconds  # noqa: RET504
