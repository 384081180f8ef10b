"""Online regret: the default beside posterior sampling that is told whether to pool, and each bonus.

Run: python -m scripts.benchmarks.learning [--table pooling|bonuses] [--seeds N]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.stats
import torch

import torchsne
from scripts.benchmarks.common import in_parallel, interval, table
from scripts.benchmarks.learning_games import deep_sea, linear_game, random_game
from torchsne import games
from torchsne._config import Training
from torchsne._learn.opponents import Opponents
from torchsne._play.evaluating import scorer
from torchsne._play.rollouts import table_player

POOLING_EPISODES = 1000
BONUS_EPISODES = 2000
RANDOM_SHARE = 0.1
SAMPLING = "posterior sampling"
BASELINES = SAMPLING, "ε-greedy", "myopic"
BONUSES = "bernstein", "span", "random"
BUILT_IN = "chain", "riverswim", "linear", "patrol", "taxation", "market_entry"
TUNED_ON = "chain", "riverswim", "linear", "patrol", "market_entry"
TOLD = {"equal": [True], "differ": [False], "drift": [True, False], "one odd": [True, False]}
"""How posterior sampling pools. Where neither way is right, the better one counts."""


class Case(NamedTuple):
    name: str
    steps: str
    build: Callable[[], torchsne.TabularGame]
    tuned: bool = False
    """Whether it was among the games on which the constants were chosen."""


def cases() -> list[Case]:
    listed = []
    for name in BUILT_IN:
        steps = "differ" if name == "linear" else "equal"
        listed.append(Case(f"`{name}`", steps, getattr(games, name), tuned=name in TUNED_ON))
    listed.append(Case("`chain`, 8 states", "equal", partial(games.chain, states=8, horizon=12)))
    for steps in ("equal", "differ"):
        build = partial(deep_sea, steps, 10, 0.05, seed=7)
        listed.append(Case("deep sea, depth 10", steps, build, tuned=steps == "differ"))
    shapes = [(5, (2, 2), 5, 1.0), (6, (3, 3), 8, 0.3), (12, (3, 2), 6, 0.1)]
    for seed, steps in enumerate(TOLD, start=1000):
        listed.append(
            Case("linear, 12 states, 6 features", steps, partial(linear_game, steps, 12, 6, 5, seed))
        )
        for states, actions, horizon, concentration in shapes:
            name = f"{states} states, {actions[0]}x{actions[1]}, H = {horizon}, Dirichlet({concentration:g})"
            build = partial(random_game, steps, states, actions, horizon, concentration, seed)
            listed.append(Case(name, steps, build))
    return listed


def baseline(game: torchsne.TabularGame, method: str, pooled: bool, episodes: int, seed: int) -> float:
    """Plans on a draw from a Dirichlet(1/S) posterior, or on its mean with random moves."""
    score = scorer(game)
    optimum = score(torchsne.plan(game).strategies.numpy())
    if method == "myopic":
        return episodes * (optimum - score(torchsne.plan(game, myopic=True).strategies.numpy()))
    play = table_player(game)
    tables = game._table
    followers, memory = Opponents(game, Training()).online(len(tables.leader))
    rng = np.random.default_rng(seed)
    generator = torch.Generator().manual_seed(seed)
    states = game.num_states
    counts = np.full((1 if pooled else game.horizon, states, tables.layout.cells, states), 1 / states)
    strategies = np.zeros((game.horizon, states, tables.layout.width))
    groups = np.arange(game.horizon) % len(counts)
    regret = 0.0
    for episode in range(episodes):
        if memory is not None:
            memory.begin(episode)
        weights = rng.standard_gamma(counts) + 1e-300 if method == SAMPLING else counts
        model = weights / weights.sum(3, keepdims=True)
        values = np.zeros(states)
        for step in reversed(range(game.horizon)):
            rewards, stages = tables.at(step)
            q = rewards + (model[groups[step]] @ values).reshape(rewards.shape)
            strategies[step], values, _ = followers.commit(q, stages)
            if method == "ε-greedy" and rng.random() < RANDOM_SHARE:
                # A random aim, so that the followers still best-respond.
                strategies[step] = followers.commit(rng.random(q.shape), stages).strategies
        regret += optimum - score(strategies)
        visited, cells = play(strategies, generator)
        np.add.at(counts, (groups, visited[:-1], cells, visited[1:]), 1)
    return regret


def regrets(
    build: Callable[[], torchsne.TabularGame], method: str, pooled: bool | None, episodes: int, seeds: int
) -> list[float]:
    game = build()
    if method in BASELINES:
        return [baseline(game, method, bool(pooled), episodes, seed) for seed in range(seeds)]
    options = {"features": game.features, "stationary": pooled, "bonus": method, "progress": False}
    runs = (torchsne.train_online(game, episodes, seed=seed, **options) for seed in range(seeds))
    return [run.summary["regret"] for run in runs]


def pooling_table(seeds: int) -> None:
    listed = cases()
    jobs = [(case.build, "bernstein", None) for case in listed]
    jobs += [(case.build, SAMPLING, pooled) for case in listed for pooled in TOLD[case.steps]]
    results = in_parallel(partial(regrets, episodes=POOLING_EPISODES, seeds=seeds), jobs)
    rows = []
    ratios = []
    for case in listed:
        ours = results[case.build, "bernstein", None]
        theirs = min((results[case.build, SAMPLING, pooled] for pooled in TOLD[case.steps]), key=np.mean)
        ratios.append(np.mean(ours) / np.mean(theirs))
        tuned = "yes" if case.tuned else "no"
        rows.append(
            [case.name, case.steps, tuned, interval(ours, 1), interval(theirs, 1), f"{ratios[-1]:.2f}"]
        )
    table(["game", "steps", "tuned on", "default", SAMPLING, "ratio"], rows)
    print(f"\nGeometric mean {scipy.stats.gmean(ratios):.2f}, worst {max(ratios):.2f}.")


def bonus_table(seeds: int) -> None:
    # The transitions of `linear` differ from step to step, so it cannot be pooled.
    settings = [(name, pooled) for name in BUILT_IN for pooled in (False, True)]
    settings.remove(("linear", True))
    methods = BONUSES + BASELINES
    jobs = [(getattr(games, name), method, pooled) for name, pooled in settings for method in methods]
    results = in_parallel(partial(regrets, episodes=BONUS_EPISODES, seeds=seeds), jobs)
    rows = []
    for name, pooled in settings:
        cells = [interval(results[getattr(games, name), method, pooled]) for method in methods]
        cells[-1] = cells[-1].removesuffix(" ± 0")  # The myopic leader draws nothing.
        rows.append([f"`{name}`, pooled" if pooled else f"`{name}`", *cells])
    table(["game", *methods], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=["pooling", "bonuses"], help="default: both")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    if arguments.table != "bonuses":
        pooling_table(arguments.seeds)
    if arguments.table != "pooling":
        bonus_table(arguments.seeds)
