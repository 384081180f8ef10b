"""The best coverage against rational attackers, of one type or several."""

import functools
import itertools
import math

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.bayesian.search import solve_types
from torchsne._equilibrium.coverage import COVERED, UNCOVERED
from torchsne._equilibrium.coverage.attacks import payoffs_at, respond, search_attacks
from torchsne._equilibrium.coverage.grid import settle
from torchsne._equilibrium.coverage.single import solve_single
from torchsne._equilibrium.coverage.spending import CRUMBS
from torchsne._equilibrium.stages import Solution
from torchsne._equilibrium.threads import Stop, over_games

_MOST_CELLS = 2**13  # Up to this many corners times targets, the matrix form may be used,
_MOST_PROFILES = 2**17  # if there are at most this many profiles of attacks,
_FEW_CORNERS = 8  # or so few corners that it can cut their simplex.
_LONG = 2**30  # Work enough that `over_games` gives each game a worker, and so can hear Ctrl-C.


@functools.lru_cache(maxsize=32)
def _corners(targets: int, resources: float) -> Float[Array, "A T"] | None:
    """The corners of the set of coverages, or None if there are too many."""
    whole = math.floor(resources)
    fraction = resources - whole
    corners: list[Array] = []
    for size in range(whole + 1):
        for chosen in itertools.combinations(range(targets), size):
            full = np.isin(np.arange(targets), chosen) * 1.0
            corners.append(full)
            if (len(corners) + (targets if fraction and size == whole else 0)) * targets > _MOST_CELLS:
                return None
            if fraction and size == whole:
                corners.extend(full + fraction * np.eye(targets)[full == 0])
    return np.array(corners)


def _as_matrix(payoffs: Float[Array, "n K 2 T"], corners: Float[Array, "A T"]) -> Float[Array, "n K A T"]:
    return (1 - corners) * payoffs[:, :, None, UNCOVERED] + corners * payoffs[:, :, None, COVERED]


def _search(
    defender: Float[Array, "n K 2 T"],
    attacker: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    pessimistic: bool,
    margin: float,
    time_limit: float,
) -> tuple[Float[Array, "n T"], Array, Float[Array, "n"]]:
    """The coverages, a mask of the games that allow the margin, and the bounds without it."""
    n, types, _, targets = defender.shape
    corners = _corners(targets, resources)
    if corners is not None and (len(corners) <= _FEW_CORNERS or targets**types <= _MOST_PROFILES):
        leader = _as_matrix(defender, corners)
        follower = _as_matrix(attacker, corners)
        matrix = solve_types(
            leader, follower, shares, pessimistic=pessimistic, margin=margin, time_limit=time_limit
        )
        return matrix.strategies[:, : len(corners)] @ corners, matrix.value > -np.inf, matrix.bound

    coverage = np.zeros((n, targets))
    solved = np.zeros(n, np.bool_)
    bound = np.empty(n)

    def solve(games: slice, stop: Stop) -> None:
        for g in range(n)[games]:
            if stop[0]:
                return
            game = (defender[g], attacker[g], shares, resources, pessimistic)
            found, bound[g] = search_attacks(*game, margin, time_limit, stop)
            if margin > 0:
                _, bound[g] = search_attacks(*game, 0.0, time_limit, stop)
            if found is not None:
                coverage[g] = found
                solved[g] = True

    over_games(solve, n, _LONG)
    return coverage, solved, bound


def _spend_rest(
    defender: Float[Array, "n K 2 T"],
    attacker: Float[Array, "n K 2 T"],
    attacked: Int[Array, "n K"],
    resources: float,
    coverage: Float[Array, "n T"],
) -> None:
    """Spread what is left over the unattacked targets where cover draws no type and does no harm."""
    harmless: Array = np.asarray((attacker[:, :, COVERED] <= attacker[:, :, UNCOVERED]).all(1))
    harmless &= (defender[:, :, COVERED] >= defender[:, :, UNCOVERED]).all(1)
    np.put_along_axis(harmless, attacked, False, 1)
    headroom = harmless * (1 - coverage)
    left = resources - coverage.sum(1, keepdims=True)
    left[left <= CRUMBS * resources] = 0.0
    coverage += headroom * left / np.maximum(headroom.sum(1, keepdims=True), left + 1e-300)


def solve_coverage(
    defender: Float[Array, "n K 2 T"],
    attacker: Float[Array, "n K 2 T"],
    shares: Float[Array, "K"],
    resources: float,
    *,
    pessimistic: bool = False,
    margin: float = 0.0,
    time_limit: float = 10.0,
) -> Solution:
    """The best coverage in each game, when the attacker is rational and of type k with chance `shares[k]`.

    Payoffs are uncovered first. The strategies are `[n, T + K*T]`: the coverage, then each type's pure
    attack. A type whose share is 0 attacks too, but has no say in the coverage and needs no margin.

    `bound` is the optimum without the margin, which under pessimistic ties is a supremum. `value` is minus
    infinity where no coverage allows the margin. One type needs no search. With several, the answer after
    `time_limit` seconds on a game is the best found, and `bound` covers what is left.

    Raises:
        SolverError: The time ran out before a coverage with the margin was found or ruled out.
    """
    n, types, _, targets = defender.shape
    resources = float(min(resources, targets))
    if types == 1:
        shape = (n, 2, targets)
        return solve_single(
            defender.reshape(shape), attacker.reshape(shape), resources, bool(pessimistic), float(margin)
        )

    occurs = shares > 0
    present = (defender.compress(occurs, 1), attacker.compress(occurs, 1))
    if occurs.sum() == 1:
        alone = solve_coverage(*present, shares[occurs], resources, pessimistic=pessimistic, margin=margin)
        coverage = alone.strategies[:, :targets].copy()
        solved = alone.value > -np.inf
        bound = alone.bound
    else:
        coverage, solved, bound = _search(
            *present, shares[occurs], resources, bool(pessimistic), float(margin), time_limit
        )
        if (coverage.sum(1) < (1 - CRUMBS) * resources).any():
            _spend_rest(*present, respond(*present, coverage, pessimistic)[0], resources, coverage)
        for row in coverage:
            settle(row, resources)

    attacked, _ = respond(defender, attacker, coverage, pessimistic)
    attacks = np.arange(targets) == attacked[..., None]
    value = np.where(solved, (attacks * payoffs_at(defender, coverage)).sum(2) @ shares, -np.inf)
    strategies = np.hstack([coverage, attacks.reshape(n, types * targets)])
    return Solution(strategies, value, np.maximum(bound, value))
