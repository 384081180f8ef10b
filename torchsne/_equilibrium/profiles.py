"""The steps that turn a stage game into LPs, one for each profile of the followers' actions.

Variable a is the a-th available leader action. Constraint t - A says that the follower who owns entry t of
the strategies doesn't gain by switching to it. For an action that is played or unavailable, it is all zeros.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._jit import light, step

ROUNDING = 4.5e-16
"""Payoffs closer than this share of their size are equal."""

TINY = 1e-300
"""A smaller range has no finite inverse to speak of."""

_BETTER = 1e-12  # A later profile must beat the best by this share, so that ties go to the first.
_BLOCK = 128  # The queue keeps the largest ceiling of each block of this many profiles.


class Games(NamedTuple):
    """A batch of stage games. `available` and `doubt` have no rows where `Stages` has None."""

    leader: Float[Array, "n A J"]
    followers: Float[Array, "n N A J"]
    available: Bool[Array, "n T"]
    doubt: Float[Array, "n N A J"]
    offsets: Int[Array, "2+N"]
    strides: Int[Array, "1+N"]
    slots: Int[Array, "J N"]


class Scratch(NamedTuple):
    """What is known of the game at hand, and the LP of the profile at hand."""

    own: Int[Array, "A"]
    """The leader's available actions."""
    ceiling: Float[Array, "J"]
    """The most that each profile can pay the leader. Minus infinity if it is unavailable or done."""
    block_ceiling: Float[Array, "blocks"]
    unit: Float[Array, "N"]
    """One over the range of each follower's payoffs."""
    c: Float[Array, "A"]
    rows: Float[Array, "A m"]


@light
def new_scratch(actions: int, profiles: int, count: int, constraints: int) -> Scratch:
    """Every kind of array that a kernel allocates adds to its compile time, so these are all matrices."""
    longest = actions if actions > profiles else profiles
    vectors = np.empty((4, longest + count), np.float64)
    return Scratch(
        own=np.empty((1, actions), np.int64)[0],
        ceiling=vectors[0],
        block_ceiling=vectors[1],
        unit=vectors[2],
        c=vectors[3],
        rows=np.empty((actions, constraints), np.float64),
    )


@step
def available_actions(games: Games, g: int, scratch: Scratch) -> int:
    """List the leader's available actions, and return their number."""
    n = 0
    for a in range(games.leader.shape[1]):
        if len(games.available) == 0 or games.available[g, a]:
            scratch.own[n] = a
            n += 1
    return n


@step
def queue_profiles(games: Games, g: int, n: int, scratch: Scratch) -> None:
    """Find the ceiling of every profile."""
    profiles, count = games.slots.shape
    for j in range(profiles):
        ceiling = -np.inf
        for a in range(n):
            payoff = games.leader[g, scratch.own[a], j]
            ceiling = payoff if payoff > ceiling else ceiling
        if len(games.available):
            for i in range(count):
                if not games.available[g, games.slots[j, i]]:
                    ceiling = -np.inf
        scratch.ceiling[j] = ceiling
    for block in range((profiles + _BLOCK - 1) // _BLOCK):
        scratch.block_ceiling[block] = np.inf


@step
def _first_largest(values: Float[Array, "size"], start: int, stop: int) -> int:
    first = start
    largest = values[start]
    for k in range(start + 1, stop):
        first = k if values[k] > largest else first
        largest = values[k] if values[k] > largest else largest
    return first


@step
def next_profile(scratch: Scratch, profiles: int) -> int:
    """The first profile with the largest ceiling, without reading all of a long list.

    A block's ceiling is never under those of its profiles. It is lowered when it proves to be out of date.
    """
    blocks = (profiles + _BLOCK - 1) // _BLOCK
    while True:
        block = _first_largest(scratch.block_ceiling, 0, blocks)
        start = block * _BLOCK
        stop = start + _BLOCK if block < blocks - 1 else profiles
        j = _first_largest(scratch.ceiling, start, stop)
        if blocks == 1 or not scratch.ceiling[j] < scratch.block_ceiling[block]:
            return j
        scratch.block_ceiling[block] = scratch.ceiling[j]


@step
def measure_units(games: Games, g: int, n: int, scratch: Scratch) -> float:
    """Find each follower's unit. Returns the rounding error, in units, of payoffs that lie far from zero."""
    profiles, count = games.slots.shape
    noise = 0.0
    for i in range(count):
        low = np.inf
        high = -np.inf
        for j in range(profiles):
            if scratch.ceiling[j] > -np.inf:
                # Each column has its own extremes, so that the processor can work on several at once.
                least = np.inf
                most = -np.inf
                for a in range(n):
                    payoff = games.followers[g, i, scratch.own[a], j]
                    least = payoff if payoff < least else least
                    most = payoff if payoff > most else most
                low = least if least < low else low
                high = most if most > high else high
        scratch.unit[i] = 1.0 / (high - low) if high - low > TINY else 1.0
        error = ROUNDING * (low if low > -high else -high) * scratch.unit[i]
        if high > low and error > noise:
            noise = error
    return noise


@step
def is_deviation(games: Games, g: int, played: int, t: int) -> bool:
    """Whether the follower who plays entry `played` can switch to its entry `t`."""
    return t != played and (len(games.available) == 0 or games.available[g, t])


@step
def write_program(games: Games, g: int, j: int, n: int, top: float, margin: float, scratch: Scratch) -> None:
    """Write the LP of profile `j`, with the leader's payoffs less `top` and the followers' in units."""
    actions = games.leader.shape[1]
    for a in range(n):
        scratch.c[a] = games.leader[g, scratch.own[a], j] - top

    for i in range(games.slots.shape[1]):
        first = games.offsets[1 + i]
        choices = games.offsets[2 + i] - first
        stride = games.strides[1 + i]
        played = games.slots[j, i]
        base = j - (played - first) * stride  # The profile in which this follower plays its first action.
        unit = scratch.unit[i]
        for a in range(n):
            payoffs = games.followers[g, i, scratch.own[a]]
            mine = payoffs[j]
            for b in range(choices):  # Unsigned indices need no test for wrapping, which lets it vectorise.
                gap = mine - payoffs[np.uint64(base + b * stride)]
                entry = gap * unit if abs(gap) > ROUNDING * abs(mine) else 0.0
                scratch.rows[a, np.uint64(first - actions + b)] = entry

        if margin != 0 or len(games.available) or len(games.doubt):
            for b in range(choices):
                constraint = first - actions + b
                counts = is_deviation(games, g, played, first + b)
                for a in range(n):
                    entry = scratch.rows[a, constraint]
                    if len(games.doubt):
                        doubt = games.doubt[g, i, scratch.own[a]]
                        entry -= (doubt[j] + doubt[base + b * stride]) * unit
                    scratch.rows[a, constraint] = entry - margin * unit if counts else 0.0


@step
def floor_above(value: float, top: float) -> float:
    """What a later profile must beat, once one has reached `value`."""
    return value + _BETTER * abs(value) + ROUNDING * abs(top)


@step
def record(
    games: Games,
    j: int,
    n: int,
    scratch: Scratch,
    commitment: Float[Array, "n"],
    strategies: Float[Array, "T"],
) -> None:
    """Write the strategies of all players: the commitment, and profile `j`."""
    for t in range(len(strategies)):
        strategies[t] = 0.0
    for a in range(n):
        strategies[scratch.own[a]] = commitment[a]
    for i in range(games.slots.shape[1]):
        strategies[games.slots[j, i]] = 1.0
