"""Branch and bound over the followers' mixed equilibria.

Each node is an LP over joint distributions of all the players' actions. At the root it is the
correlated-equilibrium LP. A branch first decides that an action is unplayed or a best response. Once the
supports are decided it splits the range of one probability, which must hold whatever the others play. As
the ranges shrink, the joint distribution is forced to be a product. Payoffs must have range 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.profiles import Games
from torchsne._equilibrium.search import relaxation
from torchsne._equilibrium.search.newton import polish
from torchsne._equilibrium.search.relaxation import BEST, HIGH, LOW, NODE_ROWS, Game, Relaxation
from torchsne._equilibrium.simplex import FAILED, OPTIMAL, PRIMAL, STOPPED, Brake, dual_simplex, workspace
from torchsne._equilibrium.stages import Solution, expectation
from torchsne._equilibrium.threads import Stop
from torchsne._jit import kernel, step

GAP = 1e-8
"""The gap, as a share of the leader's payoff range, at which an answer counts as proven."""

_NOISE = 1e-13  # The rounding error in a node's constraints.
_EQUAL = 1e-12  # Values, bounds and probabilities this close are equal.
_NARROWEST = 1e-10  # A narrower range is not split.
_UNDECIDED = 4.0  # More than any score of dependence, so that supports are decided first.
_LEAST_PART = 0.15  # Each side of a split gets at least this share of the range.
_NO_BRANCH = -1


class Limits(NamedTuple):
    """What each game's search may use."""

    nodes: int
    waiting: int
    """The most nodes that are open at once."""
    rows: int
    work: float
    """In matrix entries visited."""


class _Queue(NamedTuple):
    nodes: Float[Array, "waiting 3 T"]
    promise: Float[Array, "waiting"]
    """A bound on what each node holds."""


@step
def _copy(source: Float[Array, "3 T"], target: Float[Array, "3 T"]) -> None:
    for row in range(NODE_ROWS):
        for t in range(source.shape[1]):
            target[row, t] = source[row, t]


@step
def _pop(queue: _Queue, waiting: int, node: Float[Array, "3 T"]) -> float:
    """Move the most promising node, and of equals the newest, to `node`. Returns its promise."""
    last = waiting - 1
    pick = last
    for k in range(last - 1, -1, -1):
        if queue.promise[k] > queue.promise[pick] + _EQUAL:
            pick = k
    promise = queue.promise[pick]
    _copy(queue.nodes[pick], node)
    _copy(queue.nodes[last], queue.nodes[pick])
    queue.promise[pick] = queue.promise[last]
    return promise


@step
def _push_children(queue: _Queue, waiting: int, node: Float[Array, "3 T"], t: int, chance: float) -> None:
    """Split `node` on entry `t`: into unplayed and a best response, or else its range near `chance`."""
    lower = queue.nodes[waiting]
    upper = queue.nodes[waiting + 1]
    _copy(node, lower)
    _copy(node, upper)
    if node[BEST, t]:
        least = (1 - _LEAST_PART) * node[LOW, t] + _LEAST_PART * node[HIGH, t]
        most = _LEAST_PART * node[LOW, t] + (1 - _LEAST_PART) * node[HIGH, t]
        cut = min(max(chance, least), most)
        lower[HIGH, t] = cut
        upper[LOW, t] = cut
    else:
        lower[HIGH, t] = 0.0
        upper[BEST, t] = 1.0


@step
def _read_joint(
    game: Game, lp: Relaxation, size: int, primal: Array, joint: Float[Array, "A J"], z: Float[Array, "T"]
) -> None:
    """Write the LP's joint distribution, and each player's marginal in `z`."""
    count, actions, profiles = game.followers.shape
    for a in range(actions):
        for j in range(profiles):
            joint[a, j] = 0.0
    for t in range(len(z)):
        z[t] = 0.0
    for k in range(size):
        j = lp.allowed[k]
        for a in range(actions):
            mass = primal[k * actions + a]
            joint[a, j] = mass
            z[a] += mass
            for i in range(count):
                z[game.slots[j, i]] += mass


