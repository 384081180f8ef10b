"""Regret of each bonus beside three baselines. Run: python -m scripts.benchmarks.learning"""

import itertools

import numpy as np
import torch
from torchsne._learn.responses import Oracle, PooledOracle

import torchsne
from scripts.benchmarks.common import in_parallel, interval, table
from torchsne._config import Training
from torchsne._equilibrium.oracle import needs_search
from torchsne._play.evaluating import scorer
from torchsne._play.rollouts import table_player

GAMES = "chain", "riverswim", "linear", "patrol", "taxation", "market_entry"
BONUSES, BASELINES = ("bernstein", "span", "random"), ("posterior sampling", "ε-greedy", "myopic")
EPISODES, SEEDS, RANDOM_SHARE = 2000, 20, 0.1


def baseline(game: torchsne.TabularGame, method: str, pooled: bool, seed: int) -> float:
    """Plans on a draw from a Dirichlet(1/S) posterior, or on its mean with random moves."""
    (rewards, stages), score, play = game._table.at(0), scorer(game), table_player(game)
    layout, horizon, states, best = (
        stages.layout,
        game.horizon,
        game.num_states,
        score(torchsne.plan(game).strategies.numpy()),
    )
    if method == "myopic":
        return EPISODES * (best - score(torchsne.plan(game, myopic=True).strategies.numpy()))
    oracle = PooledOracle(Training(), 1) if needs_search(stages, Training()) else Oracle(Training())
    rng, generator, regret = np.random.default_rng(seed), torch.Generator().manual_seed(seed), 0.0
    counts = np.full((1 if pooled else horizon, states, layout.cells, states), 1 / states)
    strategies, steps = np.zeros((horizon, states, layout.width)), np.arange(horizon)
    for episode in range(EPISODES):
        oracle.searching = episode.bit_count() <= 1
        weights, values = (
            rng.gamma(counts) + 1e-300 if method == "posterior sampling" else counts,
            np.zeros(states),
        )
        model = weights / weights.sum(3, keepdims=True)
        for step in reversed(range(horizon)):
            q = rewards + (model[step % len(model)] @ values).reshape(rewards.shape)
            strategies[step], values, _ = oracle.solve(step, q, stages, str)
            if (
                method == "ε-greedy" and rng.random() < RANDOM_SHARE
            ):  # A random aim, so that followers still best-respond.
                strategies[step] = oracle.solve(step, rng.random(q.shape), stages, str).strategies
        regret += best - score(strategies)
        visited, actions = play(strategies, generator)
        np.add.at(counts, (steps % len(counts), visited[:-1], actions @ layout.strides, visited[1:]), 1)
    return regret


def built(name: str) -> torchsne.TabularGame:
    return getattr(torchsne.games, name)()


def regrets(name: str, pooled: bool, method: str) -> list[float]:
    game = built(name)
    if method in BASELINES:
        return [baseline(game, method, pooled, seed) for seed in range(SEEDS)]
    options = {"features": game.features, "stationary": pooled, "bonus": method, "progress": False}
    return [
        torchsne.train_online(game, EPISODES, seed=seed, **options).summary["regret"] for seed in range(SEEDS)
    ]


if __name__ == "__main__":
    # The transitions of `linear` differ from step to step, so it cannot be pooled.
    settings = [
        (name, pooled)
        for name, pooled in itertools.product(GAMES, (False, True))
        if not (pooled and name == "linear")
    ]
    results = in_parallel(
        regrets, ((*setting, method) for setting in settings for method in BONUSES + BASELINES)
    )
    rows = (
        [
            f"`{name}`{', pooled' * pooled}",
            *(
                interval(results[name, pooled, method]).removesuffix(" ± 0" * (method == "myopic"))
                for method in BONUSES + BASELINES
            ),
        ]
        for name, pooled in settings
    )
    table(["game", *BONUSES, *BASELINES], rows)
