"""Learned features on nonlinear games. Run: python -m scripts.benchmarks.features

Each cell is the share of the gap from the myopic to the optimal leader that is left after 2,000 episodes,
which are random unless online. `--help` shows how to run a part of the table.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np

import torchsne
from scripts.benchmarks import stocks
from scripts.benchmarks.common import in_parallel, table
from scripts.benchmarks.lake import Lake
from scripts.benchmarks.latent import LatentGame, Reference

EPISODES = 2000
METHODS = "linear", "learned", "decision", "online"
TUNED_ON = {
    "fishery": stocks.Fishery(),
    "two humps": stocks.TwoHumps(),
    "three humps": stocks.ThreeHumps(),
    "terraces": stocks.Terraces(noise_dims=2),
    "seasons": stocks.Seasons(),
    "predators": stocks.Predators(noise_dims=3),
    "mixed humps": stocks.MixedHumps(noise_dims=3),
}
HELD_BACK = {
    "refuge": stocks.Refuge(noise_dims=2),
    "ripples": stocks.Ripples(noise_dims=4),
    "cliff": stocks.Cliff(noise_dims=1),
    "lake": Lake(),
    "reef": stocks.Reef(noise_dims=5),
    "mixed predators": stocks.MixedPredators(noise_dims=4),
}
GAMES: dict[str, LatentGame] = TUNED_ON | HELD_BACK


class Result(NamedTuple):
    left: float
    """In percent of the gap."""
    overstates: bool
    """Whether the pessimistic value is above the policy's true value."""


def trained(game: LatentGame, method: str, seed: int) -> tuple[torchsne.Policy, float]:
    """The policy, and its pessimistic value if it has one."""
    features = torchsne.nn.MLPEncoder(game.state_dim, game.num_actions, seed=seed)
    if method == "online":
        return torchsne.train_online(
            game, EPISODES, features=features, seed=seed, progress=False
        ).policy, -np.inf
    data = torchsne.collect(game, episodes=EPISODES, seed=seed)
    if method == "linear":
        low, high = data.states.flatten(0, 1).aminmax(dim=0)
        features = torchsne.nn.PolynomialFeatures(game.state_dim, game.num_actions, 1, low=low, high=high)
    loss = "decision" if method == "decision" else "transition"
    run = torchsne.train_offline(game, data, features=features, seed=seed, feature_loss=loss)
    return run.policy, run.pessimistic_value


def measure(name: str, method: str, seed: int) -> Result:
    reference = Reference(GAMES[name])
    policy, pessimistic_value = trained(GAMES[name], method, seed)
    loss = reference.loss(policy)
    return Result(100 * loss / reference.myopic_loss(), pessimistic_value > reference.value() - loss)


def cell(results: list[Result]) -> str:
    left = [result.left for result in results]
    return f"{np.mean(left):.1f} (worst {max(left):.1f})" if len(left) > 1 else f"{left[0]:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    seeds = range(options.seeds)
    results = in_parallel(measure, itertools.product(options.games, options.methods, seeds))

    rows = []
    for name in options.games:
        cells = [cell([results[name, method, seed] for seed in seeds]) for method in options.methods]
        rows.append([name, GAMES[name].state_dim, "yes" if name in TUNED_ON else "no", *cells])
    table(["% of the gap left", "dimensions", "tuned on", *options.methods], rows)
    print()
    for method in options.methods:
        runs = [result for (_, used, _), result in results.items() if used == method]
        if method != "online":
            count = sum(result.overstates for result in runs)
            print(f"{method}: the pessimistic value is above the truth in {count} of {len(runs)} runs.")


if __name__ == "__main__":
    main()
