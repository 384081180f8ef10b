"""What the benchmarks share. Each prints Markdown tables, as they stand in docs/."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats

import torchsne
from torchsne._runs.workers import on_processes
from torchsne.games._transitions import expected


def take_no_flags(description: str | None) -> None:
    """Answer --help and refuse other flags, before minutes of work begin."""
    argparse.ArgumentParser(description=description).parse_args()


def chosen_tables(description: str | None, names: Collection[str]) -> list[str]:
    """The tables that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(names)}; all by default")
    chosen = parser.parse_args().tables
    for name in chosen:
        if name not in names:
            parser.error(f"No table is called {name!r}. Choose from {', '.join(names)}.")
    return chosen or list(names)


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The least of several timings, which leaves out compilation and other programs' noise."""
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        timings.append(time.perf_counter() - began)
    return min(timings)


def duration(value: float) -> str:
    """Seconds, written to three digits in the unit that suits them."""
    if value >= 1:
        unit = "s"
    elif value >= 1e-3:
        value /= 1e-3
        unit = "ms"
    else:
        value /= 1e-6
        unit = "µs"
    return f"{value:.3g} {unit}" if round(value) < 1000 else f"{value:.0f} {unit}"


def interval(values: Sequence[float], digits: int = 0) -> str:
    """The mean, with the half-width of its 95% t interval."""
    half = scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)
    return f"{np.mean(values):,.{digits}f} ± {half:,.{digits}f}"


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """The exponent of the power law that fits best."""
    return float(np.polyfit(np.log(x), np.log(np.maximum(y, 1e-12)), 1)[0])


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> dict[tuple[Any, ...], Any]:
    """The function's result for each tuple of arguments."""
    listed = list(cases)
    with on_processes(None) as pool:
        results = dict(pool(lambda case: function(*case), listed, False))
    for result in results.values():
        if isinstance(result, Exception):
            raise result
    return {case: results[k] for k, case in enumerate(listed)}


def arrays_of(game: torchsne.TabularGame) -> dict[str, np.ndarray]:
    """A game's first rewards `[S, players, ...]`, and its transitions `[H, S, cells, S]`."""
    units = np.eye(game.num_states)
    columns = [[expected(game._transitions, step, unit) for unit in units] for step in range(game.horizon)]
    rewards = game.rewards(0, range(game.num_states)).numpy()
    return {"rewards": rewards, "transitions": np.moveaxis(columns, 1, -1)}


def peak_megabytes() -> float:
    """This process's peak resident memory. It needs Linux."""
    status = Path("/proc/self/status").read_text()
    kilobytes = status.partition("VmHWM:")[2].split()[0]
    return int(kilobytes) / 1024


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call that has a peak memory of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
