"""The value of some play under a log's regression, and its error.

This is fitted Q evaluation with the delta method (Duan and Wang, 2020). The values run backward, and the mass
runs forward to give each logged entry's weight in the result.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._evaluation.choices import Choices
from torchsne._evaluation.errors import BEST, ESTIMATE, WORST, Errors, bounded
from torchsne._evaluation.evidence import Entries, Evidence, stand_ins
from torchsne._evaluation.luck import luck_in_moves
from torchsne._evaluation.smoothing import Design, Smoother, Smoothers
from torchsne._horizon import Goal

GOAL = Goal(tolerance=1e-5)
_SETTLED = 1e-6


class Moves:
    """The regression of the next value on the case.

    Args:
        as_logged: Use each case's own counts at each step, and not the run's features and pooling.
    """

    def __init__(self, evidence: Evidence, entries: Entries, as_logged: bool = False) -> None:
        self._states = len(evidence.states)
        self._table = evidence.table
        self._outcomes = entries.outcomes
        self.ends = bool((entries.outcomes == self._states).any())
        self.rows = np.arange(evidence.rows.size).reshape(evidence.rows.shape) if as_logged else evidence.rows
        seen = np.flatnonzero(entries.outcomes <= self._states)
        design = Design(
            entries=seen,
            steps=entries.steps[seen],
            rows=self.rows[entries.states[seen], entries.cells[seen]],
            counts=entries.counts[seen],
            by_state=self.rows,
            features=None if as_logged else evidence.features,
        )
        alphas = stand_ins(evidence, entries) / self._states if as_logged else evidence.alphas
        self.smoothers = Smoothers(design, alphas)

    def _possible(self, later: Array) -> Array:
        """The values of all outcomes. An end is worth nothing."""
        return np.concatenate([later, np.zeros_like(later[:1])]) if self.ends else later

    def expected(self, step: int, later: Float[Array, "S 3"]) -> Float[Array, "S cells 3"]:
        smoother = self.smoothers[step]
        possible = self._possible(later)
        fit = smoother.fit(possible.take(self._outcomes[smoother.entries], 0))
        least = possible.min(0)
        most = possible.max(0)
        return bounded(fit.clip(least, most), smoother.blind, least, most).take(self.rows, 0)

    def _by_row(self, smoother: Smoother, mass: Float[Array, "S cells"]) -> Float[Array, "rows"]:
        return np.bincount(self.rows.ravel(), mass.ravel(), len(smoother.blind))

    def carried(self, step: int, mass: Float[Array, "S cells"]) -> Float[Array, "S"]:
        """Where the mass goes."""
        smoother = self.smoothers[step]
        if len(smoother.entries) == 0:
            return mass.sum(1)
        weights = smoother.weights(self._by_row(smoother, mass))
        return np.bincount(self._outcomes[smoother.entries], weights, self._states + 1)[:-1]

    def add_errors(
        self, step: int, mass: Float[Array, "S cells"], later: Float[Array, "S"], errors: Errors, chosen: bool
    ) -> None:
        """Take in the next value's error under this mass, which a policy has `chosen` or the log shows."""
        smoother = self.smoothers[step]
        possible = self._possible(later)
        targets = possible[self._outcomes[smoother.entries]]
        fit = smoother.fit(targets[:, None])[:, 0]
        residuals = targets - fit[smoother.rows]
        overall = smoother.shares @ (targets - smoother.shares @ targets) ** 2
        variance = max(overall, possible.var())  # An outcome that was never logged may still happen.
        errors.add(smoother, self._by_row(smoother, mass), residuals, np.sqrt(variance), hides=chosen)
        if chosen:
            errors.luck += float(
                (mass * luck_in_moves(smoother, self.rows, targets, self._payoffs(step))).sum()
            )

    def _payoffs(self, step: int) -> Float[Array, "S p cells"] | None:
        """Those of every player and type, if the features are one-hot."""
        if self.smoothers.design.features is not None:
            return None
        rewards, stages = self._table.at(step)
        shape = self._states, -1, self.rows.shape[1]
        return np.concatenate([rewards.reshape(shape), stages.followers.reshape(shape)], 1)


