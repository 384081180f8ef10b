"""Reward-Free Explore and Explore then Commit. Run: python -m scripts.benchmarks.exploration"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float

import torchsne
from scripts.benchmarks.common import in_parallel, slope, table, take_no_flags

BUDGETS = (5_000, 20_000, 80_000)
NOISE = 0.3
METHODS = ("shared", "paper")
ACCURACY = 0.2
COMMIT_BUDGET = 10_000
RUNS = 100
CLAIMS = ("the leader's inequality", "the follower's inequality", "the margin rule's response")


def value_error(name: str, method: str, episodes: int) -> float:
    game = getattr(torchsne.games, name)(reward_noise=NOISE)
    runs = (torchsne.explore(game, episodes, method=method, seed=seed, progress=False) for seed in range(3))
    return float(np.mean([run.summary["value_error"] for run in runs]))


def error_rows() -> Iterator[list[str]]:
    names = ("chain", "linear")
    found = in_parallel(value_error, itertools.product(names, METHODS, BUDGETS))
    for name, method in itertools.product(names, METHODS):
        errors = [found[name, method, episodes] for episodes in BUDGETS]
        figures = [f"{error:.3f}" for error in errors]
        yield [f"`{name}`, {method}", *figures, f"{slope(BUDGETS, errors):.2f}"]


def reach_rows() -> Iterator[list[str]]:
    chain = torchsne.games.chain(reward_noise=NOISE)

    def share_at_the_top(data: torchsne.Dataset) -> float:
        at_the_top = data.states[:, :-1] == chain.num_states - 1
        return at_the_top.any(1).double().mean().item()

    uniform = share_at_the_top(torchsne.collect(chain, episodes=400_000))
    for method in METHODS:
        share = share_at_the_top(torchsne.explore(chain, 20_000, method=method, progress=False).data)
        yield [method, f"{share:.1%}", f"{share / uniform:.0f}"]


def random_game(seed: int) -> torchsne.TabularGame:
    """A 2x2 game with three states and three steps, which starts in state 0."""
    rng = np.random.default_rng(seed)
    rewards = rng.uniform(-1, 1, (3, 3, 2, 2, 2))
    transitions = rng.dirichlet(np.ones(3), (3, 3, 2, 2))
    return torchsne.TabularGame(rewards, transitions, [1, 0, 0], reward_noise=0.1)


def shortfalls(game: torchsne.TabularGame, policy: torchsne.Policy) -> Float[torch.Tensor, "H"]:
    """What the planned response costs the true follower at each step, in the worst state on the path."""
    worst = []
    for step in range(game.horizon):
        states = [0] if step == 0 else range(game.num_states)
        answer = policy(step, states)
        payoffs = torch.einsum("sa,sab->sb", answer.leader, game.rewards(step, states)[:, 1])
        planned = (payoffs * answer.followers[0]).sum(1)
        worst.append((payoffs.amax(1) - planned).max())
    return torch.stack(worst)


def claims_held(seed: int) -> list[bool]:
    """Which of the claims hold on a random game."""
    game = random_game(seed)
    options = {"accuracy": ACCURACY, "seed": seed, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        near = torchsne.explore_then_commit(game, COMMIT_BUDGET, response="approximate", **options)
        sure = torchsne.explore_then_commit(game, COMMIT_BUDGET, response="margin", **options)
    best = torchsne.evaluate(game, torchsne.plan(game))
    earned = torchsne.evaluate(game, near.policy, followers="optimistic")
    least_gap, _ = near.gap
    return [
        earned >= best - least_gap - ACCURACY,
        bool(shortfalls(game, near.policy).sum() <= ACCURACY),
        not shortfalls(game, sure.policy).any(),
    ]


def claim_rows() -> Iterator[tuple[str, int]]:
    held = in_parallel(claims_held, ((seed,) for seed in range(RUNS)))
    return zip(CLAIMS, np.sum(list(held.values()), 0))


def main() -> None:
    take_no_flags(__doc__)
    budgets = [f"K = {episodes:,}" for episodes in BUDGETS]
    table(["largest value error", *budgets, "slope"], error_rows())
    table(["method", "episodes that reach the top of `chain`", "times uniform play"], reach_rows())
    table(["claim", f"runs of {RUNS}"], claim_rows())


if __name__ == "__main__":
    main()