@step
def _most_dependent(
    game: Game, node: Float[Array, "3 T"], joint: Float[Array, "A J"], z: Float[Array, "T"]
) -> int:
    """The played action that is furthest from independent of the others' play, undecided ones first."""
    count, actions, profiles = game.followers.shape
    choice = _NO_BRANCH
    most = -1.0
    for i in range(count):
        first = game.offsets[1 + i]
        last = game.offsets[2 + i]
        for t in range(first, last):
            if z[t] <= _EQUAL or node[HIGH, t] - node[LOW, t] < _NARROWEST:
                continue
            score = 0.0 if node[BEST, t] else _UNDECIDED + z[t]
            for j in range(profiles):
                if game.slots[j, i] == t:
                    for a in range(actions):
                        context = 0.0
                        for s in range(first, last):
                            context += joint[a, j + (s - t) * game.strides[1 + i]]
                        score += abs(joint[a, j] - z[t] * context)
            if score > most:
                choice = t
                most = score
    return choice


@step
def _widest(node: Float[Array, "3 T"], actions: int, z: Float[Array, "T"]) -> int:
    """The follower action with the widest range. `z` becomes the middle of each range."""
    choice = actions
    for t in range(actions, len(z)):
        z[t] = (node[LOW, t] + node[HIGH, t]) / 2
        if node[HIGH, t] - node[LOW, t] > node[HIGH, choice] - node[LOW, choice]:
            choice = t
    return choice


@kernel
def branch_and_bound(games: Games, limits: Limits, stop: Stop, solution: Solution) -> None:
    """Improve each game's strategies and value (minus infinity if none yet), and lower its proven bound.

    Throughout, an equilibrium that pays more than the best so far lies in a waiting node, and pays at most
    that node's promise, or else it pays at most `dropped`. So the search can stop at any time.
    """
    batch, count, actions, profiles = games.followers.shape
    width = solution.strategies.shape[1]
    cells = actions * profiles
    f, labels, tableau = workspace(cells, limits.rows)
    lp = Relaxation(np.empty(profiles, np.int64), np.empty(cells), np.empty((cells, limits.rows)))
    queue = _Queue(np.empty((limits.waiting + 1, NODE_ROWS, width)), np.empty(limits.waiting + 1))
    brake = Brake(stop, np.empty(1))
    node = np.empty((NODE_ROWS, width))
    joint = np.empty((actions, profiles))
    z = np.empty(width)
    trial = np.empty((1, width))

    for g in range(batch):
        game = Game(games.leader[g], games.followers[g], games.offsets, games.strides, games.slots)
        for t in range(width):
            queue.nodes[0, LOW, t] = 0.0
            queue.nodes[0, HIGH, t] = 1.0
            queue.nodes[0, BEST, t] = 0.0
        queue.promise[0] = solution.bound[g]
        waiting = 1
        dropped = -np.inf
        brake.work[0] = limits.work
        for _ in range(limits.nodes):
            if waiting == 0 or waiting > limits.waiting or stop[0] or brake.work[0] < 0:
                break
            bound = _pop(queue, waiting, node)
            waiting -= 1
            floor = solution.value[g] + GAP
            if bound <= floor:
                dropped = max(dropped, bound)
                break
            size = relaxation.write_objective(game, node, lp)
            if size == 0:
                continue
            n = size * actions
            m = relaxation.write_constraints(game, node, lp, size)
            brake.work[0] -= n * m

            status, value = dual_simplex(lp.c, lp.rows, n, m, floor, _NOISE, f, labels, tableau, brake)
            bound = min(bound, value)
            choice = _NO_BRANCH
            if status == FAILED:  # Nothing is learned, and the parent's bound stands.
                choice = _widest(node, actions, z)
            elif status == OPTIMAL:
                _read_joint(game, lp, size, f[PRIMAL], joint, z)
                choice = _most_dependent(game, node, joint, z)
                for t in range(width):
                    trial[0, t] = z[t]
                if polish(game.followers, trial[0], game.offsets, game.slots):
                    earned = expectation(games.leader, g, trial, 0, game.slots)
                    if earned > solution.value[g] + _EQUAL:
                        solution.value[g] = earned
                        for t in range(width):
                            solution.strategies[g, t] = trial[0, t]

            if status == STOPPED or choice == _NO_BRANCH or bound <= solution.value[g] + GAP:
                dropped = max(dropped, bound)
            else:
                _push_children(queue, waiting, node, choice, z[choice])
                queue.promise[waiting] = bound
                queue.promise[waiting + 1] = bound
                waiting += 2

        solution.bound[g] = max(solution.value[g], dropped)
        for k in range(waiting):
            solution.bound[g] = max(solution.bound[g], queue.promise[k])
