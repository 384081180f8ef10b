"""The one recursion under `plan`, `evaluate` and every trainer: the paper's algorithm box.

It knows five interfaces. The *head* gives the expected next value, the *bonus* moves it by its uncertainty,
the *follower model* solves the games of the *stage*, and the *horizon* says when to stop.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from torch import Generator

from torchsne._arrays import Array
from torchsne._bonuses.base import Bonus, Plain
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._errors import InputError
from torchsne._horizon import TOLERANCE, Goal, Horizon
from torchsne.followers import FollowerModel

LEADER = 0
NO_BONUS = Plain()
_BEST_TOLERANCE = 2e-14


class Account(NamedTuple):
    """A value that is carried from step to step: one player's rewards, discounted, under a bonus."""

    player: int
    discount: float
    bonus: Bonus = NO_BONUS


class Batch(NamedTuple):
    """Some states at one step: their stage games, and their features."""

    rewards: Float[Array, "n *payoffs"]
    """The leader's."""
    stages: Stages
    rows: Int[Array, "n cells"] | None = None
    """Which row of `features` belongs to each state and joint action."""
    features: Float[Array, "rows d"] | None = None
    """None for one-hot features: then row k is feature k."""

    def q_values(self, account: Account, later: Float[Array, "n cells"]) -> Float[Array, "n *payoffs"]:
        """The account's rewards, plus the discounted value that follows."""
        rewards = self.rewards if account.player == LEADER else self.stages.followers[:, account.player - 1]
        later = later.reshape(len(later), *self.stages.layout.cell_shape)
        return rewards + (later if account.discount == 1 else account.discount * later)


class Prediction(NamedTuple):
    later: Float[Array, "n cells"]
    """The next value after each case, with the bonus."""
    bonus: Float[Array, "n cells"] | None = None
    u: Float[Array, "rows"] | None = None
    """φᵀΛ⁻¹φ"""
    coarse: Float[Array, "n cells"] | None = None
    """The next value at the nearest point of the ε-net, if there is one."""


class Forecast(Protocol):
    """One account's next value at one step, for any states."""

    def at(self, batch: Batch) -> Prediction: ...


class Outcome(NamedTuple):
    """One step, solved in a batch of states."""

    solution: Solution
    values: list[Float[Array, "n"]]
    """Each account's."""
    q: Float[Array, "n *payoffs"]
    stages: Stages
    """As the followers see them: far-sighted ones add their own next values."""
    prediction: Prediction
    """For the first account."""
    forecasts: Sequence[Any]


class Head:
    """What is known or has been learned of the transitions. By default a value function is an array `[S]`."""

    keeps_mass = True
    """Whether adding a constant to the next values adds it to every forecast."""
    largest_reward = 0.0

    def forecast(self, step: int, later: Any, bonus: Bonus) -> Forecast:
        """From the next step's values, which are None after the last step."""
        raise NotImplementedError

    def settle(self, step: int, forecasts: Sequence[Any], recursion: "Recursion") -> Any:
        """Let the recursion `decide` wherever this head needs the step's values."""
        raise NotImplementedError

    # The rest serves unending games.

    def listed(self, values: Any) -> Array:
        return values

    def averaged(self, first: Any, second: Any) -> Any:
        return (first + second) / 2

    def shifted(self, values: Any, constant: float) -> Any:
        return values + constant

    def followed(self, settled: Any, change: Array, discount: float, accuracy: float) -> Array | None:
        """What a change in the values adds later on under the settled policy, if this head can tell."""
        return None


