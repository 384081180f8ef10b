"""The exceptions of the package, and the helpers that word their messages."""

import difflib
import functools
import importlib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A numerical routine could not give a checked answer. No result stands in for it."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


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


def check_number(value: Any, name: str, wanted: str, most: float = math.inf) -> float:
    """`value` as a float, if it is finite and from 0 to `most`. `wanted` says so in the error."""
    if hasattr(value, "item") and getattr(value, "shape", None) == ():
        value = value.item()
    is_number: bool = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= most and math.isfinite(value)):
        raise InputError(f"{name} is {value!r}. Use {wanted}.")
    return float(value)


def suggesting_keywords(function: Function) -> Function:
    """Make a misspelled keyword an InputError that offers the right one."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise InputError(f"There is no setting {name!r} here. {suggest(name, known)}")
        return function(*arguments, **keywords)

    return cast(Function, checked)
