"""One follower who breaks ties against the leader.

The leader can come as near as it likes to the optimum of any response whose region has an interior (von
Stengel and Zamir, 2010). So each response takes an LP over its closed region, for the supremum, and then one
with a margin, for a commitment that makes it strictly best.
"""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium import profiles
from torchsne._equilibrium.profiles import TINY, Games, Scratch
from torchsne._equilibrium.simplex import FAILED, OPTIMAL, PRIMAL, dual_simplex, on_highs, workspace
from torchsne._equilibrium.stages import Solution
from torchsne._equilibrium.threads import Stop
from torchsne._jit import kernel, step

_STRICT = 1e-6  # The default margin, as a share of the follower's payoff range.
_LOSS = 2e-5  # It shrinks while it costs more than this share of the leader's range,
_SHRINK = 10  # each time by this factor.
_THINNEST = 0.9e-9  # A region with no room for this margin has no interior.
_CLEARANCE = 4  # A margin is at least this many times the payoffs' rounding error.
_ALL_NOISE = 0.01  # With so much rounding error, the follower's payoffs differ by nothing else.
_NEAR_TWIN = 1e3  # Against an action whose payoffs differ by under 1/this, the margin shrinks in proportion.


@step
def _largest_entry(rows: Float[Array, "n m"], n: int, b: int) -> float:
    largest = 0.0
    for a in range(n):
        largest = max(largest, abs(rows[a, b]))
    return largest


@step
def _measure_room(
    games: Games, g: int, j: int, n: int, margin: float, scratch: Scratch, room: Float[Array, "m"]
) -> None:
    """Find what a margin of 1 takes from each constraint of response `j`.

    No margin separates it from an action with the same payoffs. Without a margin from the user, that
    constraint becomes: of the two, `j` is the worse for the leader.
    """
    actions = games.leader.shape[1]
    for b in range(len(room)):
        room[b] = 0.0
        if not profiles.is_deviation(games, g, actions + j, actions + b):
            continue
        largest = _largest_entry(scratch.rows, n, b)
        if margin != 0:
            room[b] = scratch.unit[0]
        elif largest > 0:
            room[b] = min(1.0, _NEAR_TWIN * largest)
        else:
            for a in range(n):
                payoffs = games.leader[g, scratch.own[a]]
                scratch.rows[a, b] = payoffs[b] - payoffs[j]
            largest = max(_largest_entry(scratch.rows, n, b), TINY)
            for a in range(n):
                scratch.rows[a, b] /= largest


@step
def _tighten(rows: Float[Array, "n m"], n: int, room: Float[Array, "m"], margin: float) -> None:
    for a in range(n):
        for b in range(len(room)):
            rows[a, b] -= margin * room[b]


@step
def _allowed_loss(c: Float[Array, "n"], n: int) -> float:
    least = 0.0
    for a in range(n):
        least = min(least, c[a])
    return -_LOSS * least


@step
def _optimum(
    scratch: Scratch, n: int, floor: float, noise: float, space: tuple, rescue: bool | None
) -> float:
    """The LP's optimum, or minus infinity if it has none above `floor`. NaN if it failed, with no rescue."""
    f, labels, tableau = space
    m = scratch.rows.shape[1]
    status, value = dual_simplex(scratch.c, scratch.rows, n, m, floor, noise, f, labels, tableau)
    if status == FAILED:
        if rescue is None:
            return np.nan
        return on_highs(scratch.c, scratch.rows, n, m, f)
    return value if status == OPTIMAL else -np.inf


@kernel
def solve_strictly(inputs: tuple, margin: float, stop: Stop, outputs: tuple, rescue: bool | None) -> bool:
    """Solve under pessimistic ties. The arguments, the result and the order are those of `pure._solve_games`.

    Of the responses so far, `best` is the most that a strict commitment earns, and `supremum` is the most
    that one could approach.
    """
    games = Games(*inputs)
    solution = Solution(*outputs)
    batch, count, actions, total = games.followers.shape
    space = workspace(actions, total)
    commitment = space[0][PRIMAL]
    scratch = profiles.new_scratch(actions, total, count, total)
    room = np.empty(total)
    solved = True
    for g in range(batch):
        n = profiles.available_actions(games, g, scratch)
        profiles.queue_profiles(games, g, n, scratch)
        noise = profiles.measure_units(games, g, n, scratch)
        if noise > _ALL_NOISE:
            noise = 0.0
            if margin <= 0:
                scratch.unit[0] = 0.0
        top = -np.inf
        best = -np.inf
        supremum = -np.inf
        floor = -np.inf
        failed = False
        for _ in range(total):
            if stop[0]:
                return True
            j = profiles.next_profile(scratch, total)
            top = max(top, scratch.ceiling[j])
            if failed or scratch.ceiling[j] - top <= floor:
                break
            scratch.ceiling[j] = -np.inf
            profiles.write_program(games, g, j, n, top, 0.0, scratch)
            _measure_room(games, g, j, n, margin, scratch, room)
            closed = _optimum(scratch, n, floor, noise, space, rescue)
            failed = np.isnan(closed)
            if not closed > floor:
                continue

            taken = 0.0  # The margin that the rows now hold.
            wanted = margin if margin > 0 else max(_STRICT, _CLEARANCE * noise)
            while True:
                _tighten(scratch.rows, n, room, wanted - taken)
                value = _optimum(scratch, n, -np.inf, noise, space, rescue)
                failed |= np.isnan(value)
                if value > -np.inf:
                    supremum = max(supremum, max(closed, value))
                if value > floor:
                    best = value
                    floor = profiles.floor_above(value, top)
                    profiles.record(games, j, n, scratch, commitment, solution.strategies[g])
                taken = wanted
                wanted = taken / _SHRINK
                near_enough = value >= closed - _allowed_loss(scratch.c, n)
                if margin > 0 or near_enough or wanted < max(_THINNEST, _CLEARANCE * noise):
                    break
        solution.value[g] = np.nan if failed else top + best
        solution.bound[g] = top + supremum
        solved &= not failed
    return solved
