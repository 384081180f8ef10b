"""A batch of stage games and its solution, in the flat layout that the kernels read.

The followers' actions are flattened to one axis of J profiles, last follower fastest. All the players'
strategies lie side by side on one axis of T = A + B1 + ... + BN entries.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._jit import inner, kernel, light

Where = Callable[[int], str]
"""Names a game of the batch in an error message."""


class Layout:
    """The stage: what a commitment is, and what comes of it. In this one it is a mix of the leader's rows.

    A *cell* is a joint action, which is what a log shows and what the next state depends on. The other
    kinds of stage, in `kinds.py`, change the strategies and `chances`, and keep the cells.
    """

    name = "matrix"
    shares: Float[Array, "K"] = np.ones(1)
    """The chance of each type of follower."""
    resources: float | None = None
    """What a coverage may add up to. None for a mix of rows."""

    def __init__(self, num_actions: tuple[int, ...]) -> None:
        self.num_actions = num_actions
        self.followers = len(num_actions) - 1
        self.profiles = math.prod(num_actions[1:])
        self.cells = num_actions[0] * self.profiles
        self.offsets: Int[Array, "2+N"] = np.cumsum([0, *num_actions])
        """Where each player's actions start in a mask, and in this stage's strategies."""
        self.strides: Int[Array, "1+N"] = self.cells // np.cumprod(num_actions)
        """A cell's number is its actions times these."""
        self.actions: Int[Array, "J N"] = np.ascontiguousarray(
            np.indices(num_actions[1:]).reshape(self.followers, -1).T
        )
        self.slots: Int[Array, "J N"] = self.actions + self.offsets[1:-1]
        """For each profile, the place of each follower's action among the T entries."""
        self.type_axes: tuple[int, ...] = ()
        """The axes of a player's payoffs that come before the actions."""
        self.cell_shape: tuple[int, ...] = (num_actions[0], self.profiles)
        """The cells, as they broadcast against one player's payoffs."""
        self._hold([(count,) for count in num_actions])

    def _hold(self, shapes: list[tuple[int, ...]]) -> None:
        """Lay strategies of these shapes side by side, the commitment first."""
        self.strategy_shapes = shapes
        self._ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        self.commitment = self._ends[0]
        self.width = self._ends[-1]

    @property
    def matrix(self) -> "Layout":
        """The plain stage with the same cells. Masks of available actions are in its layout."""
        return layout_of(self.num_actions)

    @property
    def payoff_shape(self) -> tuple[int, ...]:
        """One player's payoffs in one game."""
        return *self.type_axes, self.num_actions[0], self.profiles

    def split(self, strategies: Float[Array, "*batch T"]) -> list[Array]:
        """Each player's strategy, in its own shape."""
        parts = np.split(strategies, self._ends[:-1], axis=-1)
        return [part.reshape(*part.shape[:-1], *shape) for part, shape in zip(parts, self.strategy_shapes)]

    def chances(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch_payoffs"]:
        """The chance of each payoff."""
        profiles = strategies[..., self.commitment :]
        if self.followers > 1:
            profiles = strategies[..., self.slots].prod(-1, dtype=strategies.dtype)
        return strategies[..., : self.commitment, None] * profiles[..., None, :]

    def joint(self, strategies: Float[Array, "*batch T"]) -> Float[Array, "*batch A J"]:
        """The chance of each cell. In the plain stage, a mask of actions gives the mask of cells."""
        return self.chances(strategies)

    def average(self, payoffs: Float[Array, "n *payoffs"], strategies: Float[Array, "n T"]) -> Array:
        """What the strategies pay in each game."""
        return average(payoffs, strategies, self.slots)

    def facing(
        self, payoffs: Float[Array, "n *payoffs"], commitments: Float[Array, "n commitment"]
    ) -> Float[Array, "n K J"]:
        """What each profile of each type pays under the commitments."""
        return np.einsum("ga,gaj->gj", commitments, payoffs)[:, None]

    def even(self, games: int, available: Bool[Array, "n actions"] | None) -> Float[Array, "n T"]:
        """Every player uniform over the actions that it has."""
        parts = self.split(np.ones((games, self.width)) if available is None else available)
        return np.hstack([part / part.sum(1, keepdims=True) for part in parts])

    def draw(
        self, strategies: Float[Array, "n T"], draws: Float[Array, "players n 1"]
    ) -> Int[Array, "n players"]:
        """The actions that uniform draws select."""
        return np.stack([pick(part, draw) for part, draw in zip(self.split(strategies), draws)], 1)

    def earned(
        self, payoffs: Float[Array, "n *payoffs"], strategies: Float[Array, "n T"], cells: Int[Array, "n"]
    ) -> Float[Array, "n"]:
        """The mean payoff in each game, given that these cells were played."""
        return payoffs.reshape(len(cells), -1)[np.arange(len(cells)), cells]


layout_of = functools.lru_cache(maxsize=256)(Layout)


def pick(weights: Float[Array, "n k"], draws: Float[Array, "n 1"]) -> Int[Array, "n"]:
    """The entry of each row that a uniform draw selects, in proportion to its weight."""
    totals = weights.cumsum(1)
    return (totals <= draws * totals[:, -1:]).sum(1)


def _by_index(game: int) -> str:
    return f"the game at index {game}"


class Stages(NamedTuple):
    """A batch of n stage games, without the leader's payoffs, which change as it learns.

    Attributes:
        followers: The payoffs of the N followers, `[n, N, A, J]`. Their actions are flattened to J profiles,
            the last follower's fastest, so with one follower J is its number of actions. With types the
            shape is `[n, 1, K, A, B]`.
        available: The actions that exist, `[n, A + B1 + ... + BN]`, or None for all.

    The other fields are private.
    """

    layout: Layout
    followers: Float[Array, "n N *payoffs"]
    available: Bool[Array, "n actions"] | None = None
    doubt: Float[Array, "n N A J"] | None = None
    """How far each of the followers' payoffs may be off. A response must stay best despite it."""
    where: Where = _by_index
    step: int = 0
    rounding: float = 0.0
    """How far rounding may have moved each entry of the commitments that the followers are to answer."""

    def take(self, index: slice | Array) -> "Stages":
        """Some of the games."""
        return self._replace(
            followers=self.followers[index],
            available=None if self.available is None else self.available[index],
            doubt=None if self.doubt is None else self.doubt[index],
            where=lambda game: self.where(int(np.arange(len(self.followers))[index][game])),
        )

    def facing(self, commitments: Float[Array, "n commitment"]) -> Float[Array, "n K B"]:
        """What each action pays a single follower of each type under the commitments.

        K is 1 without types. An unavailable action pays minus infinity.
        """
        if self.layout.followers > 1:
            raise InputError(
                "This follower model is for one follower, and the game has several. Use Rational or Logit."
            )
        payoffs = self.layout.facing(self.followers[:, 0], commitments)
        if self.available is None:
            return payoffs
        return np.where(self.available[:, None, self.layout.num_actions[0] :], payoffs, -np.inf)


def by_type(leader: Float[Array, "n *payoffs"], stages: Stages) -> tuple[Array, Array]:
    """The leader's and a single follower's payoffs as `[n, K, A, B]`, where K is 1 without types."""
    shape = len(leader), len(stages.layout.shares), *stages.layout.num_actions
    return leader.reshape(shape), np.ascontiguousarray(stages.followers).reshape(shape)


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


@light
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
    gain = np.zeros(games)
    payoff = np.zeros(strategies.shape[1])  # What each action pays its player, against the others.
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
            best = -np.inf
            earned = 0.0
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
    if stages.layout.followers == 1:
        payoffs = stages.facing(strategies[:, : stages.layout.commitment])
        responses = strategies[:, stages.layout.commitment :].reshape(payoffs.shape)
        earned = (responses * np.where(responses > 0, payoffs, 0.0)).sum(2)
        return (payoffs.max(2) - earned).max(1)
    available = NO_MASK if stages.available is None else stages.available
    return _incentive(stages.followers, strategies, available, stages.layout.offsets, stages.layout.slots)
