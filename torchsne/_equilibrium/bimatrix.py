"""Every extreme Nash equilibrium of two followers, from the vertices of their best-response polytopes.

The leader's payoff is bilinear in the two strategies, so its best and its worst equilibrium are among
these, in degenerate games too.
"""

import functools

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.newton import solve_linear
from torchsne._jit import inner, kernel

MAX_ACTIONS = 12
"""The most actions of both followers together for which listing the vertices is quick."""


@functools.cache
def _bases(rows: int, columns: int) -> Int[Array, "bases 2"]:
    """Every pair of equally large, non-empty sets of the two followers' actions, as bit masks."""
    masks = [(i, j) for i in range(1, 2**rows) for j in range(1, 2**columns)]
    return np.array([(i, j) for i, j in masks if i.bit_count() == j.bit_count()])


@inner
def _vertices(
    payoff: Float[Array, "own other"],
    bases: Int[Array, "bases 2"],
    side: int,
    tolerance: float,
    system: Float[Array, "rows columns"],
    points: Float[Array, "2 bases actions"],
    sets: Int[Array, "2 bases 2"],
) -> int:
    """List one follower's vertex strategies, each with its support and the other's best responses.

    `payoff` is the other follower's, and positive.
    """
    own, other = payoff.shape
    found = 0
    for basis in range(len(bases)):
        support, tight, size = bases[basis, side], bases[basis, 1 - side], 0
        for b in range(other):
            if tight >> b & 1:
                k = 0
                for a in range(own):
                    if support >> a & 1:
                        system[size, k] = payoff[a, b]
                        k += 1
                system[size, k] = 1.0
                size += 1
        if not solve_linear(system, size, 1e-12):
            continue
        k, total, played, best, feasible = 0, 0.0, 0, 0, True
        for a in range(own):
            weight = 0.0
            if support >> a & 1:
                weight = system[k, size]
                k += 1
            feasible &= weight >= -tolerance
            weight = weight if weight > tolerance else 0.0
            played |= (weight > 0) << a
            points[side, found, a] = weight
            total += weight
        if not feasible or played == 0:
            continue
        for b in range(other):
            earned = 0.0
            for a in range(own):
                earned += points[side, found, a] * payoff[a, b]
            feasible &= earned <= 1 + tolerance
            best |= (earned >= 1 - tolerance) << b
        for k in range(found):
            feasible &= sets[side, k, 0] != played or sets[side, k, 1] != best
        if feasible:
            for a in range(own):
                points[side, found, a] /= total
            sets[side, found, 0], sets[side, found, 1] = played, best
            found += 1
    return found


@kernel
def _enumerate(
    followers: Float[Array, "n 2 B1 B2"],
    bases: Int[Array, "bases 2"],
    tolerance: float,
    out: Float[Array, "room 1+B"],
) -> int:
    games, _, rows, columns = followers.shape
    most = max(rows, columns)
    points, sets = np.zeros((2, len(bases) + 1, most)), np.zeros((2, len(bases) + 1, 2), np.int64)
    system, to_first, to_second = (
        np.zeros((most, most + 1)),
        np.zeros((columns, rows)),
        np.zeros((rows, columns)),
    )
    found = 0
    for g in range(games):
        for a in range(rows):
            for b in range(columns):
                to_first[b, a], to_second[a, b] = 1 + followers[g, 0, a, b], 1 + followers[g, 1, a, b]
        first = _vertices(to_second, bases, 0, tolerance, system, points, sets)
        second = _vertices(to_first, bases, 1, tolerance, system, points, sets)
        for i in range(first):
            for j in range(second):
                if sets[0, i, 0] & ~sets[1, j, 1] == 0 and sets[1, j, 0] & ~sets[0, i, 1] == 0:
                    if found < len(out):
                        out[found, 0] = g
                        for a in range(rows):
                            out[found, 1 + a] = points[0, i, a]
                        for b in range(columns):
                            out[found, 1 + rows + b] = points[1, j, b]
                    found += 1
    return found


def extreme_equilibria(
    followers: Float[Array, "n 2 B1 B2"], tolerance: float
) -> tuple[Int[Array, "k"], Float[Array, "k B1+B2"]]:
    """The equilibria of all the games, with the game of each. Payoffs must lie in [0, 1]."""
    games, _, rows, columns = followers.shape
    room = 4 * games
    while True:
        out = np.empty((room, 1 + rows + columns))
        found = _enumerate(followers, _bases(rows, columns), tolerance, out)
        if found <= room:
            return out[:found, 0].astype(np.int64), out[:found, 1:]
        room = found
