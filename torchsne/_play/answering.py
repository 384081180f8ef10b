"""A policy's commitments, answered afresh by a follower model."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsne._arrays import Array
from torchsne._config import Following
from torchsne._errors import InputError
from torchsne._heads.listed import Known
from torchsne._play.behaviour import Behaviour, rounding_in, tabulate
from torchsne._recursion import Account, Outcome, Recursion
from torchsne.followers import FollowerModel, Rational
from torchsne.followers._choosing import bare_model, model_for
from torchsne.followers._fixed import Committed
from torchsne.followers._seeing import answering_layout
from torchsne.games._base import Game, horizon_for, layout_for, stage_games
from torchsne.games._known import is_known

_VALUE_ERROR = 1e-9
"""Far-sighted followers' payoffs hold computed values, whose error moves a tie as rounding would."""


def committed(game: Game, policy: Behaviour | None, model: FollowerModel) -> Committed:
    """The policy's commitments in a finite game, with these followers."""
    commitments = np.ascontiguousarray(tabulate(policy, game)[..., : layout_for(game).commitment])
    states = torch.arange(game.num_states or 0)
    rounding = rounding_in(policy, [(step, states) for step in range(len(commitments))])
    if model._foresight:
        rounding = max(rounding, _VALUE_ERROR)
    return Committed(model, commitments, rounding)


def answered(
    game: Game, policy: Behaviour | None, model: FollowerModel, watched: list[Account]
) -> list[Outcome]:
    """Every step of a known game, with the policy's commitments and the model's responses."""
    layout = answering_layout(model, layout_for(game))
    recursion = Recursion(horizon_for(game), layout, committed(game, policy, model), watched=watched)
    return recursion.run(Known(game, "Exact evaluation", layout))


class Answers:
    """The followers' responses in the states of episodes as they are played.

    In a known game they break ties by the leader's Q. Otherwise optimistic ties go to the response that the
    policy planned on, and pessimistic ones to the least reward.
    """

    def __init__(self, game: Game, policy: Behaviour | None, settings: Following) -> None:
        self._game = game
        self._policy = policy
        self._model = model_for(settings, layout_for(game))
        self.layout = answering_layout(self._model, layout_for(game))
        bare = bare_model(settings)
        self._as_planned = isinstance(bare, Rational) and bare.ties == "optimistic" and policy is not None
        self._outcomes: list[Outcome] | None = None
        self._rounding: float | None = None
        if is_known(game):
            self._outcomes = answered(game, policy, self._model, [])
            self._rounding = committed(game, policy, self._model).rounding
        elif self._model._foresight:
            raise InputError(
                "Farsighted followers answer by what the future holds for them, which needs a TabularGame "
                "with transitions. Leave follower_model out, and they play as the policy planned."
            )

    def __call__(self, step: int, states: Tensor, planned: Float[Array, "n T"]) -> Float[Array, "n answered"]:
        """The planned commitments with the model's responses, in `layout`."""
        if self._outcomes is None:
            q, stages = stage_games(self._game, step, states)
            if self._as_planned:
                preferred = stages.layout.chances(planned).sum(-2, keepdims=True)
                q = q + 2 * (np.ptp(q) or 1.0) * (preferred > 0)
        else:
            outcome = self._outcomes[step]
            q = outcome.q[states.numpy()]
            stages = outcome.stages.take(states.numpy())
        rounding = (
            rounding_in(self._policy, [(step, states[:64])]) if self._rounding is None else self._rounding
        )
        commitments = np.ascontiguousarray(planned[:, : self.layout.commitment])
        return self._model.answer(q, stages._replace(rounding=rounding), commitments).strategies
