"""Running a function on many items, in local processes or on Ray."""

import contextlib
import functools
import logging
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from torchsne._errors import InputError, import_extra

Results: TypeAlias = Iterator[tuple[int, Any]]
"""Each item's index, once, with the function's result or the exception that ended it."""

Workers: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any], bool], Results]
"""Takes a function, the items and whether to keep their order. Each item gets a copy of the function."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_CONNECT_SECONDS = 5.0
_RETRIES = 5
_TASKS_FOR_EACH_CPU = 4
"""A bounded window keeps the results that wait for their turn from filling the memory."""


class _Task(NamedTuple):
    place: int
    item: Any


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


def _until_one_dies(packed: bytes, waiting: list[_Task], processes: int) -> Results:
    """Take tasks off the end of `waiting`, until it is empty or a process dies."""
    import loky

    executor = loky.ProcessPoolExecutor(processes, env=_ONE_THREAD)
    running: dict[Future[Any], _Task] = {}
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                future = executor.submit(_call, packed, waiting[-1].item)  # If this fails, it still waits.
                running[future] = waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                result = future.result()
                yield running.pop(future).place, result
    except loky.BrokenProcessPool:  # One death ends all the processes. Run alone, only the culprit dies.
        for task in list(running.values()):
            if processes == 1:
                yield task.place, RuntimeError("Its process died, perhaps for lack of memory.")
            else:
                yield from _until_one_dies(packed, [task], 1)
    finally:
        executor.shutdown(kill_workers=bool(running))


@contextlib.contextmanager
def on_processes(workers: int | None) -> Iterator[Workers]:
    """One single-threaded process for each core, unless told otherwise. Results come as they finish."""
    import loky

    def run(function: Callable[[Any], Any], items: Sequence[Any], ordered: bool) -> Results:
        packed = _pack(function)
        most = 1 if ordered else workers or loky.cpu_count()
        waiting = [_Task(place, item) for place, item in enumerate(items)]
        waiting.reverse()
        while waiting:
            yield from _until_one_dies(packed, waiting, min(most, len(waiting)))

    yield run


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
    options: dict[str, Any] = {}
    if address is None:
        options["include_dashboard"] = False
    else:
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


def _as_ray_tasks(ray: Any, function: Callable[[Any], Any], items: Sequence[Any], ordered: bool) -> Results:
    task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_call)
    packed = ray.put(_pack(function))
    running: dict[Any, int] = {}
    sent = 0
    try:
        while sent < len(items) or running:
            window = _TASKS_FOR_EACH_CPU * max(1, ray.cluster_resources().get("CPU", 1))
            while sent < len(items) and len(running) < window:
                running[task.remote(packed, items[sent])] = sent
                sent += 1
            if ordered:
                done = next(iter(running))
            else:
                (done,), _ = ray.wait(list(running))
            try:
                result = ray.get(done)
            except ray.exceptions.RayError as error:
                result = RuntimeError(f"{type(error).__name__}: {error}")
            yield running.pop(done), result
    finally:
        if ray.is_initialized():
            for reference in running:
                ray.cancel(reference)


@contextlib.contextmanager
def on_ray(address: str | None) -> Iterator[Workers]:
    """Ray retries a task whose worker or node is lost."""
    ray = import_extra("ray", "ray")
    with _connected(ray, address):
        yield functools.partial(_as_ray_tasks, ray)
