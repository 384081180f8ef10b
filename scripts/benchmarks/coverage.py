"""Security games beside one LP for each target. Run: python -m scripts.benchmarks.coverage"""

import functools
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import linprog

from scripts.benchmarks.common import duration, table
from torchsne._equilibrium.coverage.quantal import solve_quantal_coverage
from torchsne._equilibrium.coverage.rational import solve_coverage

ONE = np.ones(1)
SIZE_HEADER = ["targets", "rational", "pessimistic ties", "margin", "logit", "logit over rational"]
PEER_HEADER = ["targets", "torchsne", "an LP for each target in HiGHS", "times faster"]
AGREEMENT_HEADER = ["payoffs", "games", "largest difference from the LPs"]
TYPES_HEADER = ["targets", "types", "rational", "its gap", "logit", "its gap"]


def by_lps(defender: np.ndarray, attacker: np.ndarray, resources: float, margin: float = 0.0) -> float:
    """The optimistic value of one game `[2, T]`, by one LP for each target that might be attacked."""
    targets = defender.shape[1]
    change = attacker[1] - attacker[0]
    everyone = np.arange(targets)
    best = -np.inf
    for t in range(targets):
        # Row s keeps target s under target t. Row t would be empty, so it holds the resources.
        others = np.delete(everyone, t)
        same = np.full(targets, t)
        weights = np.concatenate([change[others], np.full(targets - 1, -change[t]), np.ones(targets)])
        places = (np.concatenate([others, others, same]), np.concatenate([others, same[1:], everyone]))
        limits = np.where(everyone == t, resources, attacker[0, t] - attacker[0] - margin)
        loss = (everyone == t) * (defender[0] - defender[1])
        result = linprog(loss, scipy.sparse.coo_array((weights, places)), limits, bounds=(0, 1))
        if result.success:
            best = max(best, defender[0, t] - result.fun)
    return best


def usual_game(targets: int, types: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Rewards from 1 to 10 and penalties from -10 to -1, for both players."""
    sizes = np.random.default_rng(targets).uniform(1, 10, (2, 1, types, 2, targets))
    return sizes[0] * [[-1], [1]], sizes[1] * [[1], [-1]]


def processor_time(function: Callable[[], object], repeats: int = 5) -> float:
    timings = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        timings.append(time.process_time() - began)
    return min(timings)


def size_rows() -> Iterator[list[str]]:
    """With a resource for every ten targets."""
    for targets in (10, 1000, 10_000, 100_000, 1_000_000):
        defender, attacker = usual_game(targets)
        rational = functools.partial(solve_coverage, defender, attacker, ONE, targets / 10)
        logit = functools.partial(solve_quantal_coverage, defender, 0.5 * attacker, ONE, targets / 10)
        took = [
            processor_time(rational),
            processor_time(functools.partial(rational, pessimistic=True)),
            processor_time(functools.partial(rational, margin=0.01)),
            processor_time(logit, 2),
        ]
        yield [f"{targets:,}", *map(duration, took), f"{took[-1] / took[0]:.0f}"]


def peer_rows() -> Iterator[list[str]]:
    for targets in (20, 200):
        defender, attacker = usual_game(targets)
        ours = functools.partial(solve_coverage, defender, attacker, ONE, targets / 10)
        theirs = functools.partial(by_lps, defender[0, 0], attacker[0, 0], targets / 10)
        assert abs(ours().value[0] - theirs()) < 1e-6
        quick = processor_time(ours)
        slow = processor_time(theirs, 1)
        yield [str(targets), duration(quick), duration(slow), f"{slow / quick:,.0f}"]


def types_rows() -> Iterator[list[str]]:
    """The gap is the bound less the value, with payoffs from -10 to 10."""
    for targets, types in ((5, 2), (10, 3), (10, 8), (30, 3), (100, 3), (1000, 2)):
        defender, attacker = usual_game(targets, types)
        shares = np.full(types, 1 / types)
        row = [f"{targets:,}", str(types)]
        for solve, payoffs in ((solve_coverage, attacker), (solve_quantal_coverage, 0.5 * attacker)):
            solve(defender[..., :2].copy(), payoffs[..., :2].copy(), shares, 1.0)  # It compiles.
            began = time.process_time()
            solution = solve(defender, payoffs, shares, targets / 5)
            row += [duration(time.process_time() - began), f"{(solution.bound - solution.value)[0]:.2g}"]
        yield row


def agreement_rows(count: int = 1000) -> Iterator[list[str]]:
    """Games of every sign pattern, with 2 to 8 targets, any resources, and a margin in every third."""
    rng = np.random.default_rng(0)
    for kind in ("random", "tied"):
        worst = 0.0
        for g in range(count):
            shape = (2, 1, 1, 2, rng.integers(2, 9))
            defender, attacker = (
                rng.normal(size=shape) if kind == "random" else 1.0 * rng.integers(-2, 3, shape)
            )
            resources = rng.integers(0, 2 * shape[-1] + 2) / 2
            margin = 0.5 if g % 3 == 0 else 0.0
            ours = solve_coverage(defender, attacker, ONE, resources, margin=margin).value[0]
            theirs = by_lps(defender[0, 0], attacker[0, 0], resources, margin)
            worst = worst if ours == theirs else max(worst, abs(ours - theirs))
        yield [kind, f"{count:,}", f"{worst:.1e}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    table(SIZE_HEADER, size_rows())
    table(PEER_HEADER, peer_rows())
    table(TYPES_HEADER, types_rows())
    table(AGREEMENT_HEADER, agreement_rows())
