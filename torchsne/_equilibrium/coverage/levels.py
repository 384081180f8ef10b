"""What it takes to hold a rational attacker's payoffs down to a level, and what that allows at each target.

Holding target t to level l takes cover (uncovered - l) / drop, where `drop` is what full cover takes from
the attacker. The sum over the targets, the need, is convex and piecewise linear in l.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING, ZERO
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._jit import step

SUMMING = 1e-13  # The error of a sum of coverages, as a share of it.
NO_COVER = -1.0
"""In place of a coverage, where none makes the target the attacked one."""


class Levels(NamedTuple):
    """What is known of one attacker's payoffs before any target is singled out."""

    resources: float
    lowest: float
    """The lowest level to which all the targets can be held at once."""
    tolerance: float
    """The rounding error in a level."""
    firmest: int
    """The target whose least payoff is greatest."""
    floor: float
    """That payoff. No cover holds the attacker below it."""
    second_floor: float
    """The same among the other targets."""


class Table(NamedTuple):
    """The need at each uncovered payoff, in falling order. Before it is built, the arrays are scratch."""

    heights: Float[Array, "T"]
    rates: Float[Array, "T"]
    """How fast the need grows below each height."""
    needs: Float[Array, "T"]
    spare: Float[Array, "T"]


@step
def drop_at(payoffs: Float[Array, "2 T"], t: int) -> float:
    """What full cover takes from the payoff, or 0 if that is only rounding error."""
    drop = payoffs[UNCOVERED, t] - payoffs[COVERED, t]
    return drop if abs(drop) > ROUNDING * abs(payoffs[UNCOVERED, t]) + 1e-300 else 0.0


@step
def water_level(table: Table, count: int, budget: float, start: float) -> tuple[float, float]:
    """The lowest level, from `start` up, at which the first `count` heights and rates need at most `budget`.

    Newton's method from below never overshoots, so a height that it passes is dropped for good, and it ends
    on the exact level (Michelot, 1986). Returns that level and its rounding error. The entries are spoilt.
    """
    level = start
    before = -1
    while True:
        need = 0.0
        rate = 0.0
        kept = 0
        for i in range(count):
            height = table.heights[i]
            own_rate = table.rates[i]
            table.heights[kept] = height
            table.rates[kept] = own_rate
            above = height > level  # Used as a number: a branch here would be mispredicted half the time.
            need += above * (height - level) * own_rate
            rate += above * own_rate
            kept += above
        count = kept
        if need > budget:
            level += (need - budget) / rate
        if need <= budget or kept == before:
            return level, 4 * ROUNDING * abs(level) + (SUMMING * need / rate if kept else 0.0)
        before = kept


@step
def survey(attacker: Float[Array, "2 T"], resources: float, table: Table) -> Levels:
    firmest = ZERO
    floor = -np.inf
    second_floor = -np.inf
    top = -np.inf
    count = ZERO
    for t in range(attacker.shape[1]):
        drop = drop_at(attacker, t)
        least = attacker[COVERED, t] if drop > 0 else attacker[UNCOVERED, t]
        top = max(top, attacker[UNCOVERED, t])
        if least > floor:
            firmest = t
        second_floor = max(second_floor, min(floor, least))
        floor = max(floor, least)
        if drop > 0:
            table.heights[count] = attacker[UNCOVERED, t]
            table.rates[count] = 1.0 / drop
            count += 1
    lowest, tolerance = water_level(table, count, resources, floor if resources > 0 else top)
    return Levels(resources, lowest, tolerance, firmest, floor, second_floor)


@step
def _sort(table: Table, count: int) -> None:
    """Put the first `count` heights in falling order, with their rates: a merge sort from the bottom up."""
    heights, rates, new_heights, new_rates = table
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            middle = min(start + width, count)
            end = min(middle + width, count)
            left = start
            right = middle
            for place in range(start, end):
                from_left = right == end or (left < middle and heights[left] >= heights[right])
                source = left if from_left else right
                new_heights[place] = heights[source]
                new_rates[place] = rates[source]
                left += from_left
                right += not from_left
        for place in range(count):
            heights[place] = new_heights[place]
            rates[place] = new_rates[place]
        width *= 2


@step
def tabulate(attacker: Float[Array, "2 T"], bottom: float, table: Table) -> int:
    """Build the table for the levels down to `bottom`. Returns its length."""
    count = ZERO
    for t in range(attacker.shape[1]):
        drop = drop_at(attacker, t)
        if drop > 0 and attacker[UNCOVERED, t] > bottom:
            table.heights[count] = attacker[UNCOVERED, t]
            table.rates[count] = 1.0 / drop
            count += 1
    _sort(table, count)
    table.needs[0] = 0.0
    for i in range(1, count):
        table.needs[i] = table.needs[i - 1] + table.rates[i - 1] * (table.heights[i - 1] - table.heights[i])
        table.rates[i] += table.rates[i - 1]
    return count


@step
def _need_at(table: Table, count: int, level: float) -> tuple[float, float]:
    """The need at a level, and how fast it grows below."""
    above = 0
    end = count
    while above < end:
        middle = (above + end) // 2
        if table.heights[middle] >= level:
            above = middle + 1
        else:
            end = middle
    if above == 0:
        return 0.0, 0.0
    rate = table.rates[above - 1]
    return table.needs[above - 1] + rate * (table.heights[above - 1] - level), rate


@step
def span(attacker: Float[Array, "2 T"], t: int, margin: float, levels: Levels) -> tuple[float, float]:
    """Limits on the cover of target `t` if it is to lead the others by `margin`. They cross if it can't.

    They are exact where there is no margin and cover deters. Otherwise `reach` narrows them.
    """
    others_floor = levels.second_floor if t == levels.firmest else levels.floor
    slack = attacker[UNCOVERED, t] - max(others_floor + margin, levels.lowest)
    drop = drop_at(attacker, t)
    most = min(1.0, levels.resources)
    if slack - min(drop, 0.0) * most < -levels.tolerance:
        return 0.0, NO_COVER
    if drop > 0:
        return 0.0, min(most, max(slack, 0.0) / drop)
    return (min(most, slack / drop) if drop < 0 and slack < 0 else 0.0), most


@step
def reach(
    attacker: Float[Array, "2 T"],
    t: int,
    margin: float,
    upward: bool,
    levels: Levels,
    table: Table,
    count: int,
) -> float:
    """The most cover (or the least) with which target `t` can lead the others by `margin`, or NO_COVER.

    The resources that this takes are convex in the cover, so Newton's method from outside finds the end.
    """
    least, most = span(attacker, t, margin, levels)
    if most < least:
        return NO_COVER
    cover = most if upward else least
    drop = drop_at(attacker, t)
    if drop > 0 and margin == 0:
        return cover
    while True:
        level = attacker[UNCOVERED, t] - cover * drop - margin
        need, rate = _need_at(table, count, level)
        error = SUMMING * levels.resources + ROUNDING * need
        if drop > 0:  # The table counts this target too.
            need -= (attacker[UNCOVERED, t] - level) / drop
            rate = max(rate - 1.0 / drop, 0.0)
        excess = cover + need - levels.resources
        if excess <= error + rate * (levels.tolerance + ROUNDING * abs(level)):
            return cover
        slope = 1.0 + drop * rate
        moved = min(max(cover - excess / slope, least), most)
        if not (moved < cover if upward else moved > cover):
            return NO_COVER
        cover = moved
