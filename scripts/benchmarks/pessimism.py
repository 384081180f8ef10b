"""How often each offline bound holds, and how far under the truth it lies.

Run: python -m scripts.benchmarks.pessimism
"""

import itertools

import numpy as np

import torchsne
from scripts.benchmarks.common import in_parallel, table
from scripts.benchmarks.learning import GAMES, built

SIZES, RANDOMNESS, SEEDS = (30, 300, 3000), (0.0, 0.3, 1.0), range(100, 110)


def gaps(name: str, episodes: int) -> list[list[float]]:
    """The true value less each bound, as a share of H times the range of the rewards."""
    game, found = built(name), []
    best = torchsne.plan(game)
    scale = np.ptp(game._table.leader) * game.horizon
    for randomness, seed in itertools.product(RANDOMNESS, SEEDS):
        data = torchsne.collect(game, best, episodes=episodes, randomness=randomness, seed=seed)
        usual, span = (
            torchsne.train_offline(game, data, features=game.features, bonus=bonus, confidence=0.95)
            for bonus in ("bernstein", "span")
        )
        truth, other = usual.summary["policy_value"], span.summary["policy_value"]
        found.append(
            [
                (truth - usual.pessimistic_value) / scale,
                (other - span.pessimistic_value) / scale,
                (truth - usual.lower_bound) / scale,
            ]
        )
    return found


if __name__ == "__main__":
    results = in_parallel(gaps, itertools.product(GAMES, SIZES))
    rows = []
    for episodes in SIZES:
        columns = np.concatenate([results[name, episodes] for name in GAMES]).T
        rows.append(
            [f"{episodes:,}", *(f"{(gap > -1e-12).sum()} of {len(gap)}, {gap.mean():.1%}" for gap in columns)]
        )
    table(["logged episodes", "V-hat, bernstein: held, mean gap", "V-hat, span", "`confidence=0.95`"], rows)
