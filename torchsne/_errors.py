"""The exceptions of the package, and the helpers that word their messages."""

import difflib
import importlib
import numbers
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A numerical routine could not give a checked answer. No result stands in for it."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or lists the known names."""
    names = list(known)
    folded = {other.casefold(): other for other in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Known: {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else ''}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the {extra!r} extra ({error}). In the torchsne checkout run: "
            f'pip install ".[{extra}]"'
        ) from error


def check_count(value: object, name: str, least: int = 1) -> int:
    """`value` as an int, if it is a whole number that is large enough."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    return int(value)
