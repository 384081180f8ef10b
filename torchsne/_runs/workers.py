"""Running a function on many items, in local processes or on Ray."""

import contextlib
import logging
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeAlias

import cloudpickle

from torchsne._errors import InputError, import_extra

Pool: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any], bool], Iterator[tuple[int, Any]]]
"""Takes a function, the items and whether to keep their order. Yields each index once, with the function's
result or the exception that ended it. Every item gets its own copy of the function."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_CONNECT_SECONDS, _RETRIES, _AHEAD = 5.0, 5, 4


def _call(packed: bytes, item: Any) -> Any:
    """A failure comes back as a value that is sure to survive the trip."""
    try:
        return cloudpickle.loads(packed)(item)
    except InputError as error:
        return InputError(str(error))
    except (Exception, SystemExit) as error:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _pack(function: Callable[[Any], Any]) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:  # Each object refuses in its own way.
        raise InputError(
            f"The game or its features cannot be sent to another process ({error}). Pass a function that "
            "builds it."
        ) from None


@contextlib.contextmanager
def on_processes(workers: int | None) -> Iterator[Pool]:
    """One single-threaded process for each core, unless told otherwise. Results come as they finish."""
    import loky

    def run(packed: bytes, waiting: list[tuple[int, Any]], size: int) -> Iterator[tuple[int, Any]]:
        executor = loky.ProcessPoolExecutor(size, env=_ONE_THREAD)
        running: dict[Future[Any], tuple[int, Any]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < size:
                    running[executor.submit(_call, packed, waiting[-1][1])] = waiting[-1]
                    waiting.pop()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future)[0], result
        except loky.BrokenProcessPool:  # A process died and took the pool down. Alone, only the culprit dies.
            for job in list(running.values()):
                if size == 1:
                    yield job[0], RuntimeError("Its process died, perhaps for lack of memory.")
                else:
                    yield from run(packed, [job], 1)
        finally:
            executor.shutdown(kill_workers=bool(running))

    def pool(
        function: Callable[[Any], Any], items: Sequence[Any], ordered: bool
    ) -> Iterator[tuple[int, Any]]:
        packed, waiting = _pack(function), list(enumerate(items))[::-1]
        while waiting:
            yield from run(packed, waiting, 1 if ordered else min(workers or loky.cpu_count(), len(waiting)))

    yield pool


def _check_reachable(address: str) -> None:
    """Ray itself would retry for minutes."""
    if address == "auto":
        return
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"No Ray cluster answers at {address!r} ({error}). Give its head as HOST:PORT, and check it "
            "with `ray status`."
        ) from None


@contextlib.contextmanager
def _connected(ray: Any, address: str | None) -> Iterator[None]:
    if ray.is_initialized():  # The caller's own session, which stays open.
        yield
        return
    options: dict[str, Any] = {"include_dashboard": False} if address is None else {}
    if address is not None:
        _check_reachable(address)
    ours = "RAY_USAGE_STATS_ENABLED" not in os.environ
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        try:
            ray.init(address or "local", logging_level=logging.ERROR, log_to_driver=False, **options)
        except ConnectionError as error:
            raise InputError(
                f"Ray could not connect to {address or 'a local instance'} ({error}). Check `ray status`."
            ) from None
        yield
    finally:
        ray.shutdown()
        if ours:
            del os.environ["RAY_USAGE_STATS_ENABLED"]


@contextlib.contextmanager
def on_ray(address: str | None) -> Iterator[Pool]:
    """Ray retries a task whose worker or node is lost."""
    ray = import_extra("ray", "ray")

    def pool(
        function: Callable[[Any], Any], items: Sequence[Any], ordered: bool
    ) -> Iterator[tuple[int, Any]]:
        task, packed = ray.remote(num_cpus=1, max_retries=_RETRIES)(_call), ray.put(_pack(function))
        running: dict[Any, int] = {}
        sent = 0
        try:
            while sent < len(items) or running:
                # A bounded window keeps the results that wait for their turn from filling the memory.
                while sent < len(items) and len(running) < _AHEAD * max(
                    1, ray.cluster_resources().get("CPU", 1)
                ):
                    running[task.remote(packed, items[sent])], sent = sent, sent + 1
                done = next(iter(running)) if ordered else ray.wait(list(running))[0][0]
                try:
                    result = ray.get(done)
                except ray.exceptions.RayError as error:
                    result = RuntimeError(f"{type(error).__name__}: {error}")
                yield running.pop(done), result
        finally:
            for reference in running if ray.is_initialized() else ():
                ray.cancel(reference)

    with _connected(ray, address):
        yield pool
