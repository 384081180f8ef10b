"""The value of any policy."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array
from torchsne._config import Following, Sees
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError, check_count
from torchsne._heads.listed import Known
from torchsne._play.answering import Answers, answered
from torchsne._play.behaviour import Behaviour, strategies_of, tabulate
from torchsne._play.rollouts import play, seeded
from torchsne._play.tables import table_return
from torchsne._recursion import LEADER, Account, Recursion
from torchsne.followers import FollowerModel
from torchsne.followers._choosing import bare_model, model_for
from torchsne.followers._fixed import Replay
from torchsne.games._base import Game, horizon_for, layout_for, stage_games
from torchsne.games._known import initial_of, is_known, known, reward_table
from torchsne.games._transitions import policy_values

_EPISODES = 4_000
_TAIL = 1e-5
"""The share of an unending game's discounted weight that Monte Carlo leaves out."""


class Estimate(float):
    """A Monte Carlo mean: a float with a `standard_error`."""

    standard_error: float

    def __new__(cls, mean: float, standard_error: float = math.nan) -> Self:
        self = super().__new__(cls, mean)
        self.standard_error = standard_error
        return self


def _watching(game: Game, player: int) -> list[Account]:
    return [] if player == LEADER else [Account(player, horizon_for(game).discount)]


def _replayed(game: Game, head: Known, strategies: Float[Array, "steps S T"], player: int = LEADER) -> float:
    recursion = Recursion(horizon_for(game), head.layout, Replay(strategies), watched=_watching(game, player))
    return float(initial_of(game) @ recursion.run(head)[0].values[-1])


def scorer(game: Game) -> Callable[[Float[Array, "steps S T"]], float]:
    """A function from strategies to the leader's exact return, quick enough to call after every episode."""
    horizon = horizon_for(game)
    if horizon.unending:
        head = Known(game, "Exact evaluation")
        return lambda strategies: _replayed(game, head, strategies)
    table = reward_table(game)
    transitions = known(game, "Exact evaluation")
    initial = initial_of(game)
    layout = table.layout
    if type(layout) is Layout:
        parts = tuple(transitions)
        discount = float(horizon.discount)
        return lambda strategies: table_return(
            parts, initial, strategies, layout.slots, table.leader, discount
        )
    rewards = table.leader.reshape(*table.leader.shape[:2], -1)

    def score(strategies: Float[Array, "steps S T"]) -> float:
        chances = layout.chances(strategies).reshape(*strategies.shape[:2], -1)
        earned = np.vecdot(chances, rewards)
        if layout.type_axes:
            chances = layout.joint(strategies).reshape(*strategies.shape[:2], -1)
        return float(initial @ policy_values(transitions, earned, chances, horizon.discount))

    return score


def foresight_figures(game: Game, policy: Behaviour, settings: Following) -> dict[str, Any]:
    """What a trainer's summary adds for far-sighted followers, whose responses it could only estimate."""
    if not bare_model(settings)._foresight:
        return {}
    caveat = (
        "The values, and any regret, assume that the followers respond as planned. That plan rests on "
        "estimates of their future, so real far-sighted followers may answer otherwise, and a value may even "
        "exceed the optimum. A margin guards against that."
    )
    if not is_known(game):
        return {"caveat": caveat}
    first = answered(game, policy, model_for(settings, layout_for(game)), [])[0]
    return {
        "answered_value": float(initial_of(game) @ first.values[LEADER]),
        "caveat": f"{caveat} answered_value is what the policy earns if they know the true transitions.",
    }


def _sampled(
    game: Game, policy: Behaviour, answers: Answers | None, player: int, episodes: int, seed: int
) -> Estimate:
    horizon = horizon_for(game)
    layout = layout_for(game) if answers is None else answers.layout
    returns = np.zeros(check_count(episodes, "episodes", 2))

    def mix(time: int, states: Tensor, which: slice) -> Array:
        step = time % horizon.steps
        strategies = strategies_of(policy, game, step, states)
        if answers is not None:
            strategies = answers(step, states, strategies)
        leader, stages = stage_games(game, step, states)
        rewards = leader if player == LEADER else stages.followers[:, player - 1].copy()
        # Averaging the actions out cuts the variance.
        returns[which] += horizon.discount**time * layout.average(rewards, strategies)
        return strategies

    play(game, mix, len(returns), seeded(seed), length=horizon.episode(_TAIL), layout=layout)
    return Estimate(returns.mean(), float(returns.std(ddof=1)) / math.sqrt(len(returns)))


def evaluate(
    game: Game,
    policy: Behaviour,
    *,
    follower_model: FollowerModel | str | None = None,
    sees: Sees = "commitment",
    followers: Literal["planned", "optimistic", "pessimistic"] = "planned",
    player: int = 0,
    episodes: int | None = None,
    seed: int = 0,
) -> float:
    """The leader's expected return: exact in a known game, and otherwise by Monte Carlo.

    By default the followers play the responses that the policy planned on.

    Args:
        policy: A Policy, or a function of (step, states) that returns an Equilibrium or actions `[n, 1+N]`.
        follower_model: The followers answer the policy's commitments afresh, by this model.
        sees: With `"action"` they answer the action that was drawn, rationally unless a model is given.
        followers: A tie rule is short for rational followers with that rule.
        player: Whose return; 0 is the leader. It is discounted as the game says.
        episodes: Use Monte Carlo with this many episodes. Default: 4,000 if the game is not known.
        seed: Feeds the Monte Carlo.

    Returns:
        A float. A Monte Carlo result also has the attribute `standard_error`.

    Raises:
        InputError: The policy was made for another game, or the followers need transitions that are unknown.

    Example:
        >>> import torchsne
        >>> game = torchsne.games.patrol()
        >>> round(torchsne.evaluate(game, torchsne.plan(game)), 4)
        -1.7176
    """
    layout = layout_for(game)
    if check_count(player, "player", 0) > layout.followers:
        raise InputError(f"player is {player}. Use 0 to {layout.followers}.")
    if followers not in ("planned", "optimistic", "pessimistic"):
        raise InputError(f"followers is {followers!r}. Use 'planned', 'optimistic' or 'pessimistic'.")
    afresh = followers != "planned" or follower_model is not None or sees != "commitment"
    ties: Literal["optimistic", "pessimistic"] = "pessimistic" if followers == "pessimistic" else "optimistic"
    settings = Following(follower_model=follower_model, sees=sees, ties=ties)

    if is_known(game) and episodes is None:
        if not afresh:
            return _replayed(game, Known(game, "Exact evaluation"), tabulate(policy, game), player)
        first = answered(game, policy, model_for(settings, layout), _watching(game, player))[0]
        return float(initial_of(game) @ first.values[LEADER if player == LEADER else -1])
    if followers != "planned" and not is_known(game):
        raise InputError(
            "Which tied response is best or worst for the leader depends on the transitions, so followers= "
            "is for known games. Use followers='planned', or pass a follower_model."
        )
    answers = Answers(game, policy, settings) if afresh else None
    return _sampled(game, policy, answers, player, _EPISODES if episodes is None else episodes, seed)
