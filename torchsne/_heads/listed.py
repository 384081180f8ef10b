"""The heads for finite states solve every state at every step. This is what they share, and the exact one."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._bonuses.base import Bonus
from torchsne._equilibrium.stages import Layout
from torchsne._recursion import Batch, Head, Outcome, Prediction, Recursion
from torchsne.games._base import Game, horizon_for, names_for
from torchsne.games._known import known, reward_table
from torchsne.games._transitions import expected, propagated

_FORCING = 0.02
"""A policy that may yet change is evaluated only until at most this share of its error is left."""


def _where(game: Game, step: int, state: int) -> str:
    return f"state {names_for(game).states[state]!r} at step {step}"


class ListedHead(Head):
    """A head for finite states.

    Args:
        layout: Another layout for the strategies than the game's own.
    """

    def __init__(self, game: Game, layout: Layout | None = None) -> None:
        self.table = reward_table(game)
        self.layout = layout or self.table.layout
        self.states = self.table.leader.shape[1]
        self.largest_reward = float(max(self.table.leader.max(), -self.table.leader.min()))
        self.batches: list[Batch] = []
        for step in range(horizon_for(game).steps):
            rewards, stages = self.table.at(step)
            where = functools.partial(_where, game, step)
            self.batches.append(Batch(rewards, stages._replace(layout=self.layout, where=where)))

    def settle(self, step: int, forecasts: Sequence[Any], recursion: Recursion) -> Outcome:
        return recursion.decide(forecasts, self.batches[step])


class Exact:
    """A forecast with no uncertainty, for all the states."""

    def __init__(self, later: Float[Array, "S cells"]) -> None:
        self._later = later

    def at(self, batch: Batch) -> Prediction:
        return Prediction(self._later)


class Known(ListedHead):
    """The game's true transitions."""

    def __init__(self, game: Game, purpose: str, layout: Layout | None = None) -> None:
        self._transitions = known(game, purpose)
        super().__init__(game, layout)

    def forecast(self, step: int, later: Float[Array, "S"] | None, bonus: Bonus) -> Exact:
        if later is None:
            return Exact(np.zeros((self.states, self.layout.cells)))
        return Exact(expected(self._transitions, step, later))

    def followed(self, settled: Outcome, change: Array, discount: float, accuracy: float) -> Array:
        chances = self.layout.joint(settled.solution.strategies).reshape(self.states, -1)
        spread = np.ptp(change)
        # As in Newton's method, the nearer the end, the more exactly.
        forcing = min(_FORCING, (spread / (np.ptp(settled.solution.value) or 1.0)) ** 2)
        rough = forcing * spread * discount / (1 - discount)
        return propagated(self._transitions, chances, change, discount, max(rough, accuracy / 2))
