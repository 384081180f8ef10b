"""Logged episodes."""

import contextlib
from collections.abc import Iterator
from typing import Self

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsne import _storage
from torchsne._arrays import Data, as_array, as_indices, as_tensor, check_finite, digest, first_index
from torchsne._errors import InputError
from torchsne._logs.rows import (
    CONTINUES,
    ENDED,
    UNSEEN,
    InMemory,
    Parts,
    Rows,
    Source,
    check_available,
    fitted_to,
    has_masks,
)
from torchsne.games._base import Game, layout_for

PART_ROWS = 2**19


def _per_episode(data: Data | None, name: str, episodes: int, default: int, size: int) -> Int[Tensor, "K"]:
    tensor = torch.full((episodes,), default) if data is None else as_indices(data, name, size)
    if tensor.shape != (episodes,):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}. Give one entry for each of {episodes} episodes."
        )
    return tensor


def _cleared(tensor: Tensor, name: str, real: Int[Tensor, "K"]) -> Tensor:
    """The tensor with 0 for what lies past each episode's real steps. The rest must be finite."""
    padding = torch.arange(tensor.shape[1]) >= real[:, None]
    if padding.any():
        tensor = tensor.masked_fill(padding.reshape(*padding.shape, *[1] * (tensor.ndim - 2)), 0)
    if tensor.is_floating_point() and not tensor.isfinite().all():
        check_finite(as_array(tensor), name)
    return tensor


def _check_shapes(states: Tensor, actions: Tensor) -> None:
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


