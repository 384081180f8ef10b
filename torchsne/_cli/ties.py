"""Ties that a result rests on: among the leader's commitments, and among an attacker's targets."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from torchsne._arrays import Array, as_array
from torchsne._cli.report import number
from torchsne._config import Following
from torchsne._equilibrium.stages import Stages
from torchsne._play.answering import answered
from torchsne._play.behaviour import tabulate
from torchsne._play.evaluating import evaluate
from torchsne._play.policy import Policy
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._choosing import bare_model, model_for
from torchsne.games._base import Game, horizon_for, layout_for
from torchsne.games._known import is_known, reward_table

_NUDGE = 1e-6
_EQUAL = 1e-9
"""Both are shares of the payoffs' size."""
_APART = 1e-2
"""Commitments differ if some chance does by this much."""
_MOST_GAMES = 4096
_MOST_SEARCHES = 16
_SECONDS_A_SEARCH = 0.1
"""Several followers or types may need a search for each game, so few are looked at, and briefly."""

StageGames = tuple[Float[Array, "n *payoffs"], Stages]


class Ties(NamedTuple):
    tied: int
    checked: int
    """How many stage games were looked at. Of many, that is a sample."""


def _tied(model: FollowerModel, q: Float[Array, "n *payoffs"], stages: Stages) -> Bool[Array, "n"]:
    """A heuristic: favour the leader's actions a little in one order, then in the other, and solve both."""
    layout = stages.layout
    sizes = np.abs(q).reshape(len(q), -1).max(1)
    sizes[sizes == 0] = 1.0
    favour = np.sqrt(np.arange(layout.num_actions[0]))[:, None]
    if layout.resources is not None:  # The rows are cover and none, so it is the targets that differ.
        favour = favour * np.sqrt(1 + np.arange(layout.profiles))
    nudge = _NUDGE * sizes.reshape(-1, *[1] * (q.ndim - 1)) * favour
    first, second = (model.commit(q + sign * nudge, stages).strategies for sign in (1, -1))
    apart = np.abs(first - second)[:, : layout.commitment].max(1) > _APART
    return apart & (np.abs(layout.average(q, first) - layout.average(q, second)) <= _EQUAL * sizes)


def ties_in(games: Sequence[StageGames], settings: Following) -> Ties:
    """Among each step's stage games."""
    layout = games[0][1].layout
    searched = layout.followers > 1 or bool(layout.type_axes)
    brief = dataclasses.replace(settings, time_limit=min(settings.time_limit, _SECONDS_A_SEARCH))
    model = model_for(brief if settings.follower_model is None else settings, layout)._brief()
    states = len(games[0][0])
    total = len(games) * states
    room = min(total, _MOST_SEARCHES if searched else _MOST_GAMES)
    steps, sampled = np.divmod(np.arange(room) * total // room, states)
    tied = 0
    for step in np.unique(steps):
        q, stages = games[step]
        here = sampled[steps == step]
        tied += int(_tied(model, q[here], stages.take(here)._replace(doubt=None)).sum())
    return Ties(tied, room)


def planned_ties(game: Game, policy: Policy, settings: Following, myopic: bool = False) -> Ties:
    """Of a finite game's exact plan."""
    if myopic:
        table = reward_table(game)
        return ties_in([table.at(step) for step in range(len(table.leader))], settings)
    layout = layout_for(game)
    outcomes = answered(game, policy, model_for(settings, layout), [])
    return ties_in([(outcome.q, outcome.stages._replace(layout=layout)) for outcome in outcomes], settings)


def _learned_games(game: Game, policy: Policy) -> list[StageGames]:
    """Each step's stage games under a learned policy's Q."""
    table = reward_table(game)
    games = []
    for step in range(horizon_for(game).steps):
        rewards, stages = table.at(step)
        with torch.no_grad():
            q = as_array(policy.q_values(step, torch.arange(len(rewards))))
        games.append((q.reshape(rewards.shape), stages))
    return games


def learned_ties(game: Game, policy: Policy, settings: Following) -> Ties:
    """Under a learned policy's Q. Unlisted states and far-sighted followers are not looked at."""
    if game.num_states is None or model_for(settings, layout_for(game))._foresight:
        return Ties(0, 0)
    return ties_in(_learned_games(game, policy), settings)


def _spite_costs(game: Game, policy: Policy) -> bool:
    """Whether a learned policy's Q is anywhere lower if the follower breaks ties against the leader."""
    spiteful = Rational(ties="pessimistic")
    for (q, stages), strategies in zip(_learned_games(game, policy), tabulate(policy, game)):
        commitments = np.ascontiguousarray(strategies[:, : stages.layout.commitment])
        worst = spiteful.answer(q, stages, commitments)
        if (stages.layout.average(q, strategies) - worst.value).max() > _NUDGE * np.abs(q).max():
            return True
    return False


def favoured_attack_line(game: Game, policy: Policy, settings: Following) -> str:
    """Says so if the plan counts on a rational attacker to break a tie in the defender's favour."""
    model = bare_model(settings)
    if type(model) is not Rational or model.ties != "optimistic" or model.margin > 0:
        return ""
    if is_known(game):
        worst = evaluate(game, policy, followers="pessimistic")
        costs = evaluate(game, policy) - worst > _NUDGE * np.abs(reward_table(game).leader).max()
        otherwise = f"If it picks the worst for the defender, the value is {number(worst)}."
    else:
        costs = _spite_costs(game, policy)
        otherwise = "If it picks another, the value is lower."
    if not costs:
        return ""
    return (
        "This coverage leaves the attacker indifferent between targets, and the value counts on it to pick "
        f"the defender's favourite. {otherwise} --margin M keeps the planned target better for the attacker "
        "by M, in its own payoffs."
    )


def ties_line(ties: Ties) -> str:
    if ties.tied == 0:
        return ""
    if ties.checked == 1:
        return "The leader has several equally good commitments. This is one of them."
    return (
        f"The leader has several equally good commitments in {ties.tied:,} of the {ties.checked:,} "
        "stage games checked. The policy takes one."
    )
