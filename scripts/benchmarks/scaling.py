"""Time and memory as the job grows, and at start-up. Run: python -m scripts.benchmarks.scaling"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import scipy.sparse
import torch

import torchsne
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table


def ring(states: int, horizon: int) -> torchsne.TabularGame:
    """A random 4x4 game in which each case leads to three states."""
    rng, cases = np.random.default_rng(0), states * 16
    entries = (
        rng.dirichlet(np.ones(3), cases).ravel(),
        (np.repeat(range(cases), 3), rng.integers(states, size=3 * cases)),
    )
    transitions = scipy.sparse.coo_array(entries, (cases, states))
    return torchsne.TabularGame(
        rng.uniform(-1, 1, (states, 2, 4, 4)), transitions, np.eye(1, states)[0], horizon=horizon
    )


def trained(name: str, episodes: int, sizes: dict[str, Any]) -> tuple[float, float]:
    """The seconds of a run, and the megabytes that it adds to the peak."""
    torch.set_num_threads(1)
    warm = torchsne.games.fishery(horizon=2) if name == "fishery" else torchsne.games.linear()
    for game in (warm, ring(2, 2)):
        torchsne.train_online(game, 40, features=game.features, progress=False)
    before, game = (
        peak_megabytes(),
        ring(**sizes) if name == "ring" else getattr(torchsne.games, name)(**sizes),
    )
    took = seconds(lambda: torchsne.train_online(game, episodes, features=game.features, progress=False), 1)
    return took, peak_megabytes() - before


def command(*arguments: str, **environment: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        call = [sys.executable, *(() if arguments[0] == "-c" else ("-m", "torchsne")), *arguments]
        return seconds(
            lambda: subprocess.run(
                call, cwd=scratch, env={**os.environ, **environment}, check=True, capture_output=True
            ),
            1,
        )


if __name__ == "__main__":
    cases = {
        "`linear`: S=20, H=6, d=8, K=2,000": ("linear", 2000, {}),
        "10 times S": ("linear", 2000, {"states": 200}),
        "10 times H": ("linear", 2000, {"horizon": 60}),
        "10 times d": ("linear", 2000, {"dim": 80}),
        "10 times K": ("linear", 20_000, {}),
        "sparse, one-hot: S=1,000, H=6, K=200": ("ring", 200, {"states": 1000, "horizon": 6}),
        "10 times S: 10,000 states": ("ring", 200, {"states": 10_000, "horizon": 6}),
        "`fishery` with the encoder: K=2,000": ("fishery", 2000, {}),
        "10 times K, on `fishery`": ("fishery", 20_000, {}),
    }
    rows, base = [], 1.0
    for title, case in cases.items():
        took, memory = in_new_process(trained, *case)
        base = base if title.startswith("10 times") else took
        rows.append([title, duration(took), f"{took / base:.1f}", f"{memory:.0f} MB"])
    table(["online run", "time", "ratio", "added peak memory"], rows)

    game = torchsne.games.linear()
    ticks = np.diff(
        [time.perf_counter() for _ in torchsne.OnlineLearner(game, 50_001, features=game.features)]
    )
    table(
        ["episodes of `linear`", "median time of one"],
        ([f"{k:,} to {k + 1000:,}", duration(np.median(ticks[k : k + 1000]))] for k in (0, 4000, 49_000)),
    )

    with tempfile.TemporaryDirectory() as cache:
        starts = {
            "`python -c 'import torch'`": min(command("-c", "import torch") for _ in range(3)),
            "`torchsne --help`": command("--help"),
            "`torchsne online --help`": command("online", "--help"),
        }
        for name, note in (
            ("chain", "first ever, compiling"),
            ("chain", "later"),
            ("taxation", "first with several followers"),
        ):
            starts[f"`torchsne online --game {name} --episodes 1`, {note}"] = command(
                "online", "--game", name, "--episodes", "1", NUMBA_CACHE_DIR=cache
            )
    table(["command", "time"], ([name, duration(took)] for name, took in starts.items()))