class Dataset(Source):
    """K logged episodes of up to H steps. An unbroken series is one long episode.

    Args:
        states: `[K, H+1, ...]`, or `[K, H, ...]` if the log lacks each episode's last next state.
        actions: `[K, H, 1+N]`, the leader's first. In a security game: whether the attacked target was
            covered, and which it was.
        rewards: `[K, H, 1+N]` as observed. Needed only to estimate unknown rewards.
        commitments: `[K, H, A]`, the mixed strategies or coverages that the followers faced. Used only to
            fit and to check a follower model.
        lengths: `[K]`, the steps in each episode. What lies past them is padding, and is ignored.
        terminal: `[K]`, whether the game ended after an episode's last step. Other episodes were cut off.
        followed: `[K]`, whether `states` shows what followed an episode's last step. Default: it does, if it
            has H+1 steps.

    Raises:
        InputError: The shapes disagree, or an entry is not finite or out of range.

    Example:
        >>> import torchsne
        >>> torchsne.Dataset(states=[[0, 1, 1]], actions=[[[1, 0], [0, 1]]])
        Dataset(episodes=1, horizon=2, steps=2)
    """

    lengths: Int[Tensor, "K"]
    terminal: Bool[Tensor, "K"]
    followed: Bool[Tensor, "K"]
    states: Shaped[Tensor, "K steps *state"]
    actions: Int[Tensor, "K H players"]
    rewards: Float[Tensor, "K H players"] | None = None
    commitments: Float[Tensor, "K H commitment"] | None = None

    def __init__(
        self,
        states: Data,
        actions: Data,
        *,
        rewards: Data | None = None,
        commitments: Data | None = None,
        lengths: Data | None = None,
        terminal: Data | None = None,
        followed: Data | None = None,
    ) -> None:
        states = as_tensor(states, "states").detach().cpu()
        actions = as_tensor(actions, "actions").detach().cpu()
        _check_shapes(states, actions)
        episodes, horizon, _ = actions.shape

        self.lengths = _per_episode(lengths, "lengths", episodes, horizon, horizon + 1)
        if (self.lengths == 0).any():
            raise InputError(
                f"lengths has 0 at index {int(self.lengths.argmin())}. Leave out empty episodes."
            )
        self.terminal = _per_episode(terminal, "terminal", episodes, 0, 2).bool()
        shows = _per_episode(followed, "followed", episodes, int(states.shape[1] > horizon), 2).bool()
        self.followed = shows & ~self.terminal & (self.lengths < states.shape[1])

        self.states = _cleared(states, "states", self.lengths + self.followed)
        self.actions = as_indices(_cleared(actions, "actions", self.lengths), "actions")
        if (self.actions < 0).any():
            index = first_index(self.actions.numpy() < 0)
            raise InputError(f"actions is negative at index {index}. Count from 0.")
        if rewards is not None:
            self.rewards = self._by_step(rewards, "rewards", actions.shape[2])
        if commitments is not None:
            self.commitments = self._by_step(commitments, "commitments", None)
            outside = ((self.commitments < 0) | (self.commitments > 1 + 1e-9)).numpy()
            if outside.any():
                raise InputError(
                    f"commitments is outside 0 to 1 at index {first_index(outside)}. Correct it."
                )

    def _by_step(self, data: Data, name: str, size: int | None) -> Float[Tensor, "K H size"]:
        tensor = torch.from_numpy(as_array(data, name))
        wanted = (*self.actions.shape[:2], size or "A")
        if tensor.ndim != 3 or tensor.shape[:2] != wanted[:2] or size not in (None, tensor.shape[2]):
            raise InputError(f"{name} has shape {tuple(tensor.shape)}. It must be {wanted}.")
        return _cleared(tensor, name, self.lengths)

    @property
    def horizon(self) -> int:
        """The number of steps that the longest episode may have."""
        return self.actions.shape[1]

    def __len__(self) -> int:
        return len(self.lengths)

    def _fields(self) -> dict[str, Tensor | None]:
        names = "lengths", "terminal", "followed", "states", "actions", "rewards", "commitments"
        return {name: getattr(self, name) for name in names}

    def __getitem__(self, episodes: int | slice | Data) -> Self:
        """These episodes, as a dataset."""
        index = torch.arange(len(self))[episodes].reshape(-1)
        chosen = {name: part[index] for name, part in self._fields().items() if part is not None}
        return type(self)(**chosen)

    def __repr__(self) -> str:
        return f"Dataset(episodes={len(self)}, horizon={self.horizon}, steps={int(self.lengths.sum())})"

    def _stored(self) -> dict[str, object]:
        return {**self._fields()}

    def save(self, path: _storage.Location) -> None:
        """Write the dataset for `Dataset.load`."""
        _storage.save(path, "dataset", self._stored())

    @classmethod
    def load(cls, path: _storage.Location) -> "Dataset":
        """Read what `save` wrote."""
        from torchsne._logs.ragged import from_stored  # It extends this class.

        content = _storage.load(path, "dataset")
        return from_stored(content["pieces"]) if "pieces" in content else cls(**content)

    def _row_places(self, limit: int) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Each row's number, episode, place in that episode and fate, in parts of at most `limit` rows."""
        ends = self.lengths.cumsum(0)
        for first in range(0, int(ends[-1]), limit):
            row = torch.arange(first, min(first + limit, int(ends[-1])))
            episode = torch.searchsorted(ends, row, right=True)
            place = row - (ends - self.lengths)[episode]
            final = place + 1 == self.lengths[episode]
            fate = torch.where(final & ~self.followed[episode], UNSEEN, CONTINUES)
            fate[final & self.terminal[episode]] = ENDED
            yield row, episode, place, fate

    def _rows(self, limit: int = 2**62, *, rewards: bool = False) -> Iterator[Rows]:
        """The logged steps in the order of the episodes, in parts of at most `limit` rows."""
        last_state = self.states.shape[1] - 1
        for _, episode, step, fate in self._row_places(limit):
            yield Rows(
                steps=step,
                states=self.states[episode, step],
                actions=self.actions[episode, step],
                next_states=self.states[episode, (step + 1).clamp(max=last_state)],
                fate=fate,
                episodes=episode,
                commitments=None if self.commitments is None else self.commitments[episode, step],
                rewards=self.rewards[episode, step] if rewards and self.rewards is not None else None,
            )

    @property
    def _steps_spanned(self) -> int:
        return self.horizon

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return tuple(self.states.shape[2:])

    @property
    def _series(self) -> int:
        """How many episodes there are, not counting those that only go on after a gap."""
        return len(self)

    def _held(self) -> tuple[list[Tensor], Tensor]:
        """All the states, and the actions, as they are held."""
        return [self.states], self.actions

    def _extent(self) -> tuple[int, tuple[int, ...]]:
        """The least numbers of states and of each player's actions that the log fits."""
        states, actions = self._held()
        last_state = max(int(as_indices(part, "data.states").max()) for part in states)
        return last_state + 1, tuple((actions.flatten(0, -2).amax(0) + 1).tolist())

    def _check_indices(self, num_states: int | None, counts: tuple[int, ...]) -> None:
        """Refuse states and actions beyond these numbers."""
        states, actions = self._held()
        if actions.shape[-1] != len(counts):
            raise InputError(
                f"data has actions for {actions.shape[-1]} players, but the game has {len(counts)}."
            )
        as_indices(actions, "data.actions", counts)
        if num_states is None:
            return
        if self._state_shape:
            raise InputError(f"data.states has shape {tuple(states[0].shape)}. A finite game needs [K, H+1].")
        for part in states:
            as_indices(part, "data.states", num_states)

    def _parts(self, game: Game) -> contextlib.nullcontext[Parts]:
        check_fit(self, game)
        return contextlib.nullcontext(InMemory(lambda: rows_of(self, game, PART_ROWS)))

    def _fingerprint(self) -> str:
        played = self.lengths, self.terminal, self.followed, self.states, self.actions, self.rewards
        return f"{len(self)} episodes, contents {digest(played)}"


def check_fit(data: Dataset, game: Game) -> None:
    """Refuse a log that this game cannot have produced."""
    if not isinstance(data, Dataset):
        raise InputError(f"data is a {type(data).__name__}. Pass a torchsne.Dataset(states, actions).")
    counts = layout_for(game).num_actions
    data._check_indices(game.num_states, counts)
    if has_masks(game):
        for rows in data._rows(PART_ROWS):
            check_available(rows, game)


def rows_of(data: Dataset, game: Game, limit: int = 2**62) -> Iterator[Rows]:
    """The log's steps as the game counts them, in parts of at most `limit` rows."""
    return (fitted_to(rows, game) for rows in data._rows(limit))


def as_source(data: Dataset | Source) -> Source:
    if not isinstance(data, Source):
        raise InputError(
            f"data is a {type(data).__name__}. Pass a torchsne.Dataset(states, actions), or torchsne.Shards."
        )
    return data