class Recursion:
    """Plans for the leader.

    Args:
        bonus: Optimism and pessimism differ in its sign alone.
        watched: Further accounts, which are valued under the same play and don't affect it.
    """

    def __init__(
        self,
        horizon: Horizon,
        layout: Layout,
        followers: FollowerModel,
        bonus: Bonus = NO_BONUS,
        watched: Sequence[Account] = (),
    ) -> None:
        self.horizon = horizon
        self.followers = followers
        foresight = followers._foresight
        if foresight == 1 and horizon.unending:
            raise InputError("In an unending game, Farsighted needs a discount under 1. Lower it.")
        self.farsighted = layout.followers if foresight else 0
        """How many accounts, after the leader's, are the followers' own."""
        theirs = [Account(1 + follower, foresight) for follower in range(self.farsighted)]
        self.accounts = [Account(LEADER, horizon.discount, bonus), *theirs, *watched]

    def decide(self, forecasts: Sequence[Forecast], batch: Batch) -> Outcome:
        """Add the next values to the rewards, solve the stage games, and average."""
        prediction = forecasts[0].at(batch)
        q = batch.q_values(self.accounts[0], prediction.later)
        others = []
        for k in range(1, len(forecasts)):
            others.append(batch.q_values(self.accounts[k], forecasts[k].at(batch).later))
        stages = batch.stages
        if self.farsighted:
            stages = stages._replace(followers=np.stack(others[: self.farsighted], 1))

        if prediction.coarse is None:
            solution = self.followers.commit(q, stages)
        else:  # The ε-SNE: the strategies come from the rounded Q, and the value from the exact one.
            rounded = batch.q_values(self.accounts[0], prediction.coarse)
            strategies, value, bound = self.followers.commit(rounded, stages)
            shift = stages.layout.average(q - rounded, strategies)
            solution = Solution(strategies, value + shift, bound + shift)
        values = [solution.value]
        for account, other in zip(self.accounts[1:], others):
            if account.bonus.sign:  # It keeps what the solver took off, as for a response that is in doubt.
                values.append(solution.value + stages.layout.average(other - q, solution.strategies))
            else:
                values.append(stages.layout.average(other, solution.strategies))
        return Outcome(solution, values, q, stages, prediction, forecasts)

    def _tie_tolerance(self) -> float:
        """Far-sighted followers' values decide their ties, so those are made as exact as they can be."""
        patience = max(1 / (1 - account.discount) for account in self.accounts)
        return min(_BEST_TOLERANCE * patience, TOLERANCE)

    def run(
        self,
        head: Head,
        generator: Generator | None = None,
        goal: Goal = Goal(),  # noqa: B008
        last: Any = None,
    ) -> list[Any]:
        """Every step, as the head settles it.

        Args:
            last: A finite horizon's last step from an earlier run, to be used again.
        """
        bonuses = [account.bonus.for_pass(generator) for account in self.accounts]

        def backup(step: int, later: Sequence[Any] | None) -> Any:
            if later is None and last is not None:
                return last
            forecasts = []
            for k, bonus in enumerate(bonuses):
                forecasts.append(head.forecast(step, later[k] if later else None, bonus))
            return head.settle(step, forecasts, self)

        if self.farsighted and self.horizon.unending and goal == Goal():
            goal = Goal(self._tie_tolerance())
        return self.horizon.solve(backup, _Iteration(self, head), goal)


class _Iteration(NamedTuple):
    """The recursion and its head, as the search for a fixed point needs them."""

    recursion: Recursion
    head: Head

    def discounts(self) -> list[float]:
        return [account.discount for account in self.recursion.accounts]

    def listed(self, values: Any) -> Array:
        return self.head.listed(values)

    def averaged(self, first: Any, second: Any) -> Any:
        return self.head.averaged(first, second)

    def largest_reward(self) -> float:
        return self.head.largest_reward

    def hastened(self, settled: Any, changes: list[Array], accuracy: float) -> list[Any]:
        guesses = []
        for values, change, discount in zip(settled.values, changes, self.discounts()):
            # Far-sighted followers may have several equilibria. The one meant is the limit of long games.
            later = (
                None if self.recursion.farsighted else self.head.followed(settled, change, discount, accuracy)
            )
            if later is not None:
                values = values + later
            elif self.head.keeps_mass:  # The middle of MacQueen's bounds.
                values = self.head.shifted(
                    values, discount / (1 - discount) * (change.min() + change.max()) / 2
                )
            guesses.append(values)
        return guesses

    def why_no_fixed_point(self) -> str:
        if self.recursion.farsighted:
            return (
                "With far-sighted followers the play can cycle, and then no policy that is the same at every "
                "step is found. Give a horizon, or lower the followers' discount."
            )
        return "Lower the discount, or give a horizon. With features, try others or more data."


def stacked(outcomes: Sequence[Outcome]) -> Solution:
    """The steps' solutions as one, `[steps, S, ...]`."""
    return Solution(*map(np.stack, zip(*(outcome.solution for outcome in outcomes))))
