"""Logged episodes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsne import _storage
from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, first_index
from torchsne._errors import InputError
from torchsne.games._base import Game, availability, layout_for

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

    def take(self, index: Tensor | slice) -> "Rows":
        return Rows(*(part[index] for part in self))


class Dataset:
    """K logged episodes of up to H steps.

    Args:
        states: `[K, H+1, ...]`, or `[K, H, ...]` if the log lacks each episode's last next state.
        actions: `[K, H, 1+N]`, the leader's first.
        rewards: `[K, H, 1+N]` as observed. Needed only to estimate unknown rewards.
        lengths: `[K]`, the steps in each episode. What lies past them is padding, and is ignored.
        terminal: `[K]`, whether the game ended after an episode's last step. Other episodes were cut off.
        followed: `[K]`, whether `states` shows what followed an episode's last step. Default: it does, if it
            has H+1 steps.
    """

    def __init__(
        self,
        states: Data,
        actions: Data,
        *,
        rewards: Data | None = None,
        lengths: Data | None = None,
        terminal: Data | None = None,
        followed: Data | None = None,
    ) -> None:
        states, actions = (
            as_tensor(states, "states").detach().cpu(),
            as_tensor(actions, "actions").detach().cpu(),
        )
        if actions.numel() == 0:
            raise InputError("actions is empty. A dataset needs at least one episode of one step.")
        if actions.ndim != 3 or actions.shape[2] < 2:
            raise InputError(f"actions has shape {tuple(actions.shape)}. It must be [K, H, 1+N].")
        episodes, horizon, _ = actions.shape
        if states.shape[:2] not in ((episodes, horizon + 1), (episodes, horizon)):
            raise InputError(
                f"states has shape {tuple(states.shape)} and actions has {tuple(actions.shape)}. "
                f"states must start with ({episodes}, {horizon + 1})."
            )

        def per_episode(data: Data | None, name: str, default: int, size: int) -> Int[Tensor, "K"]:
            tensor = torch.full((episodes,), default) if data is None else as_indices(data, name, size)
            if tensor.shape != (episodes,):
                raise InputError(
                    f"{name} has shape {tuple(tensor.shape)}. Give one entry for each of {episodes} episodes."
                )
            return tensor

        self.lengths: Int[Tensor, "K"] = per_episode(lengths, "lengths", horizon, horizon + 1)
        self.terminal: Bool[Tensor, "K"] = per_episode(terminal, "terminal", 0, 2).bool()
        shows = per_episode(followed, "followed", int(states.shape[1] > horizon), 2).bool()
        self.followed: Bool[Tensor, "K"] = shows & ~self.terminal & (self.lengths < states.shape[1])
        if (self.lengths == 0).any():
            raise InputError(
                f"lengths has 0 at index {int(self.lengths.argmin())}. Leave out empty episodes."
            )

        def cleared(tensor: Tensor, name: str, real: Int[Tensor, "K"]) -> Tensor:
            padding = torch.arange(tensor.shape[1]) >= real[:, None]
            if padding.any():
                tensor = tensor.masked_fill(padding.reshape(*padding.shape, *[1] * (tensor.ndim - 2)), 0)
            if tensor.is_floating_point() and not tensor.isfinite().all():
                check_finite(as_array(tensor), name)
            return tensor

        shown = self.lengths + self.followed
        self.states: Shaped[Tensor, "K steps *state"] = cleared(states, "states", shown)
        self.actions: Int[Tensor, "K H players"] = as_indices(
            cleared(actions, "actions", self.lengths), "actions"
        )
        if (self.actions < 0).any():
            raise InputError(
                f"actions is negative at index {first_index(self.actions.numpy() < 0)}. Count from 0."
            )
        self.rewards: Float[Tensor, "K H players"] | None = None
        if rewards is not None:
            observed = torch.from_numpy(as_array(rewards, "rewards"))
            if observed.shape != actions.shape:
                raise InputError(
                    f"rewards has shape {tuple(observed.shape)}. It must be {tuple(actions.shape)}."
                )
            self.rewards = cleared(observed, "rewards", self.lengths)

    @property
    def horizon(self) -> int:
        return self.actions.shape[1]

    def __len__(self) -> int:
        return len(self.actions)

    def __getitem__(self, episodes: int | slice | Data) -> Self:
        """These episodes, as a dataset."""
        index = torch.arange(len(self))[episodes].reshape(-1)
        return type(self)(
            **{name: None if part is None else part[index] for name, part in vars(self).items()}
        )

    def __repr__(self) -> str:
        return f"Dataset(episodes={len(self)}, horizon={self.horizon}, steps={int(self.lengths.sum())})"

    def save(self, path: _storage.Location) -> None:
        _storage.save(path, "dataset", vars(self))

    @classmethod
    def load(cls, path: _storage.Location) -> Self:
        return cls(**_storage.load(path, "dataset"))


def check_fit(data: Dataset, game: Game) -> None:
    """Refuse a log that this game cannot have produced."""
    if not isinstance(data, Dataset):
        raise InputError(f"data is a {type(data).__name__}. Pass a torchsne.Dataset(states, actions).")
    layout = layout_for(game)
    counts = layout.num_actions
    if data.horizon > game.horizon:
        raise InputError(
            f"data has {data.horizon} steps, but the game's horizon is {game.horizon}. Make them agree."
        )
    if data.actions.shape[2] != len(counts):
        raise InputError(
            f"data has actions for {data.actions.shape[2]} players, but the game has {len(counts)}."
        )
    as_indices(data.actions, "data.actions", counts)
    if game.num_states is not None:
        if data.states.ndim != 2:
            raise InputError(
                f"data.states has shape {tuple(data.states.shape)}. A finite game needs [K, H+1]."
            )
        as_indices(data.states, "data.states", game.num_states)
    for step in range(data.horizon):
        episodes = torch.nonzero(data.lengths > step)[:, 0]
        states = data.states[episodes, step]
        mask = (
            availability(game, step, states.long() if game.num_states else states, layout)
            if len(states)
            else None
        )
        if mask is None:
            continue
        allowed = np.take_along_axis(mask, data.actions[episodes, step].numpy() + layout.offsets[:-1], 1)
        if not allowed.all():
            k, player = first_index(~allowed)
            raise InputError(
                f"data.actions has {int(data.actions[episodes[k], step, player])} at index "
                f"{[int(episodes[k]), step, player]}, which the game doesn't offer in that state. "
                "Correct the log or the game."
            )


def rows_of(data: Dataset, game: Game, limit: int = 2**62) -> Iterator[Rows]:
    """The log's steps in the order of its episodes, in parts of about `limit` rows."""
    size, last = max(1, limit // data.horizon), data.states.shape[1] - 1
    for first in range(0, len(data), size):
        episode, step = torch.nonzero(torch.arange(data.horizon) < data.lengths[first : first + size, None]).T
        episode = episode + first
        final = step + 1 == data.lengths[episode]
        fate = torch.where(final & ~data.followed[episode], UNSEEN, CONTINUES)
        fate[final & data.terminal[episode]] = ENDED
        states, following = data.states[episode, step], data.states[episode, (step + 1).clamp(max=last)]
        if game.num_states is not None:
            states, following = states.long(), following.long()
        yield Rows(step, states, data.actions[episode, step], following, fate)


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
    """A log that may be too large for a Dataset."""

    def _parts(self, game: Game) -> AbstractContextManager[Parts]:
        raise NotImplementedError

    def _fingerprint(self) -> str:
        raise NotImplementedError
