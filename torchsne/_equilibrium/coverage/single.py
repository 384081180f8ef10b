"""The best coverage against one rational attacker.

The defender's payoff at the attacked target is linear in that target's cover, so the best is at one end of
the range in which the target stays the attacker's choice. Water-filling gives that range at once where cover
deters and no margin is asked. Otherwise a sorted table gives it in logarithmic time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.game import ROUNDING, ZERO
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.grid import grid_spacing
from torchsne._equilibrium.coverage.levels import (
    NO_COVER,
    Levels,
    Table,
    drop_at,
    reach,
    span,
    survey,
    tabulate,
)
from torchsne._equilibrium.coverage.spending import (
    CRUMBS,
    NO_TARGET,
    guard_twins,
    hold_down,
    is_twin,
    spend_rest,
)
from torchsne._equilibrium.stages import Solution
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import kernel, step

STRICT = 1e-6
"""The default margin under pessimistic ties, as a share of the attacker's payoff range."""
LOSS = 2e-5
"""The default margin shrinks while it costs more than this share of the defender's range."""

_THINNEST = 1e-9  # A target that can't lead by this share of the range can't lead strictly.
_NARROW = 1e3  # Where the payoffs in play span under the range over this, margins shrink in proportion.
_BETTER = 1e-12  # A target must pay this share of what its cover changes more than the best, to replace it.
_NO_TABLE = ZERO - 1


class Choice(NamedTuple):
    target: int
    cover: float
    value: float


@step
def payoff_at(payoffs: Float[Array, "2 T"], t: int, cover: float) -> float:
    return float((1 - cover) * payoffs[UNCOVERED, t] + cover * payoffs[COVERED, t])


@step
def _extremes(payoffs: Float[Array, "2 T"]) -> tuple[float, float]:
    low = np.inf
    high = -np.inf
    for t in range(payoffs.shape[1]):
        low = min(low, min(payoffs[UNCOVERED, t], payoffs[COVERED, t]))
        high = max(high, max(payoffs[UNCOVERED, t], payoffs[COVERED, t]))
    return low, high


@step
def _best_target(
    defender: Float[Array, "2 T"],
    attacker: Float[Array, "2 T"],
    margin: float,
    room: float,
    levels: Levels,
    table: Table,
    count: int,
) -> Choice:
    """The best target to have attacked with a lead of `margin`, among those that could lead by `room`.

    `count` is the length of the table. If there is none yet, it is built once a target needs it.
    """
    best = Choice(NO_TARGET, 0.0, -np.inf)
    for t in range(defender.shape[1]):
        if max(defender[UNCOVERED, t], defender[COVERED, t]) <= best.value:
            continue
        least, most = span(attacker, t, margin, levels)
        harm = drop_at(defender, t)
        upward = harm <= 0
        needed = best.value + _BETTER * abs(harm) + 2 * ROUNDING * abs(defender[UNCOVERED, t])
        if most < least or payoff_at(defender, t, most if upward else least) <= needed:
            continue
        if count == _NO_TABLE and (margin > 0 or drop_at(attacker, t) <= 0):
            count = tabulate(attacker, levels.lowest - margin - 2 * levels.tolerance, table)
        cover = reach(attacker, t, margin, upward, levels, table, count)
        if cover == NO_COVER or payoff_at(defender, t, cover) <= needed:
            continue
        if room == 0 or reach(attacker, t, room, upward, levels, table, count) != NO_COVER:
            best = Choice(t, cover, payoff_at(defender, t, cover))
    return best


@step
def worst_attack(
    defender: Float[Array, "2 T"],
    attacker: Float[Array, "2 T"],
    coverage: Float[Array, "T"],
    tolerance: float,
) -> int:
    """Of the attacker's best targets, the defender's worst."""
    best = -np.inf
    for t in range(len(coverage)):
        best = max(best, payoff_at(attacker, t, coverage[t]))
    target = 0
    worst = np.inf
    for t in range(len(coverage)):
        paid = payoff_at(defender, t, coverage[t])
        if payoff_at(attacker, t, coverage[t]) >= best - tolerance and paid < worst:
            worst = paid
            target = t
    return target


