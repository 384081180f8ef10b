"""A batch of stage games and its solution, in the flat layout that the kernels read.

The followers' actions are flattened to one axis of J profiles, last follower fastest. All the players'
strategies lie side by side on one axis of T = A + B1 + ... + BN entries.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._jit import inner, kernel


class Layout:
    """Where each player's actions lie, for the action counts (A, *B)."""

    def __init__(self, num_actions: tuple[int, ...]) -> None:
        self.num_actions = num_actions
        self.followers = len(num_actions) - 1
        self.profiles = math.prod(num_actions[1:])
        self.cells = num_actions[0] * self.profiles
        self.width = sum(num_actions)
        self.offsets: Int[Array, "2+N"] = np.cumsum([0, *num_actions])
        self.strides: Int[Array, "1+N"] = self.cells // np.cumprod(num_actions)
        self.actions: Int[Array, "J N"] = np.ascontiguousarray(
            np.indices(num_actions[1:]).reshape(self.followers, -1).T
        )
        self.slots: Int[Array, "J N"] = self.actions + self.offsets[1:-1]
        """For each profile, the place of each follower's action among the T entries."""

    def split(self, strategies: Float[Array, "*batch T"]) -> list[Array]:
        return [strategies[..., start:stop] for start, stop in zip(self.offsets, self.offsets[1:])]

    def joint(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch A J"]:
        """The product of the players' strategies. For a mask of actions, the mask of cells."""
        profiles = strategies[..., self.slots].prod(-1, dtype=strategies.dtype)
        return strategies[..., : self.num_actions[0], None] * profiles[..., None, :]


layout_of = functools.lru_cache(maxsize=256)(Layout)


class Stages(NamedTuple):
    """Everything about a batch of stage games but the leader's payoffs, which change as it learns."""

    layout: Layout
    followers: Float[Array, "n N A J"]
    available: Bool[Array, "n T"] | None = None
    doubt: Float[Array, "n N A J"] | None = None
    """How far each of the followers' payoffs may be off. A response must stay best despite it."""

    def take(self, index: slice | Array) -> "Stages":
        return Stages(self.layout, *(None if part is None else part[index] for part in self[1:]))  # type: ignore[arg-type]


class Solution(NamedTuple):
    strategies: Float[Array, "n T"]
    value: Float[Array, "n"]
    """Minus infinity where the rule admits no equilibrium."""
    bound: Float[Array, "n"]


@inner
def expectation(
    payoffs: Float[Array, "n A J"], g: int, strategies: Float[Array, "k T"], k: int, slots: Int[Array, "J N"]
) -> float:
    """What the strategies in row `k` pay in game `g`."""
    total = 0.0
    for j in range(slots.shape[0]):
        chance = 1.0
        for i in range(slots.shape[1]):
            chance *= strategies[k, slots[j, i]]
        if chance > 0:
            for a in range(payoffs.shape[1]):
                total += chance * strategies[k, a] * payoffs[g, a, j]
    return total


@kernel
def average(
    payoffs: Float[Array, "n A J"], strategies: Float[Array, "n T"], slots: Int[Array, "J N"]
) -> Float[Array, "n"]:
    values = np.empty(len(payoffs))
    for g in range(len(payoffs)):
        values[g] = expectation(payoffs, g, strategies, g, slots)
    return values


@kernel
def _incentive(
    followers: Float[Array, "n N A J"],
    strategies: Float[Array, "n T"],
    available: Bool[Array, "n T"],
    offsets: Int[Array, "2+N"],
    slots: Int[Array, "J N"],
) -> Float[Array, "n"]:
    games, count, actions, profiles = followers.shape
    gain, payoff = np.zeros(games), np.zeros(strategies.shape[1])
    for g in range(games):
        for i in range(count):
            for t in range(offsets[1 + i], offsets[2 + i]):
                payoff[t] = 0.0
            for j in range(profiles):
                chance = 1.0
                for other in range(count):
                    if other != i:
                        chance *= strategies[g, slots[j, other]]
                for a in range(actions):
                    payoff[slots[j, i]] += chance * strategies[g, a] * followers[g, i, a, j]
            best, earned = -np.inf, 0.0
            for t in range(offsets[1 + i], offsets[2 + i]):
                earned += strategies[g, t] * payoff[t]
                if len(available) == 0 or available[g, t]:
                    best = max(best, payoff[t])
            gain[g] = max(gain[g], best - earned)
    return gain


NO_MASK = np.zeros((0, 0), np.bool_)
"""What the kernels take for `available=None`."""


def incentive(stages: Stages, strategies: Float[Array, "n T"]) -> Float[Array, "n"]:
    """The most that any follower would gain by deviating."""
    available = NO_MASK if stages.available is None else stages.available
    return _incentive(stages.followers, strategies, available, stages.layout.offsets, stages.layout.slots)
