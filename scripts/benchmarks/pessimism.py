"""How often each offline bound holds, and how far under the truth it lies.

Run: python -m scripts.benchmarks.pessimism
"""

import itertools

import numpy as np

import torchsne
from scripts.benchmarks.common import in_parallel, table, take_no_flags
from scripts.benchmarks.hard_logs import FAMILIES, game_and_log

GAMES = "chain", "riverswim", "linear", "patrol", "taxation", "market_entry"
SIZES = 30, 300, 3000
RANDOMNESS = 0.0, 0.3, 1.0
SEEDS = range(100, 105)
POOLINGS = None, True, False
LOGS_BY_HORIZON = {10: 40, 100: 10, 1000: 2}
HARD_SIZES = 30, 300
ROUNDING = 1e-9


def hard_gaps(family: str, horizon: int) -> list[float]:
    """The true value less the pessimistic one, for each step."""
    gaps = []
    for episodes, seed in itertools.product(HARD_SIZES, range(LOGS_BY_HORIZON[horizon])):
        game, data = game_and_log(family, horizon, episodes, 100 + seed)
        for stationary in POOLINGS:
            run = torchsne.train_offline(game, data, stationary=stationary)
            gaps.append((run.summary["policy_value"] - run.pessimistic_value) / horizon)
    return gaps


def built_in_gaps(name: str, episodes: int) -> list[list[float]]:
    """The true value less each bound, and the optimum less it, as shares of H times the rewards' range."""
    game = getattr(torchsne.games, name)()
    best = torchsne.plan(game)
    scale = np.ptp(game._table.leader) * game.horizon
    found = []
    for randomness, seed in itertools.product(RANDOMNESS, SEEDS):
        data = torchsne.collect(game, best, episodes=episodes, randomness=randomness, seed=seed)
        usual = torchsne.train_offline(game, data, features=game.features, confidence=0.95).summary
        span = torchsne.train_offline(game, data, features=game.features, bonus="span").summary
        gaps = [
            usual["policy_value"] - usual["pessimistic_value"],
            span["policy_value"] - span["pessimistic_value"],
            usual["policy_value"] - usual["lower_bound"],
            usual["optimal_value"] - usual["policy_value"],
        ]
        found.append([gap / scale for gap in gaps])
    return found


def held(gaps: np.ndarray) -> str:
    return f"{(gaps > -ROUNDING).sum()} of {len(gaps)}, {gaps.mean():.1%}"


def main() -> None:
    take_no_flags(__doc__)
    hard = in_parallel(hard_gaps, itertools.product(FAMILIES, LOGS_BY_HORIZON))
    table(
        ["family: held, mean gap", *(f"H = {horizon:,}" for horizon in LOGS_BY_HORIZON)],
        (
            [
                family.replace("_", " "),
                *(held(np.array(hard[family, horizon])) for horizon in LOGS_BY_HORIZON),
            ]
            for family in FAMILIES
        ),
    )
    results = in_parallel(built_in_gaps, itertools.product(GAMES, SIZES))
    rows = []
    for episodes in SIZES:
        *bounds, lost = np.concatenate([results[name, episodes] for name in GAMES]).T
        rows.append([f"{episodes:,}", *map(held, bounds), f"{lost.mean():.2%}"])
    table(
        ["logged episodes", "default: held, mean gap", "`span`", "`confidence=0.95`", "policy's loss"], rows
    )


if __name__ == "__main__":
    main()
