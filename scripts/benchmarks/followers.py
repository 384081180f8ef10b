"""Several followers: the solver beside SCIP alone. Run: python -m scripts.benchmarks.followers"""

import time
from typing import NamedTuple

import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import arrays_of, duration, seconds, table, take_no_flags
from torchsne._equilibrium import scip
from torchsne._equilibrium.deadline import Deadline
from torchsne._equilibrium.stages import layout_of

LIMIT = 10.0
PROVEN = 1e-5
AGREEMENT = 1e-4
SMALL = {2: 40, 3: 40, 4: 30, 5: 12}
"""For each number of actions, how many games are timed."""
LARGE = [(2, 32, 32), (2, 100, 100), (27, 27, 27), (3, 19, 19, 19), (2, 10, 10, 10, 10)]


class Outcome(NamedTuple):
    took: float
    value: float
    bound: float


def ours(game: np.ndarray, ties: str = "optimistic") -> Outcome:
    began = time.perf_counter()
    answer = torchsne.solve(*game, time_limit=LIMIT, ties=ties)
    return Outcome(time.perf_counter() - began, float(answer.value), float(answer.bound))


def scip_alone(game: np.ndarray) -> Outcome:
    layout = layout_of(game.shape[1:])
    flat = game.reshape(len(game), -1, layout.profiles)
    began = time.perf_counter()
    strategies, bound = scip.solve(flat[0], flat[1:], layout, Deadline(LIMIT))
    value = -np.inf if strategies is None else (layout.joint(strategies) * flat[0]).sum()
    return Outcome(time.perf_counter() - began, value, bound)


def median_time(outcomes: list[Outcome]) -> float:
    return float(np.median([outcome.took for outcome in outcomes]))


def summary(outcomes: list[Outcome], gap: float = PROVEN) -> str:
    """The median time, and the share of games whose value is within `gap` of its bound."""
    proven = np.mean([outcome.bound - outcome.value < gap for outcome in outcomes])
    return f"{duration(median_time(outcomes))}, {proven:.0%}"


def small_row(size: int, count: int) -> list[str]:
    games = np.random.default_rng(size).random((count, 3, size, size, size))
    hopeful = [ours(game) for game in games]
    theirs = [scip_alone(game) for game in games]
    wary = [ours(game, "pessimistic") for game in games]
    for one, other in zip(hopeful, theirs):
        assert other.value <= one.bound + AGREEMENT
        assert one.value <= other.bound + AGREEMENT
    ratio = median_time(theirs) / median_time(hopeful)
    name = f"{size}x{size}x{size}"
    return [name, str(count), summary(hopeful), summary(theirs), f"{ratio:.0f}", summary(wary, 10 * PROVEN)]


def large_row(shape: tuple[int, ...]) -> list[str]:
    """A hard game: the leader is paid minus the followers' sum."""
    game = np.random.default_rng(0).normal(size=(len(shape), *shape))
    game[0] = -game[1:].sum(0)
    outcome = ours(game)
    figures = [f"{figure:.2f}" for figure in (outcome.value, outcome.bound, game[0].max())]
    return ["x".join(map(str, shape)), duration(outcome.took), *figures]


def training_row(ties: str) -> list[str]:
    """`taxation` beside a game in which its first follower chooses for both."""
    two = torchsne.games.taxation()
    arrays = arrays_of(two)
    states = two.num_states
    leads = two.num_actions[0]
    rewards = arrays["rewards"][:, :2].reshape(states, 2, leads, -1)
    transitions = arrays["transitions"][0].reshape(states, leads, -1, states)
    one = torchsne.TabularGame(rewards, transitions, two.initial, horizon=two.horizon)
    several = seconds(lambda: torchsne.train_online(two, 2000, ties=ties, progress=False))
    single = seconds(lambda: torchsne.train_online(one, 2000, ties=ties, progress=False))
    return [ties, duration(several), duration(single), f"{several / single:.1f}"]


def main() -> None:
    take_no_flags(__doc__)
    torch.set_num_threads(1)
    warm_up = np.random.default_rng(0).random((3, 20, 3, 3, 3))
    torchsne.solve(*warm_up, ties="pessimistic")
    header = ["game", "games", "torchsne: median, proven", "SCIP alone", "times faster", "pessimistic ties"]
    table(header, (small_row(size, count) for size, count in SMALL.items()))
    table(["hard game", "time", "value", "bound", "largest payoff"], map(large_row, LARGE))
    header = ["2,000 episodes, ties", "`taxation`", "one follower, same size", "ratio"]
    table(header, map(training_row, ("optimistic", "pessimistic")))


if __name__ == "__main__":
    main()
