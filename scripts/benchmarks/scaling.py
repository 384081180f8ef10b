"""Time and memory as the job grows, and at start-up. Run: python -m scripts.benchmarks.scaling"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

import torchsne
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table, take_no_flags

ACTIONS = 4
SUCCESSORS = 3
WINDOW = 1000
REPEATS = 3


class Job(NamedTuple):
    game: str
    episodes: int
    sizes: dict[str, Any]


GROWING_JOBS = [
    {
        "`linear`: S=20, H=6, d=8, K=2,000": Job("linear", 2000, {}),
        "10 times S": Job("linear", 2000, {"states": 200}),
        "10 times H": Job("linear", 2000, {"horizon": 60}),
        "10 times d": Job("linear", 2000, {"dim": 80}),
        "10 times K": Job("linear", 20_000, {}),
    },
    {
        "sparse, one-hot: S=1,000, H=6, K=200": Job("ring", 200, {"states": 1000, "horizon": 6}),
        "10 times S: 10,000 states": Job("ring", 200, {"states": 10_000, "horizon": 6}),
    },
    {
        "`fishery` with the encoder: K=2,000": Job("fishery", 2000, {}),
        "10 times K, on `fishery`": Job("fishery", 20_000, {}),
    },
]
"""In each group, the ratios are to the first job."""


def ring(states: int, horizon: int) -> torchsne.TabularGame:
    """A random 4x4 game in which each case leads to three states."""
    rng = np.random.default_rng(0)
    cases = states * ACTIONS**2
    chances = rng.dirichlet(np.ones(SUCCESSORS), cases).ravel()
    sources = np.repeat(range(cases), SUCCESSORS)
    targets = rng.integers(states, size=len(sources))
    transitions = scipy.sparse.coo_array((chances, (sources, targets)), (cases, states))
    rewards = rng.uniform(-1, 1, (states, 2, ACTIONS, ACTIONS))
    initial = np.eye(1, states)[0]
    return torchsne.TabularGame(rewards, transitions, initial, horizon=horizon)


def trained(name: str, episodes: int, sizes: dict[str, Any]) -> tuple[float, float]:
    """The seconds of a run, and the megabytes that it adds to the peak."""
    torch.set_num_threads(1)
    warm = torchsne.games.fishery(horizon=2) if name == "fishery" else torchsne.games.linear()
    for game in (warm, ring(2, 2)):
        torchsne.train_online(game, 40, features=game.features, progress=False)
    before = peak_megabytes()
    build = ring if name == "ring" else getattr(torchsne.games, name)
    game = build(**sizes)
    took = seconds(lambda: torchsne.train_online(game, episodes, features=game.features, progress=False), 1)
    return took, peak_megabytes() - before


def growth_rows() -> Iterator[list[str]]:
    for jobs in GROWING_JOBS:
        times = []
        for title, job in jobs.items():
            took, memory = in_new_process(trained, *job)
            times.append(took)
            yield [title, duration(took), f"{took / times[0]:.1f}", f"{memory:.0f} MB"]


def episode_rows() -> Iterator[list[str]]:
    """Whether an episode grows dearer as a run goes on."""
    firsts = (0, 4000, 49_000)
    game = torchsne.games.linear()
    learner = torchsne.OnlineLearner(game, firsts[-1] + WINDOW + 1, features=game.features)
    times = np.diff([time.perf_counter() for _ in learner])
    for first in firsts:
        last = first + WINDOW
        yield [f"{first:,} to {last:,}", duration(np.median(times[first:last]))]


def python_seconds(arguments: list[str], cache: str) -> float:
    """The time of one new interpreter, which keeps its compiled kernels in the folder `cache`."""
    call = [sys.executable, *arguments]
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    with tempfile.TemporaryDirectory() as scratch:
        return seconds(
            lambda: subprocess.run(call, cwd=scratch, env=environment, check=True, capture_output=True), 1
        )


def start_up_rows() -> Iterator[list[str]]:
    """A run that compiles can be timed only once. The others give the least of several times."""
    chain = "torchsne online --game chain --episodes 1"
    taxation = "torchsne online --game taxation --episodes 1"
    commands = [
        ("torchsne --help", "", REPEATS),
        ("torchsne online --help", "", REPEATS),
        (chain, ", first ever, compiling", 1),
        (chain, ", later", REPEATS),
        (taxation, ", first with several followers", 1),
    ]
    with tempfile.TemporaryDirectory() as cache:
        importing = min(python_seconds(["-c", "import torch"], cache) for _ in range(REPEATS))
        yield ["`python -c 'import torch'`", duration(importing), "1.00"]
        for command, note, repeats in commands:
            took = min(python_seconds(["-m", *command.split()], cache) for _ in range(repeats))
            yield [f"`{command}`{note}", duration(took), f"{took / importing:.2f}"]


def main() -> None:
    take_no_flags(__doc__)
    table(["online run", "time", "ratio", "added peak memory"], growth_rows())
    table(["episodes of `linear`", "median time of one"], episode_rows())
    table(["command", "time", "times `import torch`"], start_up_rows())


if __name__ == "__main__":
    main()
