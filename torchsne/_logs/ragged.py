"""A dataset that is held by its rows: for episodes of very uneven length, and for series with gaps."""

import functools
import hashlib
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsne._arrays import MAX_CELLS, Data, as_indices, check_size, digest
from torchsne._errors import InputError
from torchsne._logs.dataset import PART_ROWS, Dataset
from torchsne._logs.rows import Rows

_PADDED_ROWS = 2**20
"""Up to this many steps with their padding, or twice the real ones, padding costs too little to avoid."""


class Pieces(NamedTuple):
    """K unbroken runs of steps, end to end. A gap ends a run, as the end of an episode does."""

    lengths: Int[Tensor, "K"]
    terminal: Bool[Tensor, "K"]
    followed: Bool[Tensor, "K"]
    first_steps: Int[Tensor, "K"]
    """Not 0 after a gap."""
    last_states: Shaped[Tensor, "K *state"]
    """What followed each run, or zeros."""
    states: Shaped[Tensor, "n *state"]
    actions: Int[Tensor, "n players"]
    rewards: Float[Tensor, "n players"] | None
    commitments: Float[Tensor, "n commitment"] | None


def widened(values: Tensor) -> Tensor:
    """Indices are held as int32 to save memory, and torch indexes with int64."""
    return values.long() if values.dtype == torch.int32 else values


def _places(lengths: Int[Tensor, "K"]) -> tuple[Int[Tensor, "n"], Int[Tensor, "n"]]:
    """Each row's run, and its place in it."""
    runs = torch.repeat_interleave(lengths)
    return runs, torch.arange(len(runs)) - (lengths.cumsum(0) - lengths)[runs]


def _padded(pieces: Pieces, name: str, horizon: int) -> Tensor | None:
    values = getattr(pieces, name)
    if values is None:
        return None
    shape = len(pieces.lengths), horizon + (name == "states"), *values.shape[1:]
    check_size(
        torch.Size(shape).numel(),
        f"data.{name}, with every episode padded to {horizon:,} steps,",
        "Take some episodes first, as in data[:100]. Training needs no padding.",
    )
    padded = torch.zeros(shape, dtype=widened(values[:0]).dtype)
    padded[_places(pieces.lengths)] = widened(values)
    if name == "states":
        padded[torch.arange(len(padded)), pieces.lengths] = widened(pieces.last_states)
    return padded


class Ragged(Dataset):
    """Each run is an episode. The padded attributes are built when they are first asked for."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self.lengths = pieces.lengths
        self.terminal = pieces.terminal
        self.followed = pieces.followed

    @functools.cached_property
    def states(self) -> Tensor | None:  # type: ignore[override]
        return _padded(self._pieces, "states", self.horizon)

    @functools.cached_property
    def actions(self) -> Tensor | None:  # type: ignore[override]
        return _padded(self._pieces, "actions", self.horizon)

    @functools.cached_property
    def rewards(self) -> Tensor | None:  # type: ignore[override]
        return _padded(self._pieces, "rewards", self.horizon)

    @functools.cached_property
    def commitments(self) -> Tensor | None:  # type: ignore[override]
        return _padded(self._pieces, "commitments", self.horizon)

    @property
    def horizon(self) -> int:
        return int(self.lengths.max())

    @property
    def _steps_spanned(self) -> int:
        return int((self._pieces.first_steps + self.lengths).max())

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return tuple(self._pieces.states.shape[1:])

    @property
    def _series(self) -> int:
        return int((self._pieces.first_steps == 0).sum())

    def _stored(self) -> dict[str, object]:
        return {"pieces": self._pieces._asdict()}

    def _take(self, index: Int[Tensor, "k"]) -> Pieces:
        runs, places = _places(self.lengths[index])
        rows = (self.lengths.cumsum(0) - self.lengths)[index][runs] + places
        by_row = ("states", "actions", "rewards", "commitments")
        parts = {
            name: None if part is None else part[rows if name in by_row else index]
            for name, part in self._pieces._asdict().items()
        }
        return Pieces(**parts)  # type: ignore[arg-type]

    def __getitem__(self, episodes: int | slice | Data) -> Self:
        index = torch.arange(len(self))[episodes].reshape(-1)
        if len(index) == 0:
            raise InputError("That selects no episode. A dataset needs at least one.")
        pieces = self._take(index)
        # A run whose predecessor is left out has no series to go on with, so it starts its own.
        goes_on = torch.cat([torch.tensor([False]), index.diff() == 1])
        has_start = (pieces.first_steps == 0).cumsum(0) > 0
        first_steps = torch.where(goes_on & has_start, pieces.first_steps, 0)
        return type(self)(pieces._replace(first_steps=first_steps))

    def _rows(self, limit: int = 2**62, *, rewards: bool = False) -> Iterator[Rows]:
        pieces = self._pieces
        for row, episode, place, fate in self._row_places(limit):
            final = (place + 1 == self.lengths[episode]).reshape(-1, *[1] * len(self._state_shape))
            following = pieces.states[(row + 1).clamp(max=len(pieces.states) - 1)]
            yield Rows(
                steps=place + pieces.first_steps[episode],
                states=widened(pieces.states[row]),
                actions=pieces.actions[row].long(),
                next_states=widened(torch.where(final, pieces.last_states[episode], following)),
                fate=fate,
                episodes=episode,
                commitments=None if pieces.commitments is None else pieces.commitments[row],
                rewards=pieces.rewards[row] if rewards and pieces.rewards is not None else None,
            )

    def _held(self) -> tuple[list[Tensor], Tensor]:
        return [self._pieces.states, self._pieces.last_states], self._pieces.actions

    def _fingerprint(self) -> str:
        """That of the same episodes with padding, if they can be held so. It is hashed a block at a time."""
        horizon = self.horizon
        width = max(self._pieces.states[0].numel(), self._pieces.actions.shape[1])
        if self._pieces.first_steps.any() or len(self) * (horizon + 1) * width > MAX_CELLS:
            return f"{len(self)} episodes, contents {digest(self._pieces[:-1])}"
        total = hashlib.sha256()
        for part in (self.lengths, self.terminal, self.followed):
            total.update(part.contiguous().numpy().data)
        for name in ("states", "actions", "rewards"):
            for block in torch.arange(len(self)).split(max(PART_ROWS // horizon, 1)):
                padded = _padded(self._take(block), name, horizon)
                if padded is not None:
                    total.update((padded.double() if padded.is_floating_point() else padded).numpy().data)
        return f"{len(self)} episodes, contents {total.hexdigest()[: len(digest([]))]}"


def dataset_of(pieces: Pieces) -> Dataset:
    """Padded, if that costs little and loses nothing."""
    data = Ragged(pieces)
    rows = len(pieces.actions)
    is_even = len(data) * data.horizon <= max(2 * rows, _PADDED_ROWS)
    is_long_series = data.horizon > _PADDED_ROWS
    if pieces.first_steps.any() or is_long_series or not is_even:
        return data
    return Dataset(**data._fields())


def from_stored(stored: dict[str, Tensor]) -> Ragged:
    pieces = Pieces(**stored)
    if (as_indices(pieces.lengths, "lengths") < 1).any() or int(pieces.lengths.sum()) != len(pieces.actions):
        raise InputError("The stored dataset's lengths don't add up to its rows. Write it again.")
    return Ragged(pieces)
