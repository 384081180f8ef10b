"""Solving a planned step in states that cannot be listed, and what a pass over part of a log gathers."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array, as_array
from torchsne._heads.features import CHUNK, FeatureMap
from torchsne._heads.regression import THIN, Regression
from torchsne._logs.rows import Rows
from torchsne._recursion import Batch, Outcome, Recursion
from torchsne.games._base import Game, stage_games


class Featured(NamedTuple):
    """A game with its features."""

    game: Game
    features: FeatureMap

    def batch(self, step: int, states: Tensor, table: Float[Array, "n C d"] | None = None) -> Batch:
        """The stage games and the features, which may be at hand as `table`."""
        table = as_array(self.features(states)) if table is None else table
        rewards, stages = stage_games(self.game, step, states)
        return Batch(rewards, stages, self.features.rows(len(states)), table.reshape(-1, table.shape[2]))

    def batches(
        self, step: int, states: Tensor, table: Float[Array, "n C d"] | None = None
    ) -> Iterator[Batch]:
        for first in range(0, len(states), CHUNK):
            part = slice(first, first + CHUNK)
            yield self.batch(step, states[part], None if table is None else table[part])

    def played(self, rows: Rows) -> Float[Array, "n d"]:
        """The features of the logged actions."""
        cells = rows.actions @ torch.from_numpy(self.features.layout.strides)
        parts = []
        for states, cell in zip(rows.states.split(CHUNK), cells.split(CHUNK)):
            table = self.features(states)
            parts.append(table[torch.arange(len(cell)), self.features.cells[cell.numpy()]])
        return as_array(torch.cat(parts))


@dataclasses.dataclass(frozen=True)
class Seen:
    """Sums over some states of what one step's policy does there."""

    states: int = 0
    values: Float[Array, "accounts"] | float = 0.0
    bonus: float = 0.0
    width: float = 0.0
    thin: float = 0.0
    least_reward: float = np.inf
    greatest_reward: float = -np.inf

    @classmethod
    def of(cls, batch: Batch, outcome: Outcome) -> "Seen":
        layout = batch.stages.layout
        _, bonus, u, _ = outcome.prediction
        assert batch.rows is not None and bonus is not None and u is not None
        chances = layout.joint(outcome.solution.strategies).reshape(batch.rows.shape)
        rewards = batch.rewards
        if batch.stages.available is not None:
            cells = layout.matrix.joint(batch.stages.available).reshape(len(rewards), *layout.cell_shape)
            rewards = rewards[np.broadcast_to(cells, rewards.shape)]
        return cls(
            states=len(chances),
            values=np.sum(outcome.values, 1),
            bonus=(chances * bonus).sum(),
            width=(chances * np.sqrt(u.clip(min=0))[batch.rows]).sum(),
            thin=(chances * (u > THIN)[batch.rows]).sum(),
            least_reward=rewards.min(),
            greatest_reward=rewards.max(),
        )

    def merged(self, other: "Seen") -> "Seen":
        return Seen(
            states=self.states + other.states,
            values=self.values + other.values,
            bonus=self.bonus + other.bonus,
            width=self.width + other.width,
            thin=self.thin + other.thin,
            least_reward=min(self.least_reward, other.least_reward),
            greatest_reward=max(self.greatest_reward, other.greatest_reward),
        )


class Planned(NamedTuple):
    """The policy and the value functions of one step, for any states."""

    step: int
    forecasts: Sequence[Regression]
    recursion: Recursion

    def solve(self, batch: Batch) -> Outcome:
        return self.recursion.decide(self.forecasts, batch)

    def look(self, batches: Iterator[Batch] | Sequence[Batch]) -> tuple[Float[Array, "accounts n"], Seen]:
        """Each account's values in the batches' states, and their summary."""
        values = [np.zeros((len(self.forecasts), 0))]
        summaries = [Seen()]
        for batch in batches:
            outcome = self.solve(batch)
            values.append(np.stack(outcome.values))
            summaries.append(Seen.of(batch, outcome))
        return np.hstack(values), functools.reduce(Seen.merged, summaries)
