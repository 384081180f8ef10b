"""A log as the learners read it: one row for each step, a part at a time."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsne._arrays import first_index
from torchsne._errors import InputError
from torchsne._horizon import Horizon
from torchsne.games._base import Game, availability, horizon_for, layout_for
from torchsne.games._tabular import TabularGame, stock

T = TypeVar("T")

CONTINUES, ENDED, UNSEEN = range(3)
"""What followed a logged step: a next state, the end of the game, or something that the log doesn't show."""


class Rows(NamedTuple):
    """Logged steps, one to a row."""

    steps: Int[Tensor, "n"]
    states: Shaped[Tensor, "n *state"]
    actions: Int[Tensor, "n players"]
    next_states: Shaped[Tensor, "n *state"]
    """Meaningful only where `fate` is CONTINUES."""
    fate: Int[Tensor, "n"]
    episodes: Int[Tensor, "n"] | None = None
    """A number that the rows of one episode share."""
    commitments: Float[Tensor, "n commitment"] | None = None
    """What the followers faced, if the log says."""
    starts: Bool[Tensor, "n"] | None = None
    """Which rows show a first state. `counted_by` fills it in."""
    rewards: Float[Tensor, "n players"] | None = None
    """As observed, if they were asked for and the log has them."""

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(None if part is None else part[index] for part in self))  # type: ignore[arg-type]

    def first_states(self) -> Shaped[Tensor, "k *state"]:
        return self.states[self.steps == 0 if self.starts is None else self.starts]

    def counted_by(self, horizon: Horizon) -> "Rows":
        """The rows with their steps as a game counts them.

        An episode that is longer than the horizon starts over after every H steps. In an unending game all
        rows are at step 0, and only a series' first shows a first state.
        """
        steps = self.steps % horizon.steps
        return self._replace(steps=steps, starts=(self.steps if horizon.unending else steps) == 0)


def fitted_to(rows: Rows, game: Game) -> Rows:
    """The rows with the game's steps, and with finite states as indices."""
    rows = rows.counted_by(horizon_for(game))
    if game.num_states is None:
        return rows
    return rows._replace(states=rows.states.long(), next_states=rows.next_states.long())


def has_masks(game: Game) -> bool:
    """Whether some action may be unavailable."""
    if isinstance(game, TabularGame) and stock(game, "available"):
        return game._table.available is not None
    return game.available != Game.available.__get__(game)


def check_available(logged: Rows, game: Game) -> None:
    """Refuse an action that the game doesn't offer."""
    rows = fitted_to(logged, game)
    layout = layout_for(game)
    for step in rows.steps.unique().tolist():
        (places,) = torch.nonzero(rows.steps == step, as_tuple=True)
        mask = availability(game, step, rows.states[places], layout)
        if mask is None:
            continue
        allowed = np.take_along_axis(mask, rows.actions[places].numpy() + layout.offsets[:-1], 1)
        if not allowed.all():
            k, player = first_index(~allowed)
            row = places[k]
            episode = 0 if logged.episodes is None else int(logged.episodes[row])
            index = [episode, int(logged.steps[row]), player]
            raise InputError(
                f"data.actions has {int(rows.actions[row, player])} at index {index}, which the game doesn't "
                "offer in that state. Correct the log or the game."
            )


class Parts(Protocol):
    """A log that is read a part at a time."""

    def map(self, function: Callable[[Rows], T]) -> Iterable[T]:
        """The function's result on each part, in a fixed order."""

    def first(self) -> Rows: ...


class InMemory(NamedTuple):
    parts: Callable[[], Iterable[Rows]]

    def map(self, function: Callable[[Rows], T]) -> Iterable[T]:
        return map(function, self.parts())

    def first(self) -> Rows:
        return next(iter(self.parts()))


class Source:
    """A log: a Dataset, or shards."""

    def _parts(self, game: Game) -> AbstractContextManager[Parts]:
        """Its rows, checked against the game and `fitted_to` it."""
        raise NotImplementedError

    def _fingerprint(self) -> str:
        raise NotImplementedError
