"""Branch and bound over the followers' mixed equilibria.

Each node is an LP over joint distributions of all the players' actions. At the root it is the
correlated-equilibrium LP. A branch first decides that an action is unplayed or a best response. Once the
supports are decided it splits the range of one probability, which must hold whatever the others play. As
the ranges shrink, the joint distribution is forced to be a product. Payoffs must have range 1.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.newton import polish
from torchsne._equilibrium.simplex import FAILED, OPTIMAL, PRIMAL, dual_simplex, workspace
from torchsne._equilibrium.stages import Layout, expectation
from torchsne._jit import inner, kernel

GAP = 1e-8
"""The gap, as a share of the leader's payoff range, at which an answer counts as proven."""

_LOW, _HIGH, _BEST = range(3)  # A node: each probability's range, and whether its action is a best response.
_MAX_OPEN = 50_000


def most_rows(layout: Layout) -> int:
    """The most constraints that a node's LP can have."""
    return 2 * layout.followers * layout.cells + 2 * sum(b * b for b in layout.num_actions[1:])


@inner
def _write_rows(
    followers: Float[Array, "N A J"],
    node: Float[Array, "3 T"],
    kept: Int[Array, "J"],
    size: int,
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    slots: Int[Array, "J N"],
    rows: Float[Array, "cells m"],
) -> int:
    """Write a node's constraints. Variable k·A + a is leader action a with the k-th kept profile."""
    count, actions, _ = followers.shape
    m = 0
    for i in range(count):
        first, last, stride = offsets[1 + i], offsets[2 + i], strides[1 + i]
        anchor, played = -1, -1
        for t in range(first, last):
            anchor = t if node[_BEST, t] else anchor
            played = t if node[_HIGH, t] > 0 else played

        # Whichever action it plays, a follower has the same belief, and so the same best responses.
        for own in range(first, last):
            if node[_HIGH, own] == 0:
                continue
            best = own if anchor < 0 else anchor
            for t in range(first, last):
                both_ways = t == own or node[_BEST, t] > 0
                for sign in range(1, -2 if both_ways else 0, -2):
                    if t == best:
                        continue
                    for k in range(size):
                        j = kept[k]
                        for a in range(actions):
                            gap = 0.0
                            if slots[j, i] == own:
                                gap = followers[i, a, j + (best - own) * stride]
                                gap -= followers[i, a, j + (t - own) * stride]
                            rows[k * actions + a, m] = sign * gap
                    m += 1

        # A probability's range holds given each choice of the others.
        for t in range(first, last):
            for side in range(2):
                limit = node[side, t]
                if not 0 < limit < 1:
                    continue
                for context in range(size):
                    if slots[kept[context], i] != played:
                        continue
                    for k in range(size):
                        j, entry = kept[k], 0.0
                        if j + (played - slots[j, i]) * stride == kept[context]:
                            entry = (1 - 2 * side) * ((slots[j, i] == t) - limit)
                        for a in range(actions):
                            for other in range(actions):
                                rows[k * actions + a, m + other] = entry if a == other else 0.0
                    m += actions
    return m


