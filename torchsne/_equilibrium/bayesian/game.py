"""A game with follower types as the search reads it, and the constraints that make a response the best.

A piece of the leader's simplex is a game of the same kind, whose leader actions are the piece's corners.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._jit import step

ZERO = cast(int, np.int64(0))
"""A 0 that Numba doesn't type as a literal, for which it would compile each callee a second time."""

ROUNDING = 4.5e-16  # Payoffs closer than this share of their size are equal.
_MIXING = 2e-15  # The rounding error of a follower's payoff at a corner, as a share of its range.
_ALL_NOISE = 0.01  # Where rounding error is this share of a type's range, the type is indifferent.
_NARROW = 1e3  # Two responses closer than the range over this are kept apart in proportion to their gap.
_TIED = 1e-10  # At a computed commitment, responses within this share of the range are tied.


class TypePayoffs(NamedTuple):
    """Each type's payoffs at the corners of a piece."""

    leader: Float[Array, "K B A"]
    """Counted down from the greatest, and weighted by the type's share."""
    follower: Float[Array, "K B A"]
    """Counted down from the best response, in units of the type's range."""
    alive: Bool[Array, "K B"]
    """The responses that the search must still consider."""


class ResponseRule(NamedTuple):
    margins: Float[Array, "K"]
    """In each type's units."""
    noise: float
    """The rounding error in the followers' payoffs."""
    strict: bool
    """Whether a profile counts only if its region has an interior, as under pessimistic ties."""


@step
def read_leader(
    leader: Float[Array, "K A B"],
    shares: Float[Array, "K"],
    types: Int[Array, "k"],
    actions: Int[Array, "a"],
    responses: Int[Array, "b"],
    game: TypePayoffs,
) -> float:
    """Fill `game.leader` for the given types, actions and responses. Returns the offset taken off."""
    offset = 0.0
    for k in range(len(types)):
        top = -np.inf
        for a in actions:
            for b in responses:
                top = max(top, leader[types[k], a, b])
        share = shares[types[k]]
        offset += share * top
        for b in range(len(responses)):
            for a in range(len(actions)):
                game.leader[k, b, a] = share * (leader[types[k], actions[a], responses[b]] - top)
    return offset


@step
def read_followers(
    follower: Float[Array, "K A B"],
    margin: float,
    types: Int[Array, "k"],
    actions: Int[Array, "a"],
    responses: Int[Array, "b"],
    game: TypePayoffs,
    margins: Float[Array, "k"],
) -> float:
    """Fill `game.follower`, `game.alive` and `margins`. Returns the rounding error in those payoffs."""
    noise = 0.0
    for k in range(len(types)):
        low = np.inf
        high = -np.inf
        for a in actions:
            for b in responses:
                low = min(low, follower[types[k], a, b])
                high = max(high, follower[types[k], a, b])
        error = ROUNDING * max(abs(low), abs(high))
        unit = 0.0
        margins[k] = 1.0 if margin > 0 else 0.0  # An indifferent type allows no margin.
        if error < _ALL_NOISE * (high - low) and high - low > 1e-300:
            unit = 1.0 / (high - low)
            margins[k] = min(margin * unit, 2.0)
        noise = max(noise, error * unit)
        for a in range(len(actions)):
            best = -np.inf
            for b in responses:
                best = max(best, follower[types[k], actions[a], b])
            for b in range(len(responses)):
                game.follower[k, b, a] = (follower[types[k], actions[a], responses[b]] - best) * unit
                game.alive[k, b] = True
    return noise + _MIXING


@step
def room_between(follower: Float[Array, "K B A"], k: int, b: int, rival: int, noise: float) -> float:
    """The unit in which response `b` is kept strictly above a rival. It is 0 for identical twins."""
    largest = 0.0
    for a in range(follower.shape[2]):
        largest = max(largest, abs(follower[k, b, a] - follower[k, rival, a]))
    return min(1.0, _NARROW * largest) if largest > noise else 0.0


@step
def add_rows(
    game: TypePayoffs,
    piece: TypePayoffs,
    rule: ResponseRule,
    k: int,
    b: int,
    rows: Float[Array, "A m"],
    room: Float[Array, "m"],
    m: int,
) -> int:
    """Append the constraints under which type `k` plays `b`, after the first `m`. Returns their new number.

    A twin can't be kept away, so under the strict rule `b` must be the worse of the two for the leader.
    """
    corners = piece.leader.shape[2]
    for rival in range(piece.leader.shape[1]):
        if rival == b:
            continue
        room[m] = room_between(game.follower, k, b, rival, rule.noise) if rule.strict else 1.0
        least = np.inf
        if room[m] > 0:
            for a in range(corners):
                gap = piece.follower[k, b, a] - piece.follower[k, rival, a]
                rows[a, m] = (gap if abs(gap) > rule.noise else 0.0) - rule.margins[k]
                least = min(least, rows[a, m])
        else:
            largest = 1e-300
            for a in range(corners):
                largest = max(largest, abs(game.leader[k, rival, a] - game.leader[k, b, a]))
            for a in range(corners):
                gap = piece.leader[k, rival, a] - piece.leader[k, b, a]
                rows[a, m] = gap / largest if abs(gap) > _MIXING * abs(piece.leader[k, b, a]) else 0.0
                least = min(least, rows[a, m])
        # A constraint that holds at every corner is left out, unless it is yet to be made strict.
        if least < 0 or (rule.strict and room[m] > 0):
            m += 1
    return m


@step
def response_at(
    piece: TypePayoffs, k: int, point: Float[Array, "A"], noise: float, pessimistic: bool
) -> tuple[int, float, float]:
    """Type `k`'s response at a point, what that pays the leader, and by how much it beats the next best."""
    _, responses, corners = piece.leader.shape
    tolerance = _TIED + noise
    chosen = -1
    earned = 0.0
    best = -np.inf
    second = -np.inf
    for b in range(responses):
        own = 0.0
        for a in range(corners):
            own += point[a] * piece.follower[k, b, a]
        if own >= best - tolerance:
            paid = 0.0
            for a in range(corners):
                paid += point[a] * piece.leader[k, b, a]
            if own > best + tolerance or (paid < earned if pessimistic else paid > earned):
                chosen = b
                earned = paid
        second = max(second, min(best, own))
        best = max(best, own)
    return chosen, earned, best - second + tolerance
