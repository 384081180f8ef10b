"""The commitment that does best against the worst equilibrium of several followers.

The search over commitments is a heuristic. What each commitment earns is exact, and the optimistic bound
is a proven bound here too.
"""

import functools
import itertools
import math
import time

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._config import Rule
from torchsne._equilibrium import bimatrix
from torchsne._equilibrium.mixed import PROVEN, UnitGame, improve, solve_optimistic
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.stages import Solution, Stages
from torchsne._errors import SolverError

_WARY, _EXACT = 1e-7, 1e-10  # The search also fears near equilibria, so that it ends clear of every tie.
_LEAST_STEP = 2.0**-21
_NODES = 1_000


def _advantages(stages: Stages) -> Float[Array, "n A J deviations"]:
    """How much more each profile pays a follower than each of its actions would."""
    layout, parts = stages.layout, []
    for i, size in enumerate(layout.num_actions[1:]):
        shifts = (np.arange(size) - layout.actions[:, i, None]) * layout.strides[1 + i]
        own = stages.followers[:, i]
        parts.append(own[..., None] - own[:, :, np.arange(layout.profiles)[:, None] + shifts])
    return np.concatenate(parts, -1)


def _strict_rows(game: UnitGame, margin: float) -> Float[Array, "J A deviations"]:
    """For each profile, the constraints that make it strict by a margin in the followers' own units."""
    layout = game.layout
    rows = _advantages(Stages(layout, game.followers[None]))[0].transpose(1, 0, 2)
    room = margin / np.repeat(np.maximum(game.scales[1:], 1e-300), layout.num_actions[1:])
    deviates = (np.arange(layout.offsets[1], layout.width) != layout.slots[..., None]).all(1)
    return rows - (room * deviates)[:, None]


def responses(
    game: UnitGame, commitments: Float[Array, "k A"], pure: bool, tolerance: float = _EXACT
) -> tuple[Int[Array, "e"], Float[Array, "e T"]]:
    """Equilibria that follow the commitments, with the commitment of each.

    A commitment that appears has its worst equilibrium among them. One is absent if it has no pure
    equilibrium and `pure` is set, or if its worst one could not be proven quickly.
    """
    leader, stages = game.facing(commitments)
    layout, counts = stages.layout, game.layout.num_actions[1:]
    if pure:
        owner, profile = np.nonzero((_advantages(stages)[:, 0] >= -tolerance).all(-1))
        followers = np.zeros((len(owner), layout.width - 1))
        np.put_along_axis(followers, layout.slots[profile] - 1, 1.0, 1)
    elif len(counts) == 2 and sum(counts) <= bimatrix.MAX_ACTIONS:
        owner, followers = bimatrix.extreme_equilibria(stages.followers.reshape(-1, 2, *counts), tolerance)
    else:
        worst = solve_pure(-leader, stages)
        improve(-leader, stages, worst, _NODES)
        owner = np.flatnonzero(worst.bound - worst.value <= PROVEN / 10)
        followers = worst.strategies[owner, 1:]
    return owner, np.hstack([commitments[owner], followers])


def against_worst(
    game: UnitGame, commitments: Float[Array, "k A"], rule: Rule, tolerance: float = _EXACT
) -> tuple[Float[Array, "k"], Float[Array, "k T"]]:
    """What each commitment earns against its worst equilibrium, and how.

    It earns minus infinity if that equilibrium is absent, or not strict by the rule's margin.
    """
    owner, strategies = responses(game, commitments, rule.pure, tolerance)
    earned = (game.layout.joint(strategies) * game.leader).sum((1, 2))
    order = np.lexsort((earned, owner))
    first = order[np.unique(owner[order], return_index=True)[1]]
    values, chosen = np.full(len(commitments), -np.inf), np.zeros((len(commitments), game.layout.width))
    values[owner[first]], chosen[owner[first]] = earned[first], strategies[first]
    if rule.margin:
        chance = game.layout.joint(chosen).sum(1)
        room = np.einsum("ka,kad->kd", commitments, _strict_rows(game, rule.margin)[chance.argmax(1)])
        values[(chance.max(1) < 1) | (room < -1e-12).any(1)] = -np.inf
    return values, chosen


@functools.cache
def _lattice(actions: int, points: int) -> tuple[Float[Array, "k A"], float]:
    """The finest even grid of commitments with at most this many points, and its spacing."""
    parts = 1
    while actions > 1 and math.comb(parts + actions, actions - 1) <= points:
        parts += 1
    bars = np.array(list(itertools.combinations(range(parts + actions - 1), actions - 1)))
    return (np.diff(bars, prepend=-1, append=parts + actions - 1) - 1) / parts, 1 / parts


def _strict_commitments(game: UnitGame, margin: float) -> Float[Array, "k A"]:
    """For each pure profile, the best commitments that make it an equilibrium by several margins."""
    rows = _strict_rows(game, margin)
    strict, objective = np.abs(rows).max(1, keepdims=True) > 0, np.ascontiguousarray(game.leader.T)
    found = []
    for extra in (1e-6, 1e-3, 3e-2):
        value, commitment, _ = maximise_each(objective, np.ascontiguousarray(rows - extra * strict))
        found.append(commitment[value > -np.inf])
    return np.concatenate(found)


