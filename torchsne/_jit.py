"""How the package compiles its kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        try:
            return numba.njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # No cache folder is writable: compile in each process.
            return numba.njit(error_model="numpy", **options)(function)

    return decorate


kernel = _compiler(nogil=True)
"""A cached kernel that releases the GIL."""

inner = _compiler(_nrt=False)
"""A kernel that allocates nothing, so it can skip the reference counting of its array arguments."""

callback = _compiler()
"""A kernel that calls back into Python, and takes the GIL to do so."""