@step
def _strictly(
    defender: Float[Array, "2 T"],
    attacker: Float[Array, "2 T"],
    levels: Levels,
    table: Table,
    coverage: Float[Array, "T"],
) -> tuple[Choice, float, float]:
    """The choice under pessimistic ties, the lead that it is given, and the supremum.

    The choice has NO_TARGET where the twins are best, and then `coverage` is filled. It is worth minus
    infinity where nothing can lead strictly.
    """
    low, high = _extremes(attacker)
    unit = high - low if high > low else 1.0
    if high > levels.lowest + levels.tolerance:
        unit = min(unit, _NARROW * (high - levels.lowest))
    noise = levels.tolerance + (high - low) * grid_spacing(levels.resources)
    thinnest = max(_THINNEST * unit, 8 * noise)
    margin = max(STRICT * unit, thinnest)
    low, high = _extremes(defender)
    affordable = LOSS * (high - low)

    twins = 0
    for t in range(len(coverage)):
        twins += is_twin(attacker, t, levels)
    at_twins = -np.inf
    if twins > 1 and guard_twins(defender, attacker, thinnest, levels, table, coverage) > -np.inf:
        at_twins = guard_twins(defender, attacker, 0.0, levels, table, coverage)
    count = tabulate(attacker, levels.lowest - margin - 2 * levels.tolerance, table)
    best = _best_target(defender, attacker, 0.0, thinnest, levels, table, count)
    supremum = max(best.value, at_twins)
    if supremum == -np.inf:
        return best, 0.0, supremum

    while True:
        if at_twins > best.value:
            choice = Choice(NO_TARGET, 0.0, guard_twins(defender, attacker, margin, levels, table, coverage))
        else:
            t = best.target
            cover = reach(attacker, t, margin, drop_at(defender, t) <= 0, levels, table, count)
            choice = Choice(t, cover, -np.inf if cover == NO_COVER else payoff_at(defender, t, cover))
        if choice.value >= supremum - affordable or margin == thinnest:
            return choice, margin, supremum
        margin = max(margin / 10, thinnest)


@kernel
def _solve_games(
    defenders: Float[Array, "n 2 T"],
    attackers: Float[Array, "n 2 T"],
    resources: float,
    pessimistic: bool,
    margin: float,
    stop: Stop,
    scratch: Float[Array, "4 T"],
    solution: Solution,
) -> None:
    games, _, targets = defenders.shape
    table = Table(scratch[0], scratch[1], scratch[2], scratch[3])
    for g in range(games):
        if stop[0]:
            return
        defender = defenders[g]
        attacker = attackers[g]
        coverage = solution.strategies[g][:targets]
        levels = survey(attacker, resources, table)

        choice = Choice(NO_TARGET, 0.0, -np.inf)
        lead = 0.0
        bound = -np.inf
        if pessimistic:
            choice, lead, bound = _strictly(defender, attacker, levels, table, coverage)
        tied = pessimistic and bound == -np.inf  # As with no resources: the tie can't be broken.
        if bound == -np.inf:
            choice = _best_target(defender, attacker, 0.0, 0.0, levels, table, _NO_TABLE)
            bound = choice.value
        if tied and resources == 0:
            for t in range(targets):
                coverage[t] = 0.0
            bound = defender[UNCOVERED, worst_attack(defender, attacker, coverage, 2 * levels.tolerance)]
        if margin > 0:
            lead = margin
            choice = _best_target(defender, attacker, margin, 0.0, levels, table, _NO_TABLE)
        solution.bound[g] = bound
        solution.value[g] = choice.value
        if choice.value == -np.inf:
            continue

        target = choice.target
        left = resources
        if target != NO_TARGET:
            level = payoff_at(attacker, target, choice.cover) - lead
            left = hold_down(attacker, level, target, choice.cover, resources, coverage)
        if left > CRUMBS * resources:
            spend_rest(defender, attacker, target, resources, table, coverage)
        if target == NO_TARGET or tied:
            target = worst_attack(defender, attacker, coverage, 2 * levels.tolerance)
        solution.strategies[g, targets + target] = 1.0
        value = payoff_at(defender, target, coverage[target])
        solution.value[g] = value
        solution.bound[g] = max(bound, value) if pessimistic or margin > 0 else value


def solve_single(
    defender: Float[Array, "n 2 T"],
    attacker: Float[Array, "n 2 T"],
    resources: float,
    pessimistic: bool,
    margin: float,
) -> Solution:
    """The coverage and the attack, `[n, 2T]`. The resources are at most T."""
    n, _, targets = defender.shape
    strategies = np.zeros((n, 2 * targets))
    value = np.empty(n)
    bound = np.empty(n)

    def solve(games: slice, stop: Stop) -> None:
        part = Solution(strategies[games], value[games], bound[games])
        scratch = np.empty((len(Table._fields), targets))
        _solve_games(defender[games], attacker[games], resources, pessimistic, margin, stop, scratch, part)

    over_games(solve, n, 2 * targets)
    return Solution(strategies, value, bound)


@kernel
def cover_ranges(attackers: Float[Array, "K 2 T"], resources: float, margins: Float[Array, "K"]) -> Array:
    """`[K, 2, T]`: the least and most cover with which each type could attack each target, or NO_COVER."""
    types, _, targets = attackers.shape
    ranges = np.empty((types, 2, targets))
    table = Table(np.empty(targets), np.empty(targets), np.empty(targets), np.empty(targets))
    for k in range(types):
        levels = survey(attackers[k], resources, table)
        count = tabulate(attackers[k], levels.lowest - margins[k] - 2 * levels.tolerance, table)
        for t in range(targets):
            for end in range(2):
                ranges[k, end, t] = reach(attackers[k], t, margins[k], end == 1, levels, table, count)
    return ranges