@inner
def _choose_branch(
    joint: Float[Array, "A J"],
    z: Float[Array, "T"],
    node: Float[Array, "3 T"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    slots: Int[Array, "J N"],
) -> int:
    """The played action that is furthest from independent of the others' play, undecided ones first."""
    choice, most = -1, -1.0
    for i in range(slots.shape[1]):
        first, last = offsets[1 + i], offsets[2 + i]
        for t in range(first, last):
            if z[t] <= 1e-12 or node[_HIGH, t] - node[_LOW, t] < 1e-10:
                continue
            score = 0.0 if node[_BEST, t] else 4.0 + z[t]
            for j in range(slots.shape[0]):
                if slots[j, i] == t:
                    for a in range(joint.shape[0]):
                        context = 0.0
                        for s in range(first, last):
                            context += joint[a, j + (s - t) * strides[1 + i]]
                        score += abs(joint[a, j] - z[t] * context)
            if score > most:
                choice, most = t, score
    return choice


@kernel
def branch_and_bound(
    leader: Float[Array, "n A J"],
    followers: Float[Array, "n N A J"],
    offsets: Int[Array, "2+N"],
    strides: Int[Array, "1+N"],
    slots: Int[Array, "J N"],
    max_rows: int,
    max_nodes: int,
    stop: Bool[Array, "1"],
    strategies: Float[Array, "n T"],
    values: Float[Array, "n"],
    bounds: Float[Array, "n"],
) -> None:
    """Improve each game's `strategies` and `values` (minus infinity if none yet), and prove `bounds`."""
    games, count, actions, profiles = followers.shape
    width = offsets[-1]
    f, labels, tableau = workspace(actions * profiles, max_rows)
    c, rows = np.empty(actions * profiles), np.empty((actions * profiles, max_rows))
    capacity = min(max_nodes, _MAX_OPEN) + 2
    nodes, promise = np.empty((capacity, 3, width)), np.empty(capacity)
    node, joint = np.empty((3, width)), np.empty((actions, profiles))
    kept, z, trial = np.empty(profiles, np.int64), np.empty(width), np.empty((1, width))

    for g in range(games):
        for t in range(width):
            nodes[0, _LOW, t], nodes[0, _HIGH, t], nodes[0, _BEST, t] = 0.0, 1.0, 0.0
        promise[0], waiting, dropped = leader[g].max(), 1, -np.inf
        for _ in range(max_nodes):
            if waiting == 0 or waiting >= capacity - 1 or stop[0]:
                break
            pick = waiting - 1  # The most promising node; of equals, the newest.
            for k in range(waiting - 2, -1, -1):
                if promise[k] > promise[pick] + 1e-12:
                    pick = k
            bound = promise[pick]
            if bound <= values[g] + GAP:
                break
            waiting -= 1
            promise[pick] = promise[waiting]
            for part in range(3):
                for t in range(width):
                    node[part, t], nodes[pick, part, t] = nodes[pick, part, t], nodes[waiting, part, t]

            size = 0
            for j in range(profiles):
                alive = True
                for i in range(count):
                    alive &= node[_HIGH, slots[j, i]] > 0
                if alive:
                    kept[size] = j
                    for a in range(actions):
                        c[size * actions + a] = leader[g, a, j]
                    size += 1
            if size == 0:
                continue
            m = _write_rows(followers[g], node, kept, size, offsets, strides, slots, rows)
            status, value = dual_simplex(
                c, rows, size * actions, m, values[g] + GAP, 1e-13, f, labels, tableau
            )
            if status == FAILED:  # Nothing is learned: keep the parent's bound and halve the widest range.
                choice = actions
                for t in range(actions, width):
                    z[t] = (node[_LOW, t] + node[_HIGH, t]) / 2
                    if node[_HIGH, t] - node[_LOW, t] > node[_HIGH, choice] - node[_LOW, choice]:
                        choice = t
            elif status == OPTIMAL:
                bound = min(bound, value)
                joint.fill(0.0)
                z.fill(0.0)
                for k in range(size):
                    for a in range(actions):
                        mass = f[PRIMAL, k * actions + a]
                        joint[a, kept[k]] = mass
                        z[a] += mass
                        for i in range(count):
                            z[slots[kept[k], i]] += mass
                for t in range(width):
                    trial[0, t] = z[t]
                if polish(followers[g], trial[0], offsets, slots):
                    earned = expectation(leader, g, trial, 0, slots)
                    if earned > values[g] + 1e-12:
                        values[g] = earned
                        for t in range(width):
                            strategies[g, t] = trial[0, t]
                choice = _choose_branch(joint, z, node, offsets, strides, slots)
            else:
                bound, choice = min(bound, value), -1
            if choice < 0 or bound <= values[g] + GAP:
                dropped = max(dropped, bound)
                continue

            for child in range(waiting, waiting + 2):
                promise[child] = bound
                for part in range(3):
                    for t in range(width):
                        nodes[child, part, t] = node[part, t]
            if node[_BEST, choice]:
                low, high = node[_LOW, choice], node[_HIGH, choice]
                cut = min(max(z[choice], 0.85 * low + 0.15 * high), 0.15 * low + 0.85 * high)
                nodes[waiting, _HIGH, choice] = nodes[waiting + 1, _LOW, choice] = cut
            else:
                nodes[waiting, _HIGH, choice], nodes[waiting + 1, _BEST, choice] = 0.0, 1.0
            waiting += 2

        bounds[g] = max(values[g], dropped)
        for k in range(waiting):
            bounds[g] = max(bounds[g], promise[k])
