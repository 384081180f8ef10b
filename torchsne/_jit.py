"""How the package compiles its kernels, and how it keeps their cache fresh.

Numba builds into a kernel the kernels, constants and named tuples that it uses from other files, yet checks
only the kernel's own file before it loads a cached copy. So here a cached kernel is filed under a digest of
its module and of all the modules of the package that this one imports, directly or not.
"""

import contextlib
import functools
import hashlib
import importlib.util
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir as llvm
from numba.core import caching, lowering
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering
from numba.extending import register_jitable

from torchsne import _interrupts
from torchsne._waiting import allowance, notice

F = TypeVar("F", bound=Callable[..., Any])

# A kernel sees only its module's globals, so only unindented imports count. Matching them is much quicker
# than parsing the file.
_FROM_IMPORT = re.compile(r"^from +(\S+) +import +(\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^import +([\w.]+)", re.MULTILINE)
_WORK_OF_A_CALL = 500


class _Source(NamedTuple):
    digest: bytes
    imports: list[str]
    """The modules of the same package that it imports."""


def _path_of(module: str) -> Path | None:
    """The source file of a module whose top package is loaded. It imports nothing."""
    package, *parts = module.split(".")
    stem = Path(sys.modules[package].__path__[0], *parts)
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


@functools.cache
def _read(module: str) -> _Source:
    path = _path_of(module)
    if path is None:
        raise FileNotFoundError(module)
    text = path.read_text(encoding="utf-8")
    parent = module if path.name == "__init__.py" else module.rpartition(".")[0]
    package = module.partition(".")[0]

    imports = [name for name in _PLAIN_IMPORT.findall(text) if name.partition(".")[0] == package]
    for written, names in _FROM_IMPORT.findall(text):
        origin = importlib.util.resolve_name(written, parent)
        if origin.partition(".")[0] != package:
            continue
        if _path_of(origin) == _path_of(f"{origin}.__init__"):  # From a package, a name may be a module.
            inside = [f"{origin}.{name}" for name in re.findall(r"\w+", names)]
            imports.extend(name if _path_of(name) else origin for name in inside)
        else:
            imports.append(origin)
    return _Source(hashlib.sha256(text.encode()).digest(), imports)


@functools.cache
def _fingerprint(module: str) -> str:
    """A digest of the module and of everything in its package that it depends on."""
    reached = {module}
    waiting = [module]
    while waiting:
        fresh = set(_read(waiting.pop()).imports) - reached
        reached |= fresh
        waiting.extend(fresh)
    return hashlib.sha256(b"".join(_read(name).digest for name in sorted(reached))).hexdigest()[:16]


class _FreshCache(caching.FunctionCache):
    """Numba's cache of one function, with the fingerprint in the names of its files.

    A stale file is thus never opened. Even reading its index could fail, on a class that has since gone.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = self._impl.filename_base.rpartition("-")[0]  # less the line number and the Python version
        self._family = f"{name}-{sys.implementation.cache_tag}-"
        self._current = self._family + _fingerprint(function.__module__)
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._current, source_stamp=None)

    def holds_code(self) -> bool:
        return any(Path(self.cache_path).glob(f"{self._current}*.nbi"))

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the compiled code and delete that of other sources. A full disk only costs the cache."""
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
            for path in Path(self.cache_path).glob(f"{self._family}*.nb[ic]"):
                if not path.name.startswith(self._current):
                    path.unlink()


def _compiler(**options: Any) -> Callable[[F], F]:
    options["no_cfunc_wrapper"] = True  # No kernel is a C callback, so that would only cost compile time.

    def decorate(function: F) -> F:
        compiled: Any = numba.njit(error_model="numpy", **options)(function)
        compiled._compiler.compile = notice.compiling()(compiled._compiler.compile)
        compiled.compile = _interrupts.kept()(compiled.compile)  # It also loads from the cache.
        # With no writable folder, or no package source to take a digest of, each process compiles.
        with contextlib.suppress(RuntimeError, OSError, AttributeError, KeyError):
            compiled._cache = _FreshCache(function)
        return compiled

    return decorate


kernel = _compiler(nogil=True)
"""A cached kernel that releases the GIL."""

inner = _compiler(_nrt=False)
"""A kernel that allocates nothing, so it can skip the reference counting of its array arguments."""

callback = _compiler()
"""A kernel that calls back into Python, and takes the GIL to do so."""


def unless_brief(compiled: Any, work: int) -> Callable[..., Any]:
    """The kernel, or its Python source if it has never been compiled and the work is within the allowance.

    It is for kernels that only do arithmetic and square roots, whose results are then the same bits.
    """
    if not allowance.left or getattr(compiled, "overloads", True):
        return compiled
    cached = isinstance(compiled._cache, _FreshCache) and compiled._cache.holds_code()
    return compiled if cached or not allowance.covers(work) else as_python(compiled)


def light(function: F) -> F:
    """A `kernel` that passes over its arrays about once, and is interpreted while the work is brief.

    Numba asks `_compile_for_args` what to call only if it holds no code, so a compiled call pays nothing.
    """
    compiled: Any = kernel(function)
    compile_for = getattr(compiled, "_compile_for_args", None)
    if compile_for is None:  # NUMBA_DISABLE_JIT is set.
        return compiled

    def choose(*arguments: Any) -> Callable[..., Any]:
        chosen = unless_brief(compiled, _WORK_OF_A_CALL + _numbers_in(arguments))
        return compile_for(*arguments) if chosen is compiled else chosen

    compiled._compile_for_args = choose
    return compiled


def _numbers_in(argument: Any) -> int:
    if isinstance(argument, tuple):
        return sum(map(_numbers_in, argument))
    return getattr(argument, "size", 1)


def as_python(compiled: Any) -> Callable[..., Any]:
    """A kernel's source, which calls the sources of the kernels that it names."""
    source = compiled.py_func
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = as_python(names[name])
    return np.errstate(all="ignore")(types.FunctionType(source.__code__, names, argdefs=source.__defaults__))


class _LoopHints(llvm.MDValue):
    """LLVM's loop metadata: neither unroll nor interleave. By LLVM's rules its first operand is itself."""

    def __init__(self, module: llvm.Module) -> None:
        no_unrolling = module.add_metadata(["llvm.loop.unroll.disable"])
        no_interleaving = module.add_metadata(["llvm.loop.interleave.count", llvm.IntType(32)(1)])
        super().__init__(module, [self, no_unrolling, no_interleaving], name=str(len(module.metadata)))


class _ShortLoops(lowering.Lower):
    def post_lower(self) -> None:
        super().post_lower()
        hints = _LoopHints(self.module)
        for block in self.function.blocks:  # LLVM reads them on the branches that close a loop.
            if block.is_terminated and block.terminator.opname == "br":
                block.terminator.set_metadata("llvm.loop", hints)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LowerShortLoops(NativeLowering):
    _name = f"torchsne_short_loops_{id(_ShortLoops)}"  # Numba refuses a name twice, as after a reload.
    lowering_class = _ShortLoops


class _StepCompiler(CompilerBase):
    """Numba's own pipeline, with the hints on each loop."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LowerShortLoops if stage is NativeLowering else stage, text) for stage, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def step(function: F) -> F:
    """A step of a kernel: inlined where a kernel calls it, and plain Python anywhere else.

    It allocates nothing. Its loops are vectorised but not unrolled: in loops of ten or so turns, unrolled
    code spends longer on choosing a path than it saves.
    """
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}
    return register_jitable(pipeline_class=_StepCompiler, **options)(function)
