"""Reward-Free Explore and Explore then Commit. Run: python -m scripts.benchmarks.exploration"""

import itertools
import warnings

import numpy as np
import torch

import torchsne
from scripts.benchmarks.common import in_parallel, slope, table

BUDGETS, NOISE, METHODS = (5_000, 20_000, 80_000), 0.3, ("shared", "paper")
ACCURACY, COMMIT_BUDGET, RUNS = 0.2, 10_000, 100


def value_error(name: str, method: str, episodes: int) -> float:
    game = getattr(torchsne.games, name)(reward_noise=NOISE)
    runs = (torchsne.explore(game, episodes, method=method, seed=seed, progress=False) for seed in range(3))
    return float(np.mean([run.summary["value_error"] for run in runs]))


def at_the_top(data: torchsne.Dataset) -> float:
    return (data.states[:, :-1] == 5).any(1).double().mean().item()


def checks(seed: int) -> list[bool]:
    """On a small random game: the theorem's two claims, and the margin rule's."""
    rng = np.random.default_rng(seed)
    arrays = rng.uniform(-1, 1, (3, 3, 2, 2, 2)), rng.dirichlet(np.ones(3), (3, 3, 2, 2)), [1, 0, 0]
    game = torchsne.TabularGame(*arrays, reward_noise=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        near, sure = (
            torchsne.explore_then_commit(
                game, COMMIT_BUDGET, accuracy=ACCURACY, response=rule, seed=seed, progress=False
            )
            for rule in ("approximate", "margin")
        )

    def shortfalls(policy: torchsne.Policy) -> torch.Tensor:
        """What the planned response costs the true follower at each step, in the worst state on the path."""
        worst = []
        for step, states in enumerate(([0], range(3), range(3))):
            answer = policy(step, states)
            own = torch.einsum("sa,sab->sb", answer.leader, game.rewards(step, states)[:, 1])
            worst.append((own.amax(1) - (own * answer.followers[0]).sum(1)).max())
        return torch.stack(worst)

    best, earned = (
        torchsne.evaluate(game, torchsne.plan(game)),
        torchsne.evaluate(game, near.policy, followers="optimistic"),
    )
    return [
        earned >= best - near.gap[0] - ACCURACY,
        bool(shortfalls(near.policy).sum() <= ACCURACY),
        not shortfalls(sure.policy).any(),
    ]


if __name__ == "__main__":
    settings = list(itertools.product(("chain", "linear"), METHODS))
    errors = in_parallel(value_error, ((*setting, episodes) for setting in settings for episodes in BUDGETS))
    found = {setting: [errors[(*setting, episodes)] for episodes in BUDGETS] for setting in settings}
    rows = (
        [f"`{name}`, {method}", *(f"{x:.3f}" for x in values), f"{slope(BUDGETS, values):.2f}"]
        for (name, method), values in found.items()
    )
    table(["largest value error", *(f"K = {episodes:,}" for episodes in BUDGETS), "slope"], rows)

    chain = torchsne.games.chain(reward_noise=NOISE)
    uniform = at_the_top(torchsne.collect(chain, episodes=400_000))
    shares = {
        method: at_the_top(torchsne.explore(chain, 20_000, method=method, progress=False).data)
        for method in METHODS
    }
    table(
        ["method", "episodes that reach the top of `chain`", "times uniform play"],
        ([name, f"{x:.1%}", f"{x / uniform:.0f}"] for name, x in shares.items()),
    )

    held = np.sum(list(in_parallel(checks, ((seed,) for seed in range(RUNS))).values()), 0)
    table(
        ["claim", f"runs of {RUNS}"],
        zip(("the leader's inequality", "the follower's inequality", "the margin rule's response"), held),
    )
