"""Two tables that were given in each other's place."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torchsne._errors import InputError

Read = TypeVar("Read")


def _is_readable(read: Callable[[Any], object], source: Any) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            read(source)
    except (InputError, OSError):
        return False
    return True


def read_unless_swapped(read: Callable[[Any], Read], source: Any, log: Any, kind: str) -> Read:
    """`read(source)`. If that fails and the log would do in its place, the error says so."""
    try:
        return read(source)
    except InputError as error:
        if log is None or not _is_readable(read, log):
            raise
        raise InputError(
            f"Are --{kind} and --log swapped? The log reads as a table of {kind}, and the other does "
            f"not: {error}"
        ) from None
