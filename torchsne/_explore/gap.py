"""Bounds on the paper's gap_ε: what a leader loses by counting on followers who give up ε/H at each step."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.simplex import maximise_each
from torchsne._equilibrium.stages import Solution, Stages
from torchsne._explore.accuracy import best_values, truly_onward
from torchsne._play.planning import optimum
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._fixed import Committed
from torchsne.games._base import Game
from torchsne.games._known import initial_of, reward_table


class _Lenient(FollowerModel):
    """Followers who give up as much as `slack` to please the leader."""

    def __init__(self, slack: float) -> None:
        self._slack = slack

    def commit(self, q: Float[Array, "n A J"], stages: Stages) -> Solution:
        return solve_pure(q, stages, margin=-self._slack)


class _Futures(NamedTuple):
    """What follows each case."""

    gap: Float[Array, "S A B"]
    best: Float[Array, "S A B"]
    worst: Float[Array, "S A B"]


def _widest_gap(
    rewards: Float[Array, "S A B"],
    follower: Float[Array, "S A B"],
    usable: Bool[Array, "S A B"],
    futures: _Futures,
    slack: float,
) -> Float[Array, "S"]:
    """The most by which any commitment's nearly best response can outdo its exact one, by LPs."""
    states, _, responses = rewards.shape
    offered = usable.max(1)
    barred_rows = -1.0 * ~usable.max(2, keepdims=True)
    gap = np.zeros(states)
    for near, exact in itertools.product(range(responses), repeat=2):
        objective = futures.gap[..., near]
        if near != exact:
            objective = (rewards + futures.best)[..., near] - (rewards + futures.worst)[..., exact]
        is_nearly_best = (follower[..., near, None] - follower + slack) * usable
        is_best = (follower[..., exact, None] - follower) * usable
        rows = np.concatenate([is_nearly_best, is_best, barred_rows], 2)
        value = maximise_each(np.ascontiguousarray(objective), rows)[0]
        gap = np.maximum(gap, np.where(offered[:, near] & offered[:, exact], value, 0.0))
    return gap


def gap_bounds(game: Game, accuracy: float, allowed: Bool[Array, "H S cells"]) -> tuple[float, float]:
    """A lower and an upper bound.

    The lower one is the gap of the policy that is best against such a follower. The upper one holds for
    every policy: where the two responses first differ, it grants the best future to one and the worst to
    the other. With several followers the bounds are 0 and the range of all values.
    """
    table = reward_table(game)
    onward = truly_onward(game)
    initial = initial_of(game)
    horizon, states, cells = allowed.shape
    slack = accuracy / horizon
    own = table.leader.reshape(-1, states, cells, 1)
    most = best_values(own, allowed, onward)[..., 0]
    least = -best_values(-own, allowed, onward)[..., 0]
    if table.layout.followers > 1:
        return 0.0, float(initial @ (most[0] - least[0]))

    loose = optimum(game, _Lenient(slack))
    strict = optimum(game, Committed(Rational(), loose.strategies[..., : table.layout.commitment], 0.0))
    lower = max(float(initial @ (loose.value[0] - strict.value[0])), 0.0)

    hopes = np.vstack([loose.value, np.zeros(states)])
    gap = np.zeros(states)
    for step in reversed(range(horizon)):
        rewards, stages = table.at(step)
        later = onward(step, np.stack([gap, hopes[step + 1], least[step + 1]], 1))
        futures = _Futures(*np.moveaxis(later.reshape(*rewards.shape, 3), 3, 0))
        gap = _widest_gap(
            rewards, stages.followers[:, 0], allowed[step].reshape(rewards.shape), futures, slack
        )
    upper = min(float(initial @ gap), float(initial @ (loose.value[0] - least[0])))
    return lower, max(lower, upper)
