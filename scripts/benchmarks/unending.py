"""Planning unending games, and learning one from a series. Run: python -m scripts.benchmarks.unending"""

import numpy as np
import scipy.sparse
import torch

import torchsne
from scripts.benchmarks.common import duration, in_new_process, peak_megabytes, seconds, table, take_no_flags

DISCOUNT = 0.99
SIZES = [(10_000, (10, 1), 10), (10_000, (4, 4), 10), (1_000_000, (10, 1), 3), (1_000_000, (4, 4), 3)]


def sparse_arrays(
    states: int, actions: tuple[int, int], successors: int
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Random rewards `[S, 2, A, B]`, and transitions with a row for each state and joint action."""
    rng = np.random.default_rng(0)
    cases = states * actions[0] * actions[1]
    chances = rng.dirichlet(np.ones(successors), cases).ravel()
    targets = rng.integers(states, size=cases * successors)
    transitions = scipy.sparse.csr_array(
        (chances, targets, np.arange(cases + 1) * successors), (cases, states)
    )
    transitions.sum_duplicates()
    return rng.uniform(-1, 1, (states, 2, *actions)), transitions


def sparse_game(states: int, actions: tuple[int, int], successors: int) -> torchsne.TabularGame:
    rewards, transitions = sparse_arrays(states, actions, successors)
    return torchsne.TabularGame(rewards, transitions, np.eye(1, states)[0], discount=DISCOUNT)


def planning_row(states: int, actions: tuple[int, int], successors: int) -> list[str]:
    torch.set_num_threads(1)
    torchsne.plan(sparse_game(10, actions, 2))
    game = sparse_game(states, actions, successors)
    took = seconds(lambda: torchsne.plan(game), 5 if states < 10**5 else 1)
    shape = "x".join(map(str, actions))
    return [f"{states:,}", shape, str(successors), duration(took), f"{peak_megabytes():,.0f} MB"]


def loss_a_step(seed: int) -> float:
    """What the policy from one series of 20,000 rows loses in a 6-state game with rewards in [-1, 1]."""
    rng = np.random.default_rng(seed)
    rewards = rng.uniform(-1, 1, (6, 2, 3, 3))
    game = torchsne.TabularGame(rewards, rng.dirichlet(np.ones(6), (6, 3, 3)), np.eye(6)[0], discount=0.95)
    summary = torchsne.train_offline(
        game, torchsne.collect(game, episodes=1, steps=20_000, seed=seed)
    ).summary
    return 0.05 * (summary["optimal_value"] - summary["policy_value"])


if __name__ == "__main__":
    take_no_flags(__doc__)
    header = ["states", "stage game", "successors", "`plan`", "peak memory, with the game's arrays"]
    table(header, (in_new_process(planning_row, *size) for size in SIZES))
    losses = [loss_a_step(seed) for seed in range(10)]
    table(
        ["series", "mean loss a step", "worst"],
        [[len(losses), f"{np.mean(losses):.4f}", f"{max(losses):.4f}"]],
    )
