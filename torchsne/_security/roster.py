"""`torchsne.roster`: which targets to cover on each day."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from torchsne._arrays import Array, Data, as_array, check_size, first_index
from torchsne._equilibrium.coverage.patrols import draw_patrols, draw_shifts
from torchsne._equilibrium.solve import Equilibrium
from torchsne._errors import InputError, check_count, check_number
from torchsne._io.states import state_columns
from torchsne._labelled import is_labelled
from torchsne._play.policy import Policy, TablePolicy
from torchsne.games._names import Names

_ROUNDING = 1e-6
"""A total that passes a limit by this share of it is at the limit. It allows for single precision."""
_BLOCK = 2**20
"""About how many pairs of a day and a target are drawn at once."""
_NOBODY = -1


class _Roster:
    """The patrols of each day in each state, as places among the targets."""

    def __init__(self, days: int, states: int, targets: int, resources: float) -> None:
        self.resources = min(resources, targets)
        self.whole = math.floor(self.resources)
        check_size(days * states * (self.whole + 1), "The roster", "Draw fewer days at a time.", 2**27)
        self.patrols: Int[Array, "days S R"] = np.full((days, states, self.whole), _NOBODY, np.int32)
        self.part_time: Int[Array, "days S"] = np.full((days, states), _NOBODY, np.int32)
        self.shares: Float[Array, "days S"] = np.zeros((days, states))

    def draw(
        self, days: Int[Array, "n"], state: int, coverage: Float[Array, "T"], rng: np.random.Generator
    ) -> None:
        """Fill in these days."""
        total = coverage.sum()
        needs_part_time = total > self.whole * (1 + _ROUNDING)
        limit = self.resources if needs_part_time else self.whole
        if total > limit:
            coverage = coverage * (limit / total)
        for block in np.array_split(days, 1 + len(days) * len(coverage) // _BLOCK):
            if needs_part_time:
                shifts = draw_shifts(coverage, len(block), rng)
                covered = shifts == 1
                self.part_time[block, state] = np.where(covered, 0.0, shifts).argmax(1)
                self.shares[block, state] = min(total, limit) - self.whole
            else:
                covered = draw_patrols(np.tile(coverage, (len(block), 1)), rng)
            day, target = np.nonzero(covered)
            patrol = np.arange(len(day)) - np.searchsorted(day, day)
            self.patrols[block[day], state, patrol] = target

    def frame(self, names: Names) -> pd.DataFrame:
        days, states = self.shares.shape
        targets = pd.CategoricalDtype(names.actions[1])
        columns = {"day": np.repeat(np.arange(1, days + 1), states)}
        if states > 1:
            columns.update(state_columns(names, np.tile(np.arange(states), days)))
        for patrol in range(self.whole):
            codes = self.patrols[:, :, patrol].ravel()
            columns[f"patrol_{patrol + 1}"] = pd.Categorical.from_codes(codes, dtype=targets)
        if self.resources > self.whole:
            columns["part_time"] = pd.Categorical.from_codes(self.part_time.ravel(), dtype=targets)
            columns["part_time_share"] = self.shares.ravel().round(12)
        return pd.DataFrame(columns)


def _checked_coverage(coverage: Data) -> Float[Array, "T"]:
    chances = as_array(coverage, "coverage")
    if chances.ndim != 1 or len(chances) == 0:
        raise InputError(f"coverage has shape {chances.shape}. Give one chance for each target, or a policy.")
    outside = ~((chances >= 0) & (chances <= 1 + _ROUNDING))
    if outside.any():
        (index,) = first_index(outside)
        raise InputError(f"coverage has {chances[index]:g} at index {index}. Use 0 to 1.")
    return chances.clip(max=1)


def _checked_resources(resources: float | None, total: float) -> float:
    """The resources, if they suffice for the total coverage. By default, just enough."""
    if resources is None:
        return round(total) if math.isclose(total, round(total), rel_tol=_ROUNDING) else total
    resources = check_number(resources, "resources", "the number of patrols, 0 or more")
    if total > resources * (1 + _ROUNDING):
        raise InputError(f"The coverage adds up to {total:.8g}, which is more than resources={resources:g}.")
    return resources


def _coverages_of(policy: Policy) -> tuple[Float[Array, "steps S T"], Names]:
    if not isinstance(policy, TablePolicy) or policy._layout.resources is None:
        raise InputError(
            "A roster needs a policy of a security game with finite states. For any other states, pass one "
            "state's coverage: policy(step, states).leader[0]."
        )
    return as_array(policy.strategies[..., : policy._layout.commitment]), policy.names


def roster(
    coverage: Policy | Equilibrium | Data,
    days: int,
    *,
    resources: float | None = None,
    targets: Sequence[str] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Draw the targets to cover on each day, so that each target's long-run share is its coverage.

    The days are drawn independently, and none uses more than the resources. A fraction of a resource is a
    part-time patrol: with 2.5, a day has two patrols and a third for half of the day, at hours that the
    attacker must not be able to foresee.

    Args:
        coverage: Each target's chance of being covered, `[T]`, or the result of `solve_security`. Or a policy
            of a `SecurityGame`: day 1 is then step 0, and the steps start over after the horizon.
        days: How many to draw.
        resources: The patrols that there are. Default: the policy's, or else the total coverage.
        targets: The targets' labels. Default: the policy's, a pandas series' index, or numbers from 0.
        seed: Makes the draw repeat. Anyone who knows it can predict the roster, so by default the draw comes
            from the system's entropy.

    Returns:
        A row for each `day`, counted from 1. With several states there is a row for each day and `state`:
        follow the one for the state that the day finds. `patrol_1`, `patrol_2` and so on name the targets, in
        their order, and are empty where a patrol isn't needed. With fractional resources, `part_time` names
        one more target, and `part_time_share` is its share of the day.

    Raises:
        InputError: A coverage is outside 0 to 1, or the total passes the resources.

    Example:
        >>> import torchsne
        >>> days = torchsne.roster([1.0, 0.5, 0.5], 1000, targets=["gate", "river", "ridge"])
        >>> days.columns.tolist(), set(days.patrol_1)
        (['day', 'patrol_1', 'patrol_2'], {'gate'})
    """
    days = check_count(days, "days")
    rng = np.random.default_rng(None if seed is None else check_count(seed, "seed", 0))
    if isinstance(coverage, Policy):
        coverages, names = _coverages_of(coverage)
        resources = coverage._layout.resources if resources is None else resources
    else:
        if targets is None and is_labelled(coverage):
            targets = list(coverage.axes[0])  # type: ignore[union-attr]
        chances = _checked_coverage(coverage.leader if isinstance(coverage, Equilibrium) else coverage)
        coverages = chances[None, None]
        names = Names.of(1, (2, len(chances)))
    steps, states, count = coverages.shape
    if targets is not None:
        labels = tuple(map(str, targets))
        if len(labels) != count or len(set(labels)) != count:
            raise InputError(f"targets must be {count} different labels, but it is {list(labels[:12])}.")
        names = dataclasses.replace(names, actions=(names.actions[0], labels))

    drawn = _Roster(days, states, count, _checked_resources(resources, float(coverages.sum(2).max())))
    for step, state in np.ndindex(min(steps, days), states):
        drawn.draw(np.arange(step, days, steps), state, coverages[step, state], rng)
    return drawn.frame(names)
