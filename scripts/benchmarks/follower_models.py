"""Whether `fit`'s standard errors cover as they should, and whether online regret flattens under each model.

python scripts/benchmarks/follower_models.py [--logs 200] [--episodes 4000] [--seeds 5] [--only coverage]
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import interval, table
from torchsne import Dataset, TabularGame, collect
from torchsne.followers import SUQR, Farsighted, Logit, Rational, fit

RATIONALITY = 3.0
WEIGHTS = SUQR(-4.0, 1.5, 1.0)
STATES = 5
HORIZON = 6
Z = 1.96


def random_game(seed: int, actions: tuple[int, ...] = (3, 3), **options: Any) -> TabularGame:
    rng = np.random.default_rng(seed)
    types = (len(options["types"]),) if "types" in options else ()
    rewards = rng.uniform(-1, 1, (STATES, len(actions), *types, *actions))
    transitions = rng.dirichlet(np.full(STATES, 0.3), (STATES, *actions))
    kind = torchsne.SecurityGame if "resources" in options else TabularGame
    return kind(rewards, transitions, np.full(STATES, 1 / STATES), horizon=HORIZON, **options)


def random_policy(game: TabularGame, seed: int) -> torchsne.Policy:
    """Another mixed commitment at each step and state."""
    rng = np.random.default_rng(seed)
    leader, *followers = (rng.dirichlet(np.ones(count), (HORIZON, STATES)) for count in game.num_actions)
    return torchsne.Policy.from_strategies(leader, *followers)


def logged(
    seed: int, *, given: bool = True, varied: bool = False, sees: Any = "commitment", **options: Any
) -> tuple[float, float, float]:
    """The truth, the estimate and its standard error in one log of 300 episodes."""
    game = random_game(seed, **options)
    policy = random_policy(game, seed) if varied else None
    log = collect(game, policy, episodes=300, follower_model=Logit(RATIONALITY), sees=sees, seed=seed)
    fitted = fit(game, log if given else Dataset(log.states, log.actions), sees=sees)
    return RATIONALITY, fitted.rationality, fitted.standard_error


def households(seed: int) -> tuple[float, float, float]:
    """Each episode's follower repeats its first choice, so a row is worth far less than it seems."""
    rewards = np.random.default_rng(seed).uniform(-1, 1, (1, 2, 3, 3))
    once = TabularGame(rewards, np.ones((1, 3, 3, 1)), [1.0], horizon=1)
    log = collect(once, episodes=300, follower_model=Logit(RATIONALITY), sees="action", seed=seed)
    repeated = Dataset(torch.zeros(300, HORIZON), log.actions.expand(-1, HORIZON, -1))
    fitted = fit(once, repeated, sees="action")
    return RATIONALITY, fitted.rationality, fitted.standard_error


def attacks(seed: int) -> tuple[float, float, float]:
    game = random_game(seed, (2, 5), resources=2)
    policy = torchsne.plan(game, follower_model=Logit(1.0))
    log = collect(game, policy, episodes=300, randomness=0.5, follower_model=WEIGHTS, seed=seed)
    fitted = fit(game, log, model="suqr")
    return WEIGHTS.coverage, fitted.model.coverage, fitted.standard_errors["coverage"]


LOGS: dict[str, Callable[[int], tuple[float, float, float]]] = {
    "the action is seen": lambda seed: logged(seed, sees="action"),
    "commitments logged": lambda seed: logged(seed, varied=True),
    "commitments estimated, uniform leader": lambda seed: logged(seed, given=False),
    "commitments estimated, another in each case": lambda seed: logged(seed, given=False, varied=True),
    "two types": lambda seed: logged(seed, sees="action", types=[0.7, 0.3]),
    "two followers": lambda seed: logged(seed, sees="action", actions=(2, 2, 2)),
    "choices repeat within episodes": households,
    "SUQR's weight on coverage": attacks,
}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Rational": ({}, {"follower_model": Rational()}),
    "Logit(3)": ({}, {"follower_model": Logit(RATIONALITY)}),
    "Logit(3), sees the action": ({}, {"follower_model": Logit(RATIONALITY), "sees": "action"}),
    "Rational, sees the action": ({}, {"sees": "action"}),
    "Rational, two types": ({"types": [0.7, 0.3]}, {}),
    "Farsighted(0.9)": ({}, {"follower_model": Farsighted(0.9)}),
    "SUQR": ({"actions": (2, 5), "resources": 2}, {"follower_model": WEIGHTS}),
}


def coverage_row(name: str, logs: int) -> list[str]:
    truth, estimate, error = np.transpose([LOGS[name](seed) for seed in range(logs)])
    scores = (estimate - truth) / error
    covered = np.mean(np.abs(scores) <= Z)
    return [name, f"{covered:.1%}", f"{np.nanmean(scores):+.2f}", f"{np.nanstd(scores):.2f}"]


def regret_row(name: str, episodes: int, seeds: int) -> list[str]:
    """A far-sighted follower's regret can be negative, so each episode's counts by its size."""
    shape, options = MODELS[name]
    runs = [
        torchsne.train_online(random_game(seed, **shape), episodes, seed=seed, progress=False, **options)
        for seed in range(seeds)
    ]
    quarters = [[float(part.abs().sum()) for part in run.regret.tensor_split(4)] for run in runs]
    return [name, *(interval(quarter, 1) for quarter in np.transpose(quarters))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--logs", type=int, default=200, help="how many games, with one log each")
    parser.add_argument("--episodes", type=int, default=4000, help="of each online run")
    parser.add_argument("--seeds", type=int, default=5, help="how many games for the online runs")
    parser.add_argument("--only", choices=["coverage", "regret"])
    arguments = parser.parse_args()
    if arguments.only != "regret":
        header = ["log", "95% intervals that cover", "mean error, in standard errors", "its spread"]
        table(header, (coverage_row(name, arguments.logs) for name in LOGS))
    if arguments.only != "coverage":
        header = ["followers", "regret in the first quarter", "second", "third", "fourth"]
        table(header, (regret_row(name, arguments.episodes, arguments.seeds) for name in MODELS))


if __name__ == "__main__":
    main()
