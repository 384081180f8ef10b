"""A log that has been read, on its way to a `Dataset` or to `Rows`."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsne._arrays import Array
from torchsne._io.timeline import Timeline
from torchsne._logs.dataset import Dataset
from torchsne._logs.ragged import Pieces, dataset_of, widened
from torchsne._logs.rows import CONTINUES, ENDED, Rows


def _tensor(values: Array | None) -> Tensor | None:
    return None if values is None else torch.from_numpy(values)


class LoggedSteps(NamedTuple):
    """A log's rows, checked, in the order of their episodes and steps."""

    name: str
    timeline: Timeline
    states: Array
    actions: Int[Array, "n players"]
    next_states: Array
    fate: Int[Array, "n"]
    rewards: Float[Array, "n players"] | None
    commitments: Float[Array, "n commitment"] | None

    def rows(self, first_episode: int) -> Rows:
        return Rows(
            steps=torch.from_numpy(self.timeline.steps).long(),
            states=widened(torch.from_numpy(self.states)),
            actions=torch.from_numpy(self.actions).long(),
            next_states=widened(torch.from_numpy(self.next_states)),
            fate=torch.from_numpy(self.fate).long(),
            episodes=torch.from_numpy(self.timeline.episodes).long() + first_episode,
            commitments=_tensor(self.commitments),
        )

    def dataset(self) -> Dataset:
        last = np.flatnonzero(~self.timeline.is_joined)
        lengths = np.diff(last, prepend=-1)
        pieces = Pieces(
            lengths=torch.from_numpy(lengths),
            terminal=torch.from_numpy(self.fate[last] == ENDED),
            followed=torch.from_numpy(self.fate[last] == CONTINUES),
            first_steps=torch.from_numpy(self.timeline.steps[last - lengths + 1]).long(),
            last_states=torch.from_numpy(self.next_states[last]),
            states=torch.from_numpy(self.states),
            actions=torch.from_numpy(self.actions),
            rewards=_tensor(self.rewards),
            commitments=_tensor(self.commitments),
        )
        return dataset_of(pieces)
