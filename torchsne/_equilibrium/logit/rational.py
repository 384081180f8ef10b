"""What the game against a rational follower says about the game against a nearly rational one."""

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.logit.games import Games
from torchsne._equilibrium.pure import solve_pure
from torchsne._equilibrium.stages import Solution, Stages, layout_of

NEARLY_RATIONAL = 20.0
"""The spread of scores from which the rational game is worth solving."""

_MOST_PROFILES = 1024  # The types' responses are taken together while they have no more combinations.
_MOST_TYPES = 10  # Of one response each, any number of types would have a single combination.
_LP_ERROR = 1e-9  # As a share of the payoffs' range.


def steepness(games: Games) -> Float[Array, "n"]:
    return -games.scores.min((1, 2, 3))


def _solve_together(games: Games, lead: Float[Array, "n"], sign: float) -> Solution:
    """The optimum if each type may take any response whose score leads the others by sign * lead."""
    _, types, actions, responses = games.leader.shape
    layout = layout_of((actions, *[responses] * types))
    leader = sum(games.shares[k] * games.leader[:, k][..., layout.actions[:, k]] for k in range(types))
    followers = np.stack([games.scores[:, k][..., layout.actions[:, k]] for k in range(types)], 1)
    available = np.concatenate([games.rows, *[games.columns] * types], 1)
    stages = Stages(layout, np.ascontiguousarray(followers / lead[:, None, None, None]), available)
    return solve_pure(np.ascontiguousarray(leader), stages, margin=sign)


def _groups(games: Games) -> list[Games]:
    """The game, split into groups of types with few enough combinations of responses."""
    _, types, _, responses = games.leader.shape
    size = 1
    while size < min(types, _MOST_TYPES) and responses ** (size + 1) <= _MOST_PROFILES:
        size += 1
    parts = [slice(first, first + size) for first in range(0, types, size)]
    return [
        games._replace(leader=games.leader[:, part], scores=games.scores[:, part], shares=games.shares[part])
        for part in parts
    ]


def _lead(games: Games) -> Float[Array, "n"]:
    """The lead in score at which the chance of a mistake costs about as much as the lead does."""
    steep = steepness(games)
    return np.maximum(np.log(2 + games.columns.sum(1) * steep), _LP_ERROR * steep)


def _with_twins_averaged(games: Games) -> Games:
    """The same game: responses with identical scores are equally likely, so they can share their payoffs."""
    leader = np.empty_like(games.leader)
    for b in range(leader.shape[-1]):
        twins = (games.scores == games.scores[..., b, None]).all(2) & games.columns[:, None]
        leader[..., b] = (games.leader * twins[:, :, None]).sum(-1) / np.maximum(twins.sum(-1), 1)[..., None]
    return games._replace(leader=leader)


def optimal_starts(games: Games) -> Float[Array, "n starts A"]:
    """For each group of types, the rational optimum with a safe lead and with none, or else zeros."""
    actions = games.rows.shape[1]
    lead = _lead(games)
    solutions = [_solve_together(group, lead, sign) for group in _groups(games) for sign in (1.0, 0.0)]
    starts = [
        np.where(found.value[:, None] > -np.inf, found.strategies[:, :actions], 0.0) for found in solutions
    ]
    return np.stack(starts, 1)


def rational_bound(games: Games) -> Float[Array, "n"]:
    """An upper bound whose gap falls like log(rationality) / rationality, if the types fit in one group.

    The responses that trail the best by more than a lead have at most (B - 1) exp(-lead) of the chance,
    and pay at most 0. The others pay at most the optimum against a follower who may fall short by that lead.
    """
    lead = _lead(games)
    groups = _groups(_with_twins_averaged(games))
    relaxed = sum(_solve_together(group, lead, -1.0).bound for group in groups)
    mistaken = (games.columns.sum(1) - 1) * np.exp(-lead)
    return np.minimum(relaxed * np.maximum(1 - mistaken, 0.0) + _LP_ERROR, 0.0)
