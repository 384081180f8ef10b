"""Followers who see the action that was drawn, as a shopper sees a price and not the chance of it."""

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._equilibrium.kinds import Observed, stage_of
from torchsne._equilibrium.solve import Equilibrium, Payoffs
from torchsne._equilibrium.stages import Layout, Solution, Stages
from torchsne._errors import InputError
from torchsne.followers._base import FollowerModel, Wrapper


def _open_rows(stages: Stages) -> Bool[Array, "n A"]:
    actions = stages.layout.commitment
    if stages.available is None:
        return np.ones((len(stages.followers), actions), np.bool_)
    return stages.available[:, :actions].copy()


def single_rows(
    q: Float[Array, "n *payoffs"], stages: Stages, games: Int[Array, "k"], rows: Int[Array, "k"]
) -> tuple[Float[Array, "k *payoffs"], Stages]:
    """For each of these rows, the game in which the leader has no other."""
    layout = stages.layout

    def row_of(payoffs: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(payoffs, -2, 1)[games, rows][..., None, :])

    available = stages.available
    return row_of(q), stages._replace(
        layout=stage_of((1, *layout.num_actions[1:]), layout.shares if layout.type_axes else None),
        followers=row_of(stages.followers),
        available=None if available is None else np.insert(available[games, layout.commitment :], 0, True, 1),
        doubt=None if stages.doubt is None else row_of(stages.doubt),
        where=lambda k: f"{stages.where(int(games[k]))}, at the leader's action {rows[k]},",
        rounding=0.0,
    )


class SeesAction(Wrapper):
    """The followers answer each action by the inner model, so a pure commitment is optimal.

    Args:
        margin: What an action's best response must lead by, for the leader to count on it.
    """

    def __init__(self, inner: FollowerModel, margin: float) -> None:
        super().__init__(inner)
        self._margin = margin

    def _check(self, layout: Layout) -> None:
        super()._check(layout)
        if layout.resources is not None:
            raise InputError(
                "sees='action' does not work with a coverage: an attacker who saw the patrols would never be "
                "caught. Leave it out."
            )

    def _usable_rows(self, stages: Stages) -> Bool[Array, "n A"]:
        """The rows that allow the margin. If a game has none they all stay, and the inner model says so."""
        usable = _open_rows(stages)
        layout = stages.layout
        if not self._margin or layout.followers > 1 or layout.profiles == 1:
            return usable
        strict = usable.copy()
        for row, pure in enumerate(np.eye(layout.commitment)):
            ranked = np.sort(stages.facing(np.tile(pure, (len(usable), 1))))
            strict[:, row] &= (ranked[..., -1] - ranked[..., -2] >= self._margin).all(1)
        return np.where(strict.any(1, keepdims=True), strict, usable)

    def commit(self, q: Float[Array, "n *payoffs"], stages: Stages) -> Solution:
        layout = stages.layout
        usable = self._usable_rows(stages)
        games, rows = np.nonzero(usable)
        answers = self.inner.commit(*single_rows(q, stages, games, rows))
        values = np.full(usable.shape, -np.inf)
        values[games, rows] = answers.value
        bounds = np.where(_open_rows(stages), np.moveaxis(q, -2, 1).max(tuple(range(2, q.ndim))), -np.inf)
        bounds[games, rows] = answers.bound
        best = values.argmax(1)
        responses = answers.strategies[rows == best[games], 1:]
        return Solution(np.hstack([np.eye(layout.commitment)[best], responses]), values.max(1), bounds.max(1))

    def answer(
        self, q: Float[Array, "n *payoffs"], stages: Stages, commitments: Float[Array, "n A"]
    ) -> Solution:
        """The strategies hold an answer to each row, as the stage `Observed` lays them out."""
        layout = answering_layout(self, stages.layout)
        assert isinstance(layout, Observed)
        games, rows = np.nonzero(_open_rows(stages))
        single = single_rows(q, stages._replace(layout=layout.base), games, rows)
        responses = np.zeros((len(q), *layout.strategy_shapes[1]))
        responses[games, rows] = self.inner.answer(*single, np.ones((len(games), 1))).strategies[:, 1:]
        strategies = np.hstack([commitments, responses.reshape(len(q), layout.width - layout.commitment)])
        value = layout.average(q, strategies)
        return Solution(strategies, value, value)

    def _with_gradients(self, payoffs: Payoffs, solution: Solution, equilibrium: Equilibrium) -> Equilibrium:
        return self.inner._with_gradients(payoffs, solution, equilibrium)


def answering_layout(model: FollowerModel, layout: Layout) -> Layout:
    """The layout of the strategies that the model's `answer` gives."""
    if isinstance(model, SeesAction) and not isinstance(layout, Observed):
        return Observed(layout)
    return layout
