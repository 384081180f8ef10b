"""Every extreme Nash equilibrium of two followers, from the vertices of their best-response polytopes.

The leader's payoff is bilinear in the two strategies, so its best and its worst equilibrium are among
these, in degenerate games too.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.search.newton import solve_linear
from torchsne._jit import kernel, step

MAX_ACTIONS = 12
"""The most actions of both followers together for which listing the vertices is quick."""

_LEAST_PIVOT = 1e-12
_ROOM = 4  # The equilibria for each game that the first attempt has room for.


class _Vertices(NamedTuple):
    """One follower's vertex strategies. Sets of actions are bit masks."""

    points: Float[Array, "room own"]
    played: Int[Array, "room"]
    answers: Int[Array, "room"]
    """The other follower's best responses to each."""


@functools.cache
def _bases(rows: int, columns: int) -> Int[Array, "bases 2"]:
    """Every pair of equally large, non-empty sets of the two followers' actions, as bit masks."""
    masks = [(i, j) for i in range(1, 2**rows) for j in range(1, 2**columns)]
    return np.array([(i, j) for i, j in masks if i.bit_count() == j.bit_count()])


@step
def _equalise(
    payoff: Float[Array, "own other"], support: int, tight: int, system: Array, point: Float[Array, "own"]
) -> bool:
    """Find the weights on `support` under which each action in `tight` pays the other follower 1."""
    own, other = payoff.shape
    size = 0
    for b in range(other):
        if tight >> b & 1:
            k = 0
            for a in range(own):
                if support >> a & 1:
                    system[size, k] = payoff[a, b]
                    k += 1
            system[size, k] = 1.0
            size += 1
    if not solve_linear(system, size, _LEAST_PIVOT):
        return False
    k = 0
    for a in range(own):
        point[a] = 0.0
        if support >> a & 1:
            point[a] = system[k, size]
            k += 1
    return True


@step
def _labels(
    payoff: Float[Array, "own other"], point: Float[Array, "own"], tolerance: float
) -> tuple[int, int]:
    """The actions that `point` plays, and the best responses to it. Both are empty if it is no vertex.

    A vertex is made a distribution, in place.
    """
    own, other = payoff.shape
    played = 0
    total = 0.0
    for a in range(own):
        if point[a] < -tolerance:
            return 0, 0
        if point[a] > tolerance:
            played |= 1 << a
            total += point[a]
        else:
            point[a] = 0.0
    answers = 0
    for b in range(other):
        earned = 0.0
        for a in range(own):
            earned += point[a] * payoff[a, b]
        if earned > 1 + tolerance:
            return 0, 0
        if earned >= 1 - tolerance:
            answers |= 1 << b
    for a in range(own):
        point[a] /= total
    return played, answers


@step
def _list_vertices(
    payoff: Float[Array, "own other"],
    supports: Int[Array, "bases"],
    tights: Int[Array, "bases"],
    tolerance: float,
    system: Float[Array, "rows columns"],
    vertices: _Vertices,
) -> int:
    """List each vertex once, and return their number. `payoff` is the other follower's, and positive."""
    found = 0
    for basis in range(len(supports)):
        point = vertices.points[found]
        if not _equalise(payoff, supports[basis], tights[basis], system, point):
            continue
        played, answers = _labels(payoff, point, tolerance)
        new = played != 0
        for k in range(found):
            new &= vertices.played[k] != played or vertices.answers[k] != answers
        if new:
            vertices.played[found] = played
            vertices.answers[found] = answers
            found += 1
    return found


@kernel
def _enumerate(
    followers: Float[Array, "n 2 B1 B2"],
    bases: Int[Array, "bases 2"],
    tolerance: float,
    out: Float[Array, "room 1+B"],
) -> int:
    """Pair the vertices that play only best responses to each other (Mangasarian, 1964).

    A row of `out` gets a game's index and an equilibrium. Returns their number, even if there is no room.
    """
    games, _, rows, columns = followers.shape
    room = len(bases) + 1
    first = _Vertices(np.empty((room, rows)), np.empty(room, np.int64), np.empty(room, np.int64))
    second = _Vertices(np.empty((room, columns)), np.empty(room, np.int64), np.empty(room, np.int64))
    system = np.empty((rows, rows + 1))
    to_first = np.empty((columns, rows))
    to_second = np.empty((rows, columns))
    found = 0
    for g in range(games):
        for a in range(rows):
            for b in range(columns):
                to_first[b, a] = 1 + followers[g, 0, a, b]
                to_second[a, b] = 1 + followers[g, 1, a, b]
        firsts = _list_vertices(to_second, bases[:, 0], bases[:, 1], tolerance, system, first)
        seconds = _list_vertices(to_first, bases[:, 1], bases[:, 0], tolerance, system, second)
        for i in range(firsts):
            for j in range(seconds):
                if first.played[i] & ~second.answers[j] or second.played[j] & ~first.answers[i]:
                    continue
                if found < len(out):
                    out[found, 0] = g
                    for a in range(rows):
                        out[found, 1 + a] = first.points[i, a]
                    for b in range(columns):
                        out[found, 1 + rows + b] = second.points[j, b]
                found += 1
    return found


def extreme_equilibria(
    followers: Float[Array, "n 2 B1 B2"], tolerance: float
) -> tuple[Int[Array, "k"], Float[Array, "k B1+B2"]]:
    """The equilibria of all the games, with the game of each. Payoffs must lie in [0, 1]."""
    games, _, rows, columns = followers.shape
    room = _ROOM * games
    while True:
        out = np.empty((room, 1 + rows + columns))
        found = _enumerate(followers, _bases(rows, columns), tolerance, out)
        if found <= room:
            return out[:found, 0].astype(np.int64), out[:found, 1:]
        room = found
