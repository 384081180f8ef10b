"""When the recursion stops: after H steps, or at a fixed point."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from torchsne._arrays import Array
from torchsne._errors import InputError, SolverError, check_count, check_number

TOLERANCE = 1e-8
"""The error of an unending game's values, as a share of their scale."""
_FLOAT_ERROR = 4e-16
_TAIL = 0.01
"""An episode of an unending game is cut off where this share of the discounted weight is left."""


class Settled(Protocol):
    """A step of the recursion that is done."""

    @property
    def values(self) -> Sequence[Any]:
        """One value function for each of the recursion's accounts."""


Done = TypeVar("Done", bound=Settled)
Backup = Callable[[int, Sequence[Any] | None], Done]
"""Settles a step, given the values of the next, which are None after the last."""


class Iteration(Protocol):
    """What a fixed point needs of the recursion beside its backup."""

    def discounts(self) -> list[float]:
        """Each account's."""

    def listed(self, values: Any) -> Array:
        """A value function in the states at which convergence is judged."""

    def hastened(self, settled: Any, changes: list[Array], accuracy: float) -> Sequence[Any]:
        """A guess at the fixed point that is better than the settled values."""

    def averaged(self, first: Any, second: Any) -> Any:
        """The mean of two value functions."""

    def largest_reward(self) -> float: ...

    def why_no_fixed_point(self) -> str: ...


@dataclasses.dataclass(frozen=True)
class Goal:
    """How exactly a fixed point is wanted."""

    tolerance: float = TOLERANCE
    start: Sequence[Any] | None = None
    """The values to start from."""
    enough: int | None = None
    """Stop after this many sweeps, converged or not. It is for a plan that only guides exploring."""


@dataclasses.dataclass(frozen=True)
class Horizon:
    steps: int
    """How many steps a policy tells apart."""
    discount: float

    unending = False

    @property
    def public(self) -> int | None:
        """As `Game.horizon` has it."""
        return self.steps

    @property
    def length(self) -> float:
        """About how many steps count toward a value."""
        return self.steps

    def episode(self, tail: float = _TAIL) -> int:
        """How many steps an episode is played for."""
        return self.steps

    def weights(self, steps: int) -> Array:
        """What each of the first steps counts for in a return."""
        return self.discount ** np.arange(steps)

    def solve(self, backup: Backup[Done], iteration: Iteration, goal: Goal) -> list[Done]:
        """Every step, settled: by backward induction."""
        settled: list[Done] = []
        later = None
        for step in reversed(range(self.steps)):
            settled.append(backup(step, later))
            later = settled[-1].values
        return settled[::-1]

    def open_gaps(self, gaps: Array) -> Array:
        """What the stage games' open gaps at later steps add to each step's bound."""
        later = np.zeros(self.steps)
        for step in reversed(range(self.steps - 1)):
            later[step] = self.discount * (gaps[step + 1] + later[step + 1])
        return later


@dataclasses.dataclass(frozen=True)
class Unending(Horizon):
    """One step, whose next values are its own.

    With myopic followers the backup T is a contraction, so |TV - V*| <= |TV - V| · discount / (1 - discount).
    That is the stopping rule, however V was guessed. Guesses that stop helping give way to plain sweeps.
    """

    unending = True

    @property
    def public(self) -> None:
        return None

    @property
    def length(self) -> float:
        return 1 / (1 - self.discount)

    def episode(self, tail: float = _TAIL) -> int:
        return math.ceil(math.log(tail) / math.log(self.discount)) if self.discount else 1

    @staticmethod
    def _first_guess(backup: Backup[Done], iteration: Iteration) -> Sequence[Any]:
        """The myopic policy's values."""
        myopic = backup(0, None)
        if any(values is None for values in myopic.values):  # There is no data yet.
            return myopic.values
        return iteration.hastened(myopic, [iteration.listed(values) for values in myopic.values], 0.0)

    def solve(self, backup: Backup[Done], iteration: Iteration, goal: Goal) -> list[Done]:
        reach = [discount / (1 - discount) for discount in iteration.discounts()]
        if max(reach) * _FLOAT_ERROR > goal.tolerance:
            raise SolverError(
                f"At a discount of {max(iteration.discounts())!r}, double precision cannot bound the values' "
                f"error by {goal.tolerance:g} of their scale. Use a discount of at most 0.9999999."
            )
        least_scale = iteration.largest_reward() * _FLOAT_ERROR / goal.tolerance * (1 + max(reach))
        progress = _Progress(patience=math.ceil(50 + 5 * max(reach)))
        later = goal.start or self._first_guess(backup, iteration)
        while True:
            settled = backup(0, later)
            values = [iteration.listed(part) for part in settled.values]
            changes = [new - iteration.listed(old) for new, old in zip(values, later)]
            scales = [max(np.abs(part).max(), least_scale) or 1.0 for part in values]
            error = max(
                far * np.abs(change).max() / scale for far, change, scale in zip(reach, changes, scales)
            )
            if error <= goal.tolerance or progress.sweeps == goal.enough:
                return [settled]
            progress.note(error)
            if progress.stalls == 0:
                later = iteration.hastened(settled, changes, goal.tolerance * min(scales))
            elif progress.stalls == 1:
                later = settled.values
            elif progress.stalls == 2:
                later = [iteration.averaged(old, new) for old, new in zip(later, settled.values)]
            else:
                raise SolverError(
                    f"The values did not converge: after {progress.sweeps:,} sweeps they may still be off by "
                    f"{error:.2g} of their scale. {iteration.why_no_fixed_point()}"
                )

    def open_gaps(self, gaps: Array) -> Array:
        return gaps * self.discount / (1 - self.discount)


@dataclasses.dataclass
class _Progress:
    """Counts how often the error has failed to halve within `patience` sweeps, as a contraction's would."""

    patience: int
    sweeps: int = 0
    stalls: int = 0
    _mark: float = math.inf
    _marked_at: int = 0

    def note(self, error: float) -> None:
        self.sweeps += 1
        if error < self._mark / 2:
            self._mark = error
            self._marked_at = self.sweeps
        elif self.sweeps - self._marked_at > self.patience:
            self.stalls += 1
            self._mark = math.inf
            self._marked_at = self.sweeps


def checked_discount(discount: Any) -> float:
    return check_number(discount, "discount", "a number from 0 to 1, such as 0.95", most=1)


def horizon_of(steps: Any, discount: Any, name: str = "horizon") -> Horizon:
    """H steps, discounted or not, or with a discount alone an unending game."""
    if discount is None:
        return Horizon(check_count(steps, name), 1.0)
    discount = checked_discount(discount)
    if steps is not None:
        return Horizon(check_count(steps, name), discount)
    if discount == 1:
        raise InputError(
            "discount is 1 and there is no horizon, so the returns would be infinite. Use a discount under "
            "1, or give a horizon."
        )
    return Unending(1, discount)
