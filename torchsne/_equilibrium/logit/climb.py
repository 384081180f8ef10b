"""The search for a commitment against several logit followers: BFGS from the best of many candidates.

Every value comes from following the principal branch afresh. That value can jump as the commitment moves, so
the search is a heuristic.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.elimination import eliminate
from torchsne._equilibrium.logit.face import Face, choose_face, copy, longest_step, newton_move, place_trial
from torchsne._equilibrium.logit.path import Followers, Path, chance_of_others, follow, linearise
from torchsne._equilibrium.threads import Stop
from torchsne._jit import inner, kernel

_ITERATIONS = 60
_FAILURES = 30  # The trials that one climb may reject. At a jump in the value, each one closes in on it.
_SUFFICIENT = 1e-4  # Armijo's share of the gain that the slope promises.
_ROUNDING = 1e-13  # The value's error, as a share of the leader's range.


class Leader(NamedTuple):
    """The leader's side of a batch of games, or of one game without the batch axis."""

    payoffs: Float[Array, "*n A J"]
    """From -1 to 0."""
    rows: Bool[Array, "*n A"]


class Memory(NamedTuple):
    """Scratch space for BFGS."""

    curvature: Float[Array, "A A"]
    moved: Float[Array, "A"]
    fall: Float[Array, "A"]
    """How much the gradient fell over the last move."""
    foreseen: Float[Array, "A"]
    """How much the curvature said that it would."""


def new_memory(actions: int) -> Memory:
    return Memory(np.empty((actions, actions)), np.empty(actions), np.empty(actions), np.empty(actions))


@inner
def _value(leader: Leader, game: Followers, commitment: Float[Array, "A"], path: Path, face: Face) -> float:
    """What the commitment earns against the play in `path`. Each row's payoff goes into the gradient."""
    for a in range(len(commitment)):
        face.gradient[a] = 0.0
    value = 0.0
    for j in range(len(game.slots)):
        chance = 1.0
        for i in range(game.slots.shape[1]):
            chance *= path.chance[game.slots[j, i]]
        for a in range(len(commitment)):
            face.gradient[a] += chance * leader.payoffs[a, j]
            value += chance * commitment[a] * leader.payoffs[a, j]
    return value


@inner
def _add_reaction(
    leader: Leader, game: Followers, commitment: Float[Array, "A"], path: Path, face: Face
) -> None:
    """Add the followers' reaction to the gradient, by the adjoint of the equilibrium's equations."""
    system = path.system
    width = len(path.chance)
    profiles, count = game.slots.shape
    linearise(game, path)
    weights = path.tangent  # Of the rows of `system`. The path is finished with its tangent.
    for t in range(width):
        weights[t] = system[t, t]
        for column in range(t):
            system[t, column], system[column, t] = system[column, t], system[t, column]
        system[t, width] = 0.0
        system[t, width + 1] = 0.0
    for column in range(width + 3):
        system[width, column] = 0.0
    system[width, width] = 1.0
    for j in range(profiles):
        paid = 0.0
        for a in range(len(commitment)):
            paid += commitment[a] * leader.payoffs[a, j]
        for i in range(count):
            t = game.slots[j, i]
            system[t, width + 1] += paid * path.chance[t] * chance_of_others(game, path, j, i)
    eliminate(system)

    for i in range(count):
        best = path.likeliest[i]
        total = 0.0
        for t in range(game.offsets[i], game.offsets[i + 1]):
            weights[t] *= system[t, width + 1] if game.columns[t] and t != best else 0.0
            total += weights[t]
        weights[best] = -total
        for j in range(profiles):
            weight = path.trial[width] * weights[game.slots[j, i]] * chance_of_others(game, path, j, i)
            for a in range(len(commitment)):
                face.gradient[a] += weight * game.payoffs[i, a, j]


