"""Running a compiled solver over a batch of games, on as many threads as torch uses."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import torch
from jaxtyping import Bool

from torchsne import _interrupts
from torchsne._arrays import Array

Stop: TypeAlias = Bool[Array, "1"]
"""A flag that a kernel polls. Once it is set, the kernel's results are no longer wanted."""

NEVER: Stop = np.zeros(1, np.bool_)
"""The flag for work that is too short to stop. Nobody sets it."""

_WORK_PER_TASK = 2**18
"""In payoff cells of the matrix solver: several milliseconds, which repays a thread's start."""


def is_one_task(games: int, work_per_game: int) -> bool:
    """Whether the batch is too small to be worth a thread."""
    return games * work_per_game <= _WORK_PER_TASK


def over_games(solve: Callable[[slice, Stop], None], games: int, work_per_game: int) -> None:
    """Call `solve` on slices that cover the batch. It must release the GIL, and write its own results."""
    stop = np.zeros(1, np.bool_)
    if is_one_task(games, work_per_game):
        solve(slice(0, games), stop)
        return
    threads = torch.get_num_threads()
    rounds = math.ceil(games * work_per_game / (_WORK_PER_TASK * threads))
    tasks = min(games, rounds * threads)  # Equal parts, and as many for each thread.
    parts = [slice(games * k // tasks, games * (k + 1) // tasks) for k in range(tasks)]
    # Even a single thread is a worker, which leaves this one free to hear Ctrl-C.
    with _interrupts.kept(), ThreadPoolExecutor(threads) as pool:
        try:
            jobs = [pool.submit(solve, part, stop) for part in parts]
            for job in jobs:
                _interrupts.raise_if_dropped()
                job.result()
        finally:
            stop[0] = True
            pool.shutdown(cancel_futures=True)


def over_long_games(solve: Callable[[int, Stop], None], games: int) -> None:
    """Call `solve` on each game, as a task of its own. It must itself stay open to Ctrl-C."""
    if games == 1 or torch.get_num_threads() == 1:
        for g in range(games):
            solve(g, NEVER)
    elif games:
        over_games(lambda part, stop: solve(part.start, stop), games, _WORK_PER_TASK)
