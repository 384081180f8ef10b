"""Keeping a Ctrl-C that Python would drop.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. In a finaliser, or in a callback
from C or the garbage collector, it can only print it and go on. Numba's compiler runs many of those.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator

_dropped = threading.Event()


def on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def raise_if_dropped() -> None:
    """Raise the Ctrl-C that `kept` has caught, if any. Long work calls this as it goes."""
    if _dropped.is_set() and on_main_thread():
        _dropped.clear()
        raise KeyboardInterrupt


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """Catch a Ctrl-C that is dropped within the block, and raise it at the block's end at the latest."""
    if not on_main_thread():
        yield
        return
    report = sys.unraisablehook

    def catch(unraisable: "sys.UnraisableHookArgs") -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            _dropped.set()
        else:
            report(unraisable)

    try:
        sys.unraisablehook = catch
        yield
    finally:
        sys.unraisablehook = report
        raise_if_dropped()