def _climb(
    game: UnitGame,
    points: Float[Array, "k A"],
    values: Float[Array, "k"],
    step: float,
    rule: Rule,
    deadline: float,
) -> None:
    """Pattern search from each point, in place: along the simplex's edges and in random directions."""
    starts, actions = points.shape
    rng, steps = np.random.default_rng(0), np.full(starts, step)
    edges = np.array([a - b for a, b in itertools.permutations(np.eye(actions), 2)])
    momentum = np.zeros_like(points)
    for _ in range(150):
        live = np.flatnonzero(steps >= _LEAST_STEP)
        if len(live) == 0 or time.monotonic() > deadline:
            return
        along = edges[rng.permutation(len(edges))[:30]]
        moves = np.broadcast_to(along, (len(live), *along.shape))
        if actions > 2:  # Random moves keep to the point's face, and half of them follow its last move.
            support = points[live, None] > 0
            noise = rng.normal(size=(len(live), 6 * min(actions, 6), actions)) * support
            noise -= noise.sum(-1, keepdims=True) / support.sum(-1, keepdims=True) * support
            half = noise.shape[1] // 2
            noise[:, :half] = momentum[live, None] + noise[:, :half] * np.geomspace(0.003, 0.5, half)[:, None]
            moves = np.concatenate([moves, noise], 1)
        trials = points[live, None] + steps[live, None, None] * moves
        trials = np.where(trials > 1e-12, trials, 0.0)
        trials = np.where(trials.any(-1, keepdims=True), trials, points[live, None])
        trials /= trials.sum(-1, keepdims=True)
        earned = against_worst(game, trials.reshape(-1, actions), rule, _WARY)[0].reshape(len(live), -1)
        for k, best, row, options in zip(live, earned.argmax(1), earned, trials):
            if row[best] > values[k] + 1e-9:
                move = options[best] - points[k]
                points[k], values[k], momentum[k] = options[best], row[best], move / np.abs(move).max()
                steps[k] = min(1.5 * steps[k], step)
            else:
                steps[k] /= 3


def solve_pessimistic(game: UnitGame, rule: Rule, time_limit: float | None) -> Solution:
    """The solution, as a batch of one. With no `time_limit`, a short search that is always the same."""
    if rule.pure:
        hopeful = solve_pure(game.leader[None], Stages(game.layout, game.followers[None]))
    else:
        hopeful = solve_optimistic(game, None if time_limit is None else time_limit / 2)
    if hopeful.value[0] == -np.inf:
        return hopeful
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit / 2
    actions = len(game.leader)
    points = np.vstack([hopeful.strategies[:, :actions], np.eye(actions)])
    values = against_worst(game, points, rule, _WARY)[0]

    if values.max() < hopeful.bound[0] - PROVEN and actions > 1:
        lattice, spacing = _lattice(actions, 100 if time_limit is None else 2_000)
        lattice = np.random.default_rng(0).permutation(lattice)  # The time may run out before the end.
        fresh = np.vstack([_strict_commitments(game, rule.margin), lattice])
        size = max(1, 4096 // game.layout.profiles ** (1 if game.layout.followers == 2 else 2))
        for start in range(0, len(fresh), size):
            if time.monotonic() > deadline or values.max() >= hopeful.bound[0] - 10 * PROVEN:
                break
            points = np.vstack([points, fresh[start : start + size]])
            values = np.append(values, against_worst(game, fresh[start : start + size], rule, _WARY)[0])
        if values.max() < hopeful.bound[0] - 10 * PROVEN:
            # Climb from the optimistic commitment, and from the best points that lie apart.
            starts, left = [0], values.copy()
            while len(starts) < (3 if time_limit is None else 8) and left.max() > -np.inf:
                starts.append(int(left.argmax()))
                left[np.abs(points - points[starts[-1]]).max(1) <= 1.5 * spacing] = -np.inf
            points, values = points[starts], values[starts]
            _climb(game, points, values, spacing, rule, deadline)

    commitment = points[values.argmax(), None]
    value, strategies = against_worst(game, commitment, rule, _EXACT)
    if value[0] == -np.inf and not (rule.pure or rule.margin):
        leader, stages = game.facing(commitment)
        against = game._replace(leader=1 - leader[0], followers=stages.followers[0], layout=stages.layout)
        worst = solve_optimistic(against, 10.0 if time_limit is None else time_limit)
        if worst.bound[0] - worst.value[0] > PROVEN:
            raise SolverError(
                "The followers' worst equilibrium could not be proven in time for any commitment. "
                "Raise time_limit, or pass pure=True."
            )
        value, strategies = 1 - worst.value, np.hstack([commitment, worst.strategies[:, 1:]])
    return Solution(strategies, value, np.maximum(hopeful.bound, value))
