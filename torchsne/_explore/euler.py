"""The printed exploration: one EULER learner for each state and step, all advanced together.

Each learner is paid 1 for being in its state at its step, and acts for all the players at once. The theory's
logarithmic factor is replaced by a small constant, to suit small budgets.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Generator

from torchsne._arrays import Array, check_size, uniform
from torchsne._jit import inner, kernel

UNIFORM = -1
"""In a policy over joint actions: any available one."""

_LOG_FACTOR = 0.05
_UNTRIED = 2.0  # Above any chance, so an untried case goes first.
_TIE_BREAK = 1e-9
_MOST_COUNTS = 2**28
_REPLAN_GROWTH = 20
_MOST_EPISODES = 500


@inner
def _bounds(
    counts: Int[Array, "S"], upper: Float[Array, "S"], lower: Float[Array, "S"]
) -> tuple[float, float]:
    """Bounds on the chance of reaching the goal after a case, from the next step's.

    The bonus is empirical Bernstein, with a term for the distance between the two bounds.
    """
    visits = high = square = low = gap = 0.0
    for following, count in enumerate(counts):
        visits += count
        high += count * upper[following]
        square += count * upper[following] ** 2
        low += count * lower[following]
        gap += count * (upper[following] - lower[following]) ** 2
    if visits == 0:
        return _UNTRIED, 0.0
    deviation = np.sqrt(max(square / visits - (high / visits) ** 2, 0.0)) + np.sqrt(gap / visits)
    bonus = np.sqrt(2 * _LOG_FACTOR / visits) * deviation + 7 * _LOG_FACTOR / (3 * visits)
    return high / visits + bonus, max(low / visits - bonus, 0.0)


@kernel
def _policies(
    counts: Int[Array, "targets H S cells S"],
    allowed: Bool[Array, "H S cells"],
    draws: Float[Array, "targets cells"],
) -> Int[Array, "targets H S"]:
    """Each learner's optimistic way to its goal. From the goal's step on, it plays uniformly."""
    targets, horizon, states, cells, _ = counts.shape
    chosen = np.full((targets, horizon, states), UNIFORM)
    for target in range(targets):
        goal_step, goal = divmod(target, states)
        upper = np.zeros((goal_step + 1, states))
        lower = np.zeros((goal_step + 1, states))
        upper[goal_step, goal] = lower[goal_step, goal] = 1.0
        for step in range(goal_step - 1, -1, -1):
            for state in range(states):
                best = -1.0
                for cell in range(cells):
                    if not allowed[step, state, cell]:
                        continue
                    high, low = _bounds(counts[target, step, state, cell], upper[step + 1], lower[step + 1])
                    score = high + _TIE_BREAK * draws[target, cell]
                    if score > best:
                        best = score
                        chosen[target, step, state] = cell
                        upper[step, state] = min(high, 1.0)
                        lower[step, state] = low
    return chosen


class Euler:
    """Half of the budget trains the learners. The other half is drawn evenly from all their policies.

    Which policy each of those episodes plays is drawn in advance. It is then played while that policy is at
    hand, which gives the printed distribution without storing the policies.
    """

    def __init__(self, allowed: Bool[Array, "H S cells"], episodes: int, generator: Generator) -> None:
        horizon, states, _ = allowed.shape
        self._allowed = allowed
        self._targets = horizon * states
        size = self._targets * allowed.size * states
        check_size(size, "The counts of method='paper'", "Use method='shared'.", _MOST_COUNTS)
        self.counts = np.zeros((self._targets, *allowed.shape, states), np.int32)
        self.rounds = 0
        self._all_rounds = episodes // 2 // self._targets
        learning = self._all_rounds * self._targets
        drawn = torch.randint(learning, (episodes - learning,), generator=generator)
        self._drawn = drawn.sort().values.numpy()

    def batch(self, generator: Generator) -> tuple[Int[Array, "targets H S"], Int[Array, "n"], int]:
        """The policies, which of them each episode plays, and how many episodes are the learners' own."""
        # A learner replans after every episode at first, and later when its data has grown by a twentieth.
        rounds = max(1, min(self.rounds // _REPLAN_GROWTH, _MOST_EPISODES // self._targets))
        rounds = min(rounds, self._all_rounds - self.rounds)
        first = np.searchsorted(self._drawn, self.rounds * self._targets)
        self.rounds += rounds
        last = np.searchsorted(self._drawn, self.rounds * self._targets)
        own = np.tile(np.arange(self._targets), rounds)
        which = np.concatenate([own, self._drawn[first:last] % self._targets])
        draws = uniform(generator, self._targets, self._allowed.shape[2])
        return _policies(self.counts, self._allowed, draws), which, len(own)

    def learn(self, which: Int[Array, "n"], states: Int[Array, "n H+1"], cells: Int[Array, "n H"]) -> None:
        steps = np.arange(cells.shape[1])
        np.add.at(self.counts, (which[:, None], steps, states[:, :-1], cells, states[:, 1:]), 1)
