"""Learned features on two nonlinear games. Run: python -m scripts.benchmarks.features"""

import itertools

import numpy as np

import torchsne
from scripts.benchmarks.common import in_parallel, table
from scripts.benchmarks.lake import Lake

METHODS = "linear features", "untrained encoder", "learned encoder", "decision-focused", "learned, online"
EPISODES, SEEDS = 2000, range(5)


def make(name: str, noise_dims: int) -> torchsne.Game:
    return Lake(noise_dims) if name == "lake" else torchsne.games.fishery(noise_dims=noise_dims)


def ends(name: str) -> tuple[float, float]:
    """The optimal and the myopic leader's value."""
    game = make(name, 0)
    myopic = torchsne.evaluate(game, torchsne.plan(game, myopic=True), episodes=20_000)
    if name == "lake":
        return game.near_optimum(), myopic
    grid = game.reference()
    return torchsne.evaluate(grid, torchsne.plan(grid)), myopic


def value(name: str, noise_dims: int, method: str, seed: int) -> float:
    game, size = make(name, noise_dims), noise_dims + 1 + (name == "lake")
    features = torchsne.nn.MLPEncoder(size, game.num_actions, seed=seed).requires_grad_(
        method != "untrained encoder"
    )
    if method == "learned, online":
        run = torchsne.train_online(game, EPISODES, features=features, seed=seed, progress=False)
    else:
        data = torchsne.collect(game, episodes=EPISODES, seed=seed)
        if method == "linear features":
            low, high = data.states.flatten(0, 1).aminmax(dim=0)
            features = torchsne.nn.PolynomialFeatures(size, game.num_actions, 1, low=low, high=high)
        loss = "decision" if method == "decision-focused" else "transition"
        run = torchsne.train_offline(game, data, features=features, seed=seed, feature_loss=loss)
    return float(torchsne.evaluate(game, run.policy, episodes=20_000))


if __name__ == "__main__":
    settings = list(itertools.product(("fishery", "lake"), (0, 10)))
    cases = ((*setting, method, seed) for setting in settings for method in METHODS for seed in SEEDS)
    results, rows = in_parallel(value, cases), []
    for name, noise in settings:
        best, myopic = ends(name)
        earned = (np.array([results[name, noise, method, seed] for seed in SEEDS]) for method in METHODS)
        shares = (100 * (best - values) / (best - myopic) for values in earned)
        cells = (f"{left.mean():.1f} (worst {left.max():.1f})" for left in shares)
        rows.append([name + f", {noise} noise dimensions" * bool(noise), *cells])
    table(["% of the gap left", *METHODS], rows)