class _Step(NamedTuple):
    values: Sequence[Float[Array, "S"]]
    """As estimated, at the worst and at the best."""
    q: Float[Array, "S cells"]


class Valued(NamedTuple):
    first: Float[Array, "3 S"]
    """The first step's values: as estimated, at the worst and at the best."""
    errors: Errors
    mass: Float[Array, "steps S cells"]
    """How much each case's reward counts in the value."""
    values: Float[Array, "steps S"]


class Sweeps:
    """What the search for a fixed point needs, for values that are plain arrays."""

    def __init__(self, discounts: list[float], largest: float, keeps_mass: bool) -> None:
        self._discounts = discounts
        self._largest = largest
        self._keeps_mass = keeps_mass

    def discounts(self) -> list[float]:
        return self._discounts

    def listed(self, values: Array) -> Array:
        return values

    def averaged(self, first: Array, second: Array) -> Array:
        return (first + second) / 2

    def largest_reward(self) -> float:
        return self._largest

    def hastened(self, settled: Any, changes: list[Array], accuracy: float) -> Sequence[Array]:
        """The middle of MacQueen's bounds."""
        if not self._keeps_mass:
            return settled.values
        return [
            values + discount / (1 - discount) * (change.min() + change.max()) / 2
            for values, change, discount in zip(settled.values, changes, self._discounts)
        ]

    def why_no_fixed_point(self) -> str:
        return "The features may not suit this policy. Try others, more data, or a lower discount."


def _backward(evidence: Evidence, rewards: Array, moves: Moves, choices: Choices) -> list[_Step]:
    horizon = evidence.tally.horizon

    def backup(step: int, later: Sequence[Array] | None) -> _Step:
        q = rewards[step % len(rewards)]
        if later is not None:
            q = q + horizon.discount * moves.expected(step, np.column_stack(later))
        return _Step(list(choices.value(step, q).T), q[..., ESTIMATE].copy())

    sweeps = Sweeps([horizon.discount] * 3, float(np.abs(rewards).max()), not moves.ends)
    return horizon.solve(backup, sweeps, GOAL)


def _discounted_visits(evidence: Evidence, moves: Moves, choices: Choices, q: Array, entries: int) -> Array:
    """How much each state counts in an unending game."""
    horizon = evidence.tally.horizon
    unused = Errors(entries)
    now = evidence.initial
    total = np.zeros_like(now)
    weight = 1.0
    for _ in range(horizon.episode(_SETTLED)):
        total += weight * now
        weight *= horizon.discount
        before = now
        # Regression weights can be negative. Like the values, they are kept from growing without bound.
        now = moves.carried(0, choices.spread(0, now, q, unused))
        now = now / max(np.abs(now).sum() / 10, 1.0)
        if np.abs(now - before).sum() < _SETTLED:
            break
    return total + weight / (1 - horizon.discount) * now


def valued(
    evidence: Evidence,
    entries: Entries,
    rewards: Float[Array, "steps S cells 3"],
    moves: Moves,
    choices: Choices,
    chosen: bool = True,
) -> Valued:
    """The value of the choices, which a policy has `chosen` or the log shows."""
    horizon = evidence.tally.horizon
    steps = _backward(evidence, rewards, moves, choices)
    errors = Errors(len(entries.counts))
    reached = evidence.initial
    if horizon.unending:
        reached = _discounted_visits(evidence, moves, choices, steps[0].q, len(entries.counts))
    masses = []
    for step, settled in enumerate(steps):
        masses.append(choices.spread(step, reached, settled.q, errors))
        if horizon.unending or step + 1 < len(steps):
            onward = horizon.discount * masses[-1]
            later = steps[(step + 1) % len(steps)].values[ESTIMATE]
            moves.add_errors(step, onward, later, errors, chosen)
            reached = moves.carried(step, onward)
    first = np.stack([steps[0].values[column] for column in (ESTIMATE, WORST, BEST)])
    return Valued(first, errors, np.stack(masses), np.stack([step.values[ESTIMATE] for step in steps]))
