"""The best coverage against attackers who pick targets in proportion to the exponential of a utility."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.ascent import attack_chances, climb_from
from torchsne._equilibrium.coverage.grid import settle
from torchsne._equilibrium.coverage.pricing import Demand, Targets
from torchsne._equilibrium.coverage.ratio import Boxes, box_count, maximise_ratio
from torchsne._equilibrium.stages import Solution
from torchsne._equilibrium.threads import Stop, over_games
from torchsne._jit import kernel, step

_WORK_PER_TARGET = 2**7  # In the units of `over_games`.
_WORK_PER_CLIMB = 2**9


@step
def _read(
    defender: Float[Array, "2 T"], utilities: Float[Array, "2 T"], targets: Targets
) -> tuple[float, float]:
    """Fill `targets`. Returns the defender's least payoff and range, which were taken out."""
    low = np.inf
    high = -np.inf
    top = -np.inf
    for side in range(2):
        for t in range(defender.shape[1]):
            low = min(low, defender[side, t])
            high = max(high, defender[side, t])
            top = max(top, utilities[side, t])
    spread = high - low if high > low else 1.0
    for t in range(defender.shape[1]):
        targets.payoff[t] = (defender[UNCOVERED, t] - low) / spread
        targets.gain[t] = (defender[COVERED, t] - defender[UNCOVERED, t]) / spread
        targets.utility[t] = utilities[UNCOVERED, t] - top
        targets.drop[t] = utilities[UNCOVERED, t] - utilities[COVERED, t]
    return low, spread


@kernel
def _solve_alone(
    defender: Float[Array, "n 2 T"],
    utilities: Float[Array, "n 2 T"],
    resources: float,
    count: int,
    stop: Stop,
    strategies: Float[Array, "n width"],
    bound: Float[Array, "n"],
) -> None:
    """Put each game's coverage at the front of `strategies`, searching at most `count` boxes."""
    games, _, size = defender.shape
    targets = Targets(np.empty(size), np.empty(size), np.empty(size), np.empty(size))
    demand = Demand(np.empty(size), np.empty(size), np.empty(size))
    boxes = Boxes(np.empty((count, size)), np.empty((count, size)), np.empty(count), np.empty((count, 2)))
    for g in range(games):
        coverage = strategies[g][:size]
        low, spread = _read(defender[g], utilities[g], targets)
        bound[g] = low + spread * maximise_ratio(targets, resources, boxes, stop, demand, coverage)
        settle(coverage, resources)


@kernel
def _respond(
    defender: Float[Array, "n K 2 T"],
    utilities: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    solution: Solution,
) -> None:
    """Given the coverages, fill in the attacks and the values."""
    games, types, _, size = defender.shape
    for g in range(games):
        row = solution.strategies[g]
        value = 0.0
        for k in range(types):
            chances = row[(1 + k) * size : (2 + k) * size]
            value += shares[k] * attack_chances(defender[g, k], utilities[g, k], 1.0, row[:size], chances)
        solution.value[g] = value
        solution.bound[g] = max(solution.bound[g], value)


def _solve_together(
    defender: Float[Array, "n K 2 T"],
    utilities: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    stop: Stop,
    solution: Solution,
) -> None:
    """Climb from each type's own best coverage, from their mean, and from an even one."""
    n, types, _, size = defender.shape
    own_best = np.empty((n, types, size))
    own_bound = np.empty((n, types))
    games = (defender.reshape(-1, 2, size), utilities.reshape(-1, 2, size))
    _solve_alone(*games, resources, box_count(size), stop, own_best.reshape(-1, size), own_bound.reshape(-1))
    solution.bound[:] = own_bound @ shares

    starts = np.empty((n, types + 2, size))
    starts[:, :types] = own_best
    starts[:, types] = shares @ own_best
    starts[:, types + 1] = resources / size
    unit = defender - defender.min((2, 3), keepdims=True)
    unit /= np.maximum(unit.max((1, 2, 3), keepdims=True), 1e-300)
    climb_from(unit, utilities, shares, resources, starts, stop, solution.strategies)


def solve_quantal_coverage(
    defender: Float[Array, "n K 2 T"],
    utilities: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
) -> Solution:
    """The best coverage found in each game, when the attacker is of type k with chance `shares[k]`.

    A type attacks target t in proportion to exp((1 - c[t]) * utilities[0, t] + c[t] * utilities[1, t]). The
    strategies are `[n, T + K*T]`: the coverage, then each type's chances of attack. `value` is what they
    pay, and `bound` is always a true bound.

    With one type whose utility no cover raises, and cover that never harms the defender, the two meet to
    1e-10 of the defender's range. With several, the search is local, and `bound` is what the defender could
    earn if it knew the type.
    """
    n, types, _, size = defender.shape
    resources = float(min(resources, size))
    strategies = np.empty((n, (1 + types) * size))
    value = np.empty(n)
    bound = np.empty(n)

    def solve(games: slice, stop: Stop) -> None:
        part = Solution(strategies[games], value[games], bound[games])
        if types == 1:
            alone = (defender[games].reshape(-1, 2, size), utilities[games].reshape(-1, 2, size))
            _solve_alone(*alone, resources, box_count(size), stop, part.strategies, part.bound)
        else:
            occurs = shares > 0
            present = (defender[games].compress(occurs, 1), utilities[games].compress(occurs, 1))
            _solve_together(*present, shares[occurs], resources, stop, part)
        _respond(defender[games], utilities[games], shares, part)

    over_games(solve, n, size * (_WORK_PER_TARGET if types == 1 else _WORK_PER_CLIMB * types**2))
    return Solution(strategies, value, bound)
