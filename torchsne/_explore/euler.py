"""The printed exploration: one EULER learner for each state and step, all advanced together.

Each learner is paid 1 for being in its state at its step, and acts for all the players at once. The theory's
logarithmic factor is replaced by a small constant, to suit small budgets.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Generator

from torchsne._arrays import Array, check_size, uniform
from torchsne._jit import kernel

UNIFORM = -1
"""In a policy over joint actions: any available one."""

_LOG_FACTOR = 0.05


@kernel
def _policies(
    counts: Int[Array, "targets H S cells S"],
    allowed: Bool[Array, "H S cells"],
    draws: Float[Array, "targets cells"],
) -> Int[Array, "targets H S"]:
    targets, horizon, states, cells, _ = counts.shape
    chosen = np.full((targets, horizon, states), UNIFORM)
    for target in range(targets):
        goal_step, goal = divmod(target, states)
        upper, lower = np.zeros(states), np.zeros(states)
        upper[goal] = lower[goal] = 1.0
        for step in range(goal_step - 1, -1, -1):
            above, below = np.zeros(states), np.zeros(states)
            for state in range(states):
                best = -1.0
                for cell in range(cells):
                    if not allowed[step, state, cell]:
                        continue
                    n, high, square, low, gap = 0.0, 0.0, 0.0, 0.0, 0.0
                    for following in range(states):
                        count = counts[target, step, state, cell, following]
                        n += count
                        high += count * upper[following]
                        square += count * upper[following] ** 2
                        low += count * lower[following]
                        gap += count * (upper[following] - lower[following]) ** 2
                    q, floor = 2.0, 0.0
                    if n > 0:  # Empirical Bernstein, and a term for the distance between the two estimates.
                        deviation = np.sqrt(max(square / n - (high / n) ** 2, 0.0)) + np.sqrt(gap / n)
                        bonus = np.sqrt(2 * _LOG_FACTOR / n) * deviation + 7 * _LOG_FACTOR / (3 * n)
                        q, floor = high / n + bonus, max(low / n - bonus, 0.0)
                    if q + 1e-9 * draws[target, cell] > best:
                        best, chosen[target, step, state] = q + 1e-9 * draws[target, cell], cell
                        above[state], below[state] = min(q, 1.0), floor
            upper, lower = above, below
    return chosen


class Euler:
    """Half of the budget trains the learners. The other half is drawn evenly from all their policies.

    Which policy each of those episodes plays is drawn in advance. It is then played while that policy is at
    hand, which gives the printed distribution without storing the policies.
    """

    def __init__(self, allowed: Bool[Array, "H S cells"], episodes: int, generator: Generator) -> None:
        horizon, states, _ = allowed.shape
        self._allowed, self._targets = allowed, horizon * states
        check_size(
            self._targets * allowed.size * states,
            "The counts of method='paper'",
            "Use method='shared'.",
            2**28,
        )
        self.counts, self.rounds = np.zeros((self._targets, *allowed.shape, states), np.int32), 0
        self._all_rounds = episodes // 2 // self._targets
        learning = self._all_rounds * self._targets
        self._drawn = (
            torch.randint(learning, (episodes - learning,), generator=generator).sort().values.numpy()
        )

    def batch(self, generator: Generator) -> tuple[Int[Array, "targets H S"], Int[Array, "n"], int]:
        """The policies, which of them each episode plays, and how many episodes are the learners' own."""
        # A learner replans after every episode at first, and later when its data has grown by a twentieth.
        rounds = min(max(1, min(self.rounds // 20, 500 // self._targets)), self._all_rounds - self.rounds)
        first, last = np.searchsorted(
            self._drawn, np.array([self.rounds, self.rounds + rounds]) * self._targets
        )
        self.rounds += rounds
        which = np.concatenate(
            [np.tile(np.arange(self._targets), rounds), self._drawn[first:last] % self._targets]
        )
        draws = uniform(generator, self._targets, self._allowed.shape[2])
        return _policies(self.counts, self._allowed, draws), which, rounds * self._targets

    def learn(self, which: Int[Array, "n"], states: Int[Array, "n H+1"], cells: Int[Array, "n H"]) -> None:
        np.add.at(
            self.counts, (which[:, None], np.arange(cells.shape[1]), states[:, :-1], cells, states[:, 1:]), 1
        )
