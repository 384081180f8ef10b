"""The backward pass's data for states that cannot be listed: the stage games of logged states are solved."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array, as_array
from torchsne._errors import InputError
from torchsne._learn.backward import Batch, Outcome, Regression, Step
from torchsne._learn.bonus import OPTIMISM, PESSIMISM, Bonus
from torchsne._learn.features import FeatureMap
from torchsne._learn.responses import Oracle
from torchsne._play.dataset import CONTINUES, ENDED, UNSEEN, Parts, Rows
from torchsne.games._base import Game, stage_games
from torchsne.nn import LSVIHead

THIN = 1 / 5.5
"""A case is thin if φᵀΛ⁻¹φ exceeds this: with one-hot features, if the log has it fewer than five times."""
_CHUNK = 2048


class Solver(NamedTuple):
    """Evaluates a step's policy and values in any states."""

    game: Game
    features: FeatureMap
    oracle: Oracle

    def batch(self, step: int, states: Tensor) -> Batch:
        table = as_array(self.features(states))
        rows = np.arange(len(table))[:, None] * table.shape[1] + self.features.cells

        def where(g: int) -> str:
            return f"state {str(states[g].tolist()):.80} at step {step}"

        return Batch(*stage_games(self.game, step, states), where, rows, table.reshape(-1, table.shape[2]))

    def solve(self, step: Step, states: Tensor) -> Iterator[tuple[Batch, Outcome]]:
        for part in states.split(_CHUNK):
            batch = self.batch(step.index, part)
            yield batch, step.solve(batch, self.oracle)

    def played(self, rows: Rows) -> Float[Tensor, "n d"]:
        """The features of the logged actions."""
        cells, parts = rows.actions @ torch.from_numpy(self.features.layout.strides), []
        for states, cell in zip(rows.states.split(_CHUNK), cells.split(_CHUNK)):
            parts.append(self.features(states)[torch.arange(len(cell)), self.features.cells[cell.numpy()]])
        return torch.cat(parts)


class Seen(NamedTuple):
    """A summary of one step's policy over some states."""

    totals: Float[Array, "5"]
    """The states, and the sums of their value, bonus, width and share of thin cases."""
    lows: Float[Array, "2"]
    """The least value, and the least reward."""
    highs: Float[Array, "2"]

    def merged(self, other: "Seen") -> "Seen":
        return Seen(
            self.totals + other.totals, np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs)
        )


_NOTHING = Seen(np.zeros(5), np.full(2, np.inf), np.full(2, -np.inf))


def _look(solver: Solver, step: Step, states: Tensor) -> tuple[Float[Array, "n"], Seen]:
    seen, values = _NOTHING, [np.zeros(0)]
    for batch, (solution, _, bonus, u) in solver.solve(step, states) if len(states) else ():
        layout, value = batch.stages.layout, solution.value
        chance = layout.joint(solution.strategies).reshape(batch.rows.shape)
        means = [(chance * part[batch.rows]).sum() for part in (bonus, np.sqrt(np.maximum(u, 0)), u > THIN)]
        rewards = (
            batch.rewards
            if batch.stages.available is None
            else batch.rewards[layout.joint(batch.stages.available)]
        )
        ends = np.array([value.min(), rewards.min()]), np.array([value.max(), rewards.max()])
        seen = seen.merged(Seen(np.array([len(value), value.sum(), *means]), *ends))
        values.append(value)
    return np.concatenate(values), seen


class Sums(NamedTuple):
    """One step's regression statistics over part of a log. They add."""

    gram: Float[Array, "d d"]
    moment: Float[Array, "d 3"]
    """Σ φ·(1, y, y²), where y is the next value less `centre`."""
    centre: float
    seen: Seen

    def about(self, centre: float) -> Float[Array, "d 3"]:
        shift = self.centre - centre
        return self.moment @ np.array([[1, shift, shift**2], [0, 1, 2 * shift], [0, 0, 1]])

    def merged(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.moment + other.about(self.centre),
            self.centre,
            self.seen.merged(other.seen),
        )


def _sums(solver: Solver, later: Step, pooled: bool, rows: Rows) -> Sums | None:
    usable = (rows.fate != UNSEEN) & ((rows.steps == later.index - 1) | pooled)
    if (
        rows.fate == ENDED
    ).any():  # Every episode ends at the last step, which would bias the chance of ending.
        usable &= rows.steps < solver.game.horizon - 1
    rows = rows.take(usable)
    if len(rows.steps) == 0:
        return None
    values, continues = np.zeros(len(rows.steps)), rows.fate == CONTINUES
    values[continues.numpy()], seen = _look(solver, later, rows.next_states[continues])
    seen = seen.merged(Seen(np.zeros(5), np.array([values.min(), np.inf]), np.array([values.max(), -np.inf])))
    features, centre = solver.played(rows), float(values.mean())
    head = LSVIHead(features.shape[1], outputs=3).to(features.device)
    head.update(features, (values[:, None] - centre) ** np.arange(3))
    return Sums(as_array(head.gram), as_array(head.moment), centre, seen)


def _first(solver: Solver, step: Step, rows: Rows) -> Seen:
    return _look(solver, step, rows.states[rows.steps == 0])[1]


class SampledModel:
    """`solver.features` must have been called once, so that its size is known."""

    def __init__(self, solver: Solver, parts: Parts, stationary: bool) -> None:
        self.horizon, self._solver, self._parts, self._pooled = solver.game.horizon, solver, parts, stationary
        self.steps: dict[int, Step] = {}
        self.seen: dict[int, Seen] = {}
        self._largest = 0.0

    def regress(self, step: int, later: Step | None, bonus: Bonus) -> Regression:
        features, total = self._solver.features, None
        if later is not None:
            for sums in self._parts.map(functools.partial(_sums, self._solver, later, self._pooled)):
                total = total.merged(sums) if total and sums else total or sums
            if total is None and bonus.sign == PESSIMISM:
                raise InputError(
                    f"The log shows no transition at step {step}, so nothing bounds the value after it. "
                    "Pass stationary=True to pool the steps, or shorten the game's horizon."
                )
        head, met, widening = LSVIHead(features.dim, outputs=2).to(features.device), (0.0, 0.0), 0.0
        if total is not None:
            self.seen[step + 1] = seen = total.seen
            met, self._largest = (
                (seen.lows[0], seen.highs[0]),
                max(self._largest, seen.highs[1], -seen.lows[1]),
            )
            widening = max(seen.highs[1] - seen.lows[1], 0.0) or float(bonus.sign == OPTIMISM)
        # The values met so far don't bound the others, so the bonus gets one step's rewards more room.
        whole = met[0] - widening * (bonus.sign == PESSIMISM), met[1] + widening * (bonus.sign == OPTIMISM)
        frame = bonus.frame(whole, met, self.horizon - 1 - step, self._largest)
        if total is not None:
            gram, moment = torch.from_numpy(total.gram), torch.from_numpy(total.about(frame.centre)[:, 1:])
            head.load_state_dict({"gram": gram, "moment": moment})
        return Regression(as_array(head.weight), as_array(head.covariance), frame, math.sqrt(features.dim))

    def settle(self, step: Step) -> Step:
        self.steps[step.index] = step
        return step

    def look_at_start(self) -> None:
        """Fill `seen[0]`, from the log's first states."""
        first = functools.partial(_first, self._solver, self.steps[0])
        self.seen[0] = functools.reduce(Seen.merged, self._parts.map(first))

    def plan(self) -> list[Step]:
        return [self.steps[step] for step in range(self.horizon)]
