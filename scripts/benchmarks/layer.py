"""The layer's speed on one thread, and its gradients against finite differences of a solution by SciPy.

python -m scripts.benchmarks.layer [speed] [gradients]
"""

import time

import numpy as np
import torch

from scripts.benchmarks.common import chosen_tables, duration, table
from tests.nn.reference_layer import errors, random_games
from torchsne.nn import StackelbergLayer

BACKENDS = ("cvxpylayers", "native")
GAMES = 100
WRONG = 1e-4


def seconds_a_game(backend: str, size: int, batch: int) -> float:
    """CPU time, forward plus backward, on uniform payoffs at smoothing 0.1."""
    layer = StackelbergLayer(0.1, backend)
    payoffs = np.random.default_rng(0).uniform(-1, 1, (2, batch, size, size))
    leader, follower = (torch.tensor(part, requires_grad=True) for part in payoffs)
    timings = []
    for _ in range(30 if backend == "native" else 3):
        began = time.process_time()
        layer(leader, follower).value.sum().backward()
        timings.append(time.process_time() - began)
    return min(timings) / batch


def speed() -> None:
    rows = []
    for size in (4, 10):
        for batch in (1, 64, 256, 1024):
            slow, fast = (seconds_a_game(backend, size, batch) for backend in BACKENDS)
            rows.append([f"{size}x{size}", batch, duration(slow), duration(fast), f"{slow / fast:.0f}"])
    table(["game", "batch", "cvxpylayers, a game", "native, a game", "ratio"], rows)


def gradient_row(shape: tuple[int, ...], smoothing: float) -> list[object]:
    payoffs = random_games(GAMES, shape, seed=1)
    layers = [StackelbergLayer(smoothing, backend) for backend in BACKENDS]
    near_zero = (layers[1](*payoffs).leader.amin(1) < 1e-6).sum()
    results = [f"{(row > WRONG).sum()} (worst {row.max():.0e})" for row in errors(layers, payoffs)]
    return ["x".join(map(str, shape)), smoothing, GAMES, int(near_zero), *results]


def gradients() -> None:
    header = ["game", "smoothing", "games", "with an entry under 1e-6", *(f"wrong, {b}" for b in BACKENDS)]
    shapes = [(4, 4), (10, 10), (4, 3, 2)]
    table(header, (gradient_row(shape, smoothing) for shape in shapes for smoothing in (0, 0.01, 0.1)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    tables = {"speed": speed, "gradients": gradients}
    for name in chosen_tables(__doc__, tables):
        tables[name]()
