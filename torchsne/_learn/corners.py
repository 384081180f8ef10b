"""A quick, exact way to solve the same small stage games against one rational follower, again and again.

The commitments to which a response is best form a polytope that depends on the follower's payoffs alone.
The leader's payoff is linear on it, so a best commitment is at one of its corners, whatever Q is. The corners
are listed once, by support enumeration.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.profiles import ROUNDING
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._jit import light
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._base import Wrapper

_MOST_SYSTEMS_A_GAME = 70
"""Those of a 4x4 game. Larger games have so many corners that an LP is as quick."""
_MOST_SYSTEMS = 200_000
_LEAST_GAP = 1e-6
"""Payoffs that differ by a smaller share of their range are left to the LP, which checks its answers."""
_SINGULAR = 1e-20
_TOLERANCE = 1e-12


class Corners(NamedTuple):
    """The corners of a batch of games, game by game, the pure commitments first."""

    starts: Int[Array, "n+1"]
    commitments: Float[Array, "corners A"]
    responses: Int[Array, "corners"]


def _ranges(payoffs: Float[Array, "n A B"]) -> Float[Array, "n 1 1"]:
    spread = np.ptp(payoffs, axis=(1, 2), keepdims=True)
    return np.where(spread > 0, spread, 1.0)


def _corners_of_size(
    payoffs: Float[Array, "n A B"], size: int
) -> tuple[Int[Array, "k"], Float[Array, "k A"], Int[Array, "k"]]:
    """The game, commitment and response wherever `size` actions mix so that `size` responses tie as best."""
    _, actions, responses = payoffs.shape
    supports = np.array(list(itertools.combinations(range(actions), size)))
    ties = np.array(list(itertools.combinations(range(responses), size)))
    unit = _ranges(payoffs)
    tolerance = _TOLERANCE + ROUNDING * np.abs(payoffs / unit).max((1, 2))
    scaled = (payoffs - payoffs[:, :, :1]) / unit

    # The first equation makes the weights add up to 1. Each other one ties a response with the first.
    systems = scaled[:, supports[:, None, None, :], ties[None, :, :, None]]
    systems = systems - systems[..., :1, :]
    systems[..., 0, :] = 1.0
    solvable = np.abs(np.linalg.det(systems)) > _SINGULAR
    weights = np.linalg.solve(systems[solvable], np.eye(size, 1)[None])[..., 0]
    inside = weights.min(1) >= -_TOLERANCE
    game, support, tie = np.argwhere(solvable)[inside].T

    commitments = np.zeros((len(game), actions))
    np.put_along_axis(commitments, supports[support], weights[inside].clip(min=0), 1)
    facing = np.einsum("ka,kab->kb", commitments, scaled[game])
    tied = np.take_along_axis(facing, ties[tie], 1)
    best = tied.min(1) >= facing.max(1) - tolerance[game]
    return game[best].repeat(size), commitments[best].repeat(size, 0), ties[tie[best]].ravel()


def corners_of(payoffs: Float[Array, "n A B"]) -> Corners:
    """From the follower's payoffs."""
    sizes = range(1, min(payoffs.shape[1:]) + 1)
    found = [_corners_of_size(payoffs, size) for size in sizes]
    games, commitments, responses = map(np.concatenate, zip(*found))
    order = games.argsort(kind="stable")
    starts = np.searchsorted(games[order], np.arange(len(payoffs) + 1))
    return Corners(starts, commitments[order], responses[order])


@light
def _best_corners(
    starts: Int[Array, "n+1"],
    commitments: Float[Array, "corners A"],
    responses: Int[Array, "corners"],
    q: Float[Array, "n A B"],
    strategies: Float[Array, "n T"],
    values: Float[Array, "n"],
) -> None:
    """Write each game's best corner into strategies of 0. A later one must win by more than rounding."""
    games, actions, _ = q.shape
    for game in range(games):
        choice = starts[game]
        best = -np.inf
        to_beat = -np.inf
        # An unsigned index spares the check for a negative one.
        for corner in range(np.uint64(starts[game]), np.uint64(starts[game + 1])):
            response = np.uint64(responses[corner])
            value = 0.0
            for action in range(actions):
                value += commitments[corner, action] * q[game, action, response]
            if value > to_beat:
                choice = np.int64(corner)
                best = value
                to_beat = value + actions * ROUNDING * abs(value)
        for action in range(actions):
            strategies[game, action] = commitments[choice, action]
        strategies[game, actions + responses[choice]] = 1.0
        values[game] = best


class Cornered(Wrapper):
    """Scores the corners of each table of stage games. There is one table, or one for each step."""

    def __init__(self, inner: FollowerModel, tables: Sequence[Stages]) -> None:
        super().__init__(inner)
        self._corners = [corners_of(stages.followers[:, 0]) for stages in tables]

    def commit(self, q: Float[Array, "n A B"], stages: Stages) -> Solution:
        starts, commitments, responses = self._corners[stages.step % len(self._corners)]
        strategies = np.zeros((len(q), stages.layout.width))
        values = np.empty(len(q))
        _best_corners(starts, commitments, responses, q, strategies, values)
        return Solution(strategies, values, values)


def _has_few_corners(stages: Stages, tables: int) -> bool:
    layout = stages.layout
    if type(layout) is not Layout or layout.followers > 1:
        return False
    if stages.available is not None or stages.doubt is not None:
        return False
    systems = math.comb(sum(layout.num_actions), layout.profiles)
    if systems > _MOST_SYSTEMS_A_GAME or systems * len(stages.followers) * tables > _MOST_SYSTEMS:
        return False
    payoffs = stages.followers[:, 0]
    gaps = np.abs(payoffs[..., :, None] - payoffs[..., None, :]) / _ranges(payoffs)[..., None]
    return bool(((gaps == 0) | (gaps > _LEAST_GAP)).all())


def by_corners(followers: FollowerModel, tables: Sequence[Stages]) -> FollowerModel:
    """The same followers, solved for by their corners if these games allow it."""
    plain = type(followers) is Rational and followers.ties == "optimistic" and not followers.margin
    if plain and all(_has_few_corners(stages, len(tables)) for stages in tables):
        return Cornered(followers, tables)
    return followers