@inner
def _learn_curvature(memory: Memory) -> None:
    """The BFGS update, with Powell's damping, which keeps the curvature positive definite."""
    actions = len(memory.moved)
    foreseen = 0.0
    seen = 0.0
    for a in range(actions):
        memory.foreseen[a] = 0.0
        for other in range(actions):
            memory.foreseen[a] += memory.curvature[a, other] * memory.moved[other]
        foreseen += memory.moved[a] * memory.foreseen[a]
        seen += memory.moved[a] * memory.fall[a]
    if not foreseen > 0:
        return
    if seen < 0.2 * foreseen:
        trust = 0.8 * foreseen / (foreseen - seen)
        seen = 0.2 * foreseen
        for a in range(actions):
            memory.fall[a] = trust * memory.fall[a] + (1 - trust) * memory.foreseen[a]
    for a in range(actions):
        for other in range(actions):
            memory.curvature[a, other] += memory.fall[a] * memory.fall[other] / seen
            memory.curvature[a, other] -= memory.foreseen[a] * memory.foreseen[other] / foreseen


@inner
def _restrict_curvature(memory: Memory, face: Face, size: int) -> None:
    full = memory.curvature
    pivot = face.actions[0]
    for i in range(1, size):
        for j in range(1, i + 1):
            a = face.actions[i]
            other = face.actions[j]
            face.curvature[i, j] = full[a, other] - full[a, pivot] - full[pivot, other] + full[pivot, pivot]


@inner
def _climb(
    leader: Leader,
    game: Followers,
    rationality: float,
    commitment: Float[Array, "A"],
    path: Path,
    face: Face,
    memory: Memory,
) -> float:
    """Move the commitment uphill, and give its value. `path` must hold the equilibrium at the start."""
    actions = len(commitment)
    for a in range(actions):
        for other in range(actions):
            memory.curvature[a, other] = 0.1 if a == other else 0.0
    value = _value(leader, game, commitment, path, face)
    failures = 0
    reach = 1.0  # The furthest that any action's chance may move in a step.
    for iteration in range(_ITERATIONS + 2 * actions):
        _add_reaction(leader, game, commitment, path, face)
        if iteration > 0:
            for a in range(actions):
                memory.fall[a] -= face.gradient[a]
            _learn_curvature(memory)
        copy(face.gradient, memory.fall)
        size = choose_face(commitment, leader.rows, face)
        _restrict_curvature(memory, face, size)
        slope = newton_move(commitment, face, size)
        if not slope > 1e-3 * _ROUNDING:
            break
        length = 0.0
        for i in range(size):
            length = max(length, abs(face.move[i]))
        step = min(longest_step(commitment, face, size), reach / length)
        reach *= 2
        while True:
            place_trial(commitment, face, size, step)
            if follow(game, face.trial, rationality, path):
                reached = _value(leader, game, face.trial, path, face)
                if reached - value >= _SUFFICIENT * step * slope - _ROUNDING:
                    break
            failures += 1
            if failures == _FAILURES:
                return value
            step *= 0.4
            reach = 2 * step * length
        for a in range(actions):
            memory.moved[a] = face.trial[a] - commitment[a]
        copy(face.trial, commitment)
        value = reached
    return value


@kernel
def climb_from(
    leaders: Leader,
    games: Followers,
    rationality: Float[Array, "n"],
    starts: Float[Array, "n starts A"],
    path: Path,
    face: Face,
    memory: Memory,
    stop: Stop,
    values: Float[Array, "n starts"],
) -> None:
    """Climb from each start whose value is finite, and update both in place."""
    for g in range(len(starts)):
        leader = Leader(leaders.payoffs[g], leaders.rows[g])
        game = Followers(games.payoffs[g], games.columns[g], games.offsets, games.slots)
        for s in range(starts.shape[1]):
            if not stop[0] and values[g, s] > -np.inf and follow(game, starts[g, s], rationality[g], path):
                values[g, s] = _climb(leader, game, rationality[g], starts[g, s], path, face, memory)
