"""The LP of one node of the branch and bound, over joint distributions of all the players' actions.

Variable k·A + a is leader action a with the k-th profile that the node allows. Constraints for which there
is no room are left out, which only loosens the bound.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout
from torchsne._jit import step

LOW, HIGH, BEST, NODE_ROWS = range(4)
"""The rows of a node: each probability's range, and whether its action must be a best response."""

_MAX_ENTRIES = 2**25  # of the constraint matrix: 256 MB


class Game(NamedTuple):
    leader: Float[Array, "A J"]
    followers: Float[Array, "N A J"]
    offsets: Int[Array, "2+N"]
    strides: Int[Array, "1+N"]
    slots: Int[Array, "J N"]


class Relaxation(NamedTuple):
    allowed: Int[Array, "J"]
    """The profiles in which no action is ruled out."""
    c: Float[Array, "cells"]
    rows: Float[Array, "cells m"]


def root_rows(layout: Layout) -> int:
    """How many constraints a correlated equilibrium has."""
    return sum(b * (b - 1) for b in layout.num_actions[1:])


def room_for_rows(layout: Layout) -> int:
    """The most constraints that a node's LP can have, as far as memory allows."""
    most = 2 * layout.followers * layout.cells + 2 * sum(b * b for b in layout.num_actions[1:])
    return min(most, _MAX_ENTRIES // layout.cells)


def fits(layout: Layout) -> bool:
    """Whether there is room for all of the root's constraints."""
    return root_rows(layout) <= room_for_rows(layout)


@step
def write_objective(game: Game, node: Float[Array, "3 T"], lp: Relaxation) -> int:
    """List the profiles that the node allows, with the leader's payoffs. Returns their number."""
    count, actions, profiles = game.followers.shape
    size = 0
    for j in range(profiles):
        alive = True
        for i in range(count):
            alive &= node[HIGH, game.slots[j, i]] > 0
        if alive:
            lp.allowed[size] = j
            for a in range(actions):
                lp.c[size * actions + a] = game.leader[a, j]
            size += 1
    return size


@step
def _add_preference(game: Game, lp: Relaxation, size: int, m: int, i: int, own: int, pair: tuple) -> int:
    """Add: where follower `i` plays `own`, the first action of `pair` would pay it as much as the second."""
    if m == lp.rows.shape[1]:
        return m
    actions = game.leader.shape[0]
    to_better = (pair[0] - own) * game.strides[1 + i]
    to_worse = (pair[1] - own) * game.strides[1 + i]
    for k in range(size):
        j = lp.allowed[k]
        for a in range(actions):
            gap = 0.0
            if game.slots[j, i] == own:
                gap = game.followers[i, a, j + to_better] - game.followers[i, a, j + to_worse]
            lp.rows[k * actions + a, m] = gap
    return m + 1


@step
def _add_incentives(game: Game, node: Float[Array, "3 T"], lp: Relaxation, size: int, m: int, i: int) -> int:
    """Add follower `i`'s best-response constraints after the first `m`. Returns the new number.

    Whichever action it plays, a follower has the same belief, and so the same best responses.
    """
    first = game.offsets[1 + i]
    last = game.offsets[2 + i]
    anchor = -1  # An action that must be a best response, if there is one.
    for t in range(first, last):
        if node[BEST, t]:
            anchor = t
    for own in range(first, last):
        if node[HIGH, own] == 0:
            continue
        best = own if anchor < 0 else anchor
        for t in range(first, last):
            if t != best:
                m = _add_preference(game, lp, size, m, i, own, (best, t))
                if t == own or node[BEST, t] > 0:
                    m = _add_preference(game, lp, size, m, i, own, (t, best))
    return m


@step
def _add_ranges(game: Game, node: Float[Array, "3 T"], lp: Relaxation, size: int, m: int, i: int) -> int:
    """Add: each of follower `i`'s probabilities keeps to its range, given each choice of the others."""
    actions = game.leader.shape[0]
    first = game.offsets[1 + i]
    last = game.offsets[2 + i]
    marker = -1  # The profiles in which it plays this action stand for the choices of the other followers.
    for t in range(first, last):
        if node[HIGH, t] > 0:
            marker = t
    for t in range(first, last):
        for side in range(LOW, HIGH + 1):
            limit = node[side, t]
            if not 0 < limit < 1:
                continue
            sign = 1.0 if side == LOW else -1.0
            for context in range(size):
                if game.slots[lp.allowed[context], i] != marker or m + actions > lp.rows.shape[1]:
                    continue
                for k in range(size):
                    j = lp.allowed[k]
                    own = game.slots[j, i]
                    entry = 0.0
                    if j + (marker - own) * game.strides[1 + i] == lp.allowed[context]:
                        entry = sign * ((own == t) - limit)
                    for a in range(actions):
                        for given in range(actions):
                            lp.rows[k * actions + a, m + given] = entry if a == given else 0.0
                m += actions
    return m


@step
def write_constraints(game: Game, node: Float[Array, "3 T"], lp: Relaxation, size: int) -> int:
    """Write the node's constraints on the first `size` allowed profiles. Returns their number."""
    m = 0
    for i in range(len(game.followers)):
        m = _add_incentives(game, node, lp, size, m, i)
        m = _add_ranges(game, node, lp, size, m, i)
    return m
