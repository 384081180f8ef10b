"""Several followers: the solver beside SCIP alone. Run: python -m scripts.benchmarks.followers"""

import time

import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import duration, seconds, table
from scripts.benchmarks.peers import arrays_of
from torchsne._equilibrium import scip
from torchsne._equilibrium.stages import layout_of

LIMIT, PROVEN = 10.0, 1e-5


def row(size: int, count: int) -> list[str]:
    games, ours, theirs, wary = np.random.default_rng(size).random((count, 3, size, size, size)), [], [], []
    for game in games:
        began, answer = time.perf_counter(), torchsne.solve(*game, time_limit=LIMIT)
        ours.append((time.perf_counter() - began, answer.bound - answer.value < PROVEN))
        flat, layout, began = game.reshape(3, size, -1), layout_of(game.shape[1:]), time.perf_counter()
        strategies, bound = scip.solve(flat[0], flat[1:], layout, LIMIT)
        value = -np.inf if strategies is None else (layout.joint(strategies) * flat[0]).sum()
        theirs.append((time.perf_counter() - began, bound - value < PROVEN))
        assert value - 1e-4 <= answer.bound and answer.value <= bound + 1e-4
        began, answer = time.perf_counter(), torchsne.solve(*game, time_limit=LIMIT, ties="pessimistic")
        wary.append((time.perf_counter() - began, answer.bound - answer.value < 10 * PROVEN))
    cells = [
        f"{duration(np.median(timings))}, {np.mean(proven):.0%}"
        for timings, proven in (np.array(x, float).T for x in (ours, theirs, wary))
    ]
    ratio = np.median([took for took, _ in theirs]) / np.median([took for took, _ in ours])
    return [f"{size}x{size}x{size}", str(count), *cells[:2], f"{ratio:.0f}", cells[2]]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torchsne.solve(*np.random.default_rng(0).random((3, 20, 3, 3, 3)), ties="pessimistic")
    header = ["game", "games", "torchsne: median, proven", "SCIP alone", "times faster", "pessimistic ties"]
    table(header, (row(*case) for case in ((2, 40), (3, 40), (4, 30), (5, 12))))

    two = torchsne.games.taxation()
    arrays = arrays_of(two)
    rewards, transitions = (
        arrays["rewards"][:, :2].reshape(5, 2, 3, 4),
        arrays["transitions"][0].reshape(5, 3, 4, 5),
    )
    one = torchsne.TabularGame(rewards, transitions, two.initial, horizon=two.horizon)
    rows = []
    for ties in ("optimistic", "pessimistic"):
        took = [
            seconds(lambda game=game, ties=ties: torchsne.train_online(game, 2000, ties=ties, progress=False))
            for game in (two, one)
        ]
        rows.append([ties, *map(duration, took), f"{took[0] / took[1]:.1f}"])
    table(["2,000 episodes, ties", "`taxation`", "one follower, same size", "ratio"], rows)
