"""A log reduced to who chose what in which situation. The habits of parts of a log add up."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor

from torchsne._arrays import Array
from torchsne._equilibrium.stages import Layout
from torchsne._logs.rows import Parts, Rows
from torchsne.games._base import Game, horizon_for, layout_for

_MOST_FOLDS = 64
_FEWEST_FOLDS = 16
_ROOM = 2**23
"""About how many counts, or payoffs of situations that need not repeat, are worth holding."""
_FEW_EPISODES = 16
_LONG_EPISODE = 64


class Habits(NamedTuple):
    """The joint actions that were logged in each *situation*: a step, a state and, if logged, a commitment.

    The counts are kept apart by *fold*, which is a set of whole episodes or a block of a long series.
    """

    steps: Int[Array, "n"]
    states: Shaped[Tensor, "n *state"]
    commitments: Float[Array, "n commitment"] | None
    counts: scipy.sparse.csr_array
    """`[n, folds·cells]`"""
    folds: int
    rows: int
    """How many the log has. The counts hold fewer if there were too many situations to keep."""
    parts: Parts | None = None
    """The log itself, for the one check that needs its transitions."""

    def take(self, index: Int[Array, "k"]) -> "Habits":
        return self._replace(
            steps=self.steps[index],
            states=self.states[torch.from_numpy(index)],
            commitments=None if self.commitments is None else self.commitments[index],
            counts=self.counts[index],
        )

    def by_cell(self) -> Float[Array, "n cells"]:
        return summed_over_folds(self.counts, np.ones(self.folds))

    def places(self) -> Int[Array, "n"]:
        """A number from 0 up for each distinct state."""
        states = self.states.numpy()
        is_index = states.ndim == 1 and states.dtype == np.int64 and states.min() >= 0
        return numbered(states if is_index else _hashed([states]))[1]


def summed_over_folds(counts: scipy.sparse.csr_array, weights: Float[Array, "folds"]) -> Float[Array, "n k"]:
    """Counts `[n, folds·k]`, added up with a weight for each fold."""
    size = counts.shape[1] // len(weights)
    adding = scipy.sparse.kron(weights[:, None], scipy.sparse.eye_array(size), format="csr")
    if counts.shape[1] * size <= _ROOM // 2**10:  # Few columns: a dense product is quicker.
        return np.asarray(counts @ adding.toarray())
    return np.asarray((counts @ adding).toarray())


def _hashed(columns: Sequence[Array]) -> Int[Array, "n"]:
    """A key for each row of the columns. Unequal rows share one with a negligible chance."""
    rng = np.random.default_rng(0)
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = (column.reshape(len(keys), -1).astype(np.float64) + 0.0).view(np.uint64)
        bits ^= bits >> np.uint64(32)  # Round numbers differ only in their high bits.
        keys += bits @ (rng.integers(2**64, size=bits.shape[1], dtype=np.uint64) | np.uint64(1))
    return keys


def numbered(keys: Int[Array, "n"]) -> tuple[Int[Array, "k"], Int[Array, "n"]]:
    """A row with each distinct key, in the order of the keys, and each row's place in that order."""
    if keys.dtype == np.uint64 or keys.max() > max(16 * len(keys), 2**16):
        distinct, labels = np.unique(keys, return_inverse=True)
        count = len(distinct)
    else:
        rank = np.cumsum(np.bincount(keys) > 0)
        labels = rank[keys] - 1
        count = int(rank[-1])
    examples = np.empty(count, np.int64)
    examples[labels] = np.arange(len(keys))
    return examples, labels


def merged(habits: Habits, num_states: int | None) -> Habits:
    """The same counts, with each situation once."""
    states = habits.states.numpy()
    listed = num_states is not None and habits.commitments is None
    if listed:
        keys = habits.steps * num_states + states
    else:
        keys = _hashed([part for part in (habits.steps, states, habits.commitments) if part is not None])
    examples, labels = numbered(keys)
    entries = habits.counts.tocoo()
    shape = len(examples), entries.shape[1]
    counts = scipy.sparse.csr_array((entries.data, (labels[entries.row], entries.col)), shape)
    # The keys are in a random order that the choices have no part in, so the first ones are a fair sample.
    room = len(examples) if listed else max(_ROOM * habits.folds // shape[1], 2**12)
    kept = examples[:room]
    return habits._replace(
        steps=habits.steps[kept],
        states=habits.states[torch.from_numpy(kept)],
        commitments=None if habits.commitments is None else habits.commitments[kept],
        counts=counts if len(kept) == len(examples) else counts[:room],
    )


def _folds_of(rows: Rows, folds: int) -> Int[Array, "n"]:
    """Deal out the episodes, or if there are only a few long ones, cut them into blocks."""
    count = len(rows.steps)
    if rows.episodes is not None:
        episodes = numbered(rows.episodes.numpy())[1]
    else:
        episodes = np.cumsum((rows.steps == 0 if rows.starts is None else rows.starts).numpy())
    number = int(np.ptp(episodes)) + 1
    if number == 1 or (number < _FEW_EPISODES and count >= _LONG_EPISODE * number):
        return np.arange(count) * min(folds, count) // count
    offset = int(rows.actions[: 2**10].sum())  # Or small shards would all fill the same few folds.
    return (episodes + offset) % folds


def _of_part(rows: Rows, layout: Layout, num_states: int | None, folds: int) -> Habits:
    count = len(rows.steps)
    columns = _folds_of(rows, folds) * layout.cells + rows.actions.numpy() @ layout.strides
    one_a_row = np.ones(count), columns, np.arange(count + 1)
    counts = scipy.sparse.csr_array(one_a_row, (count, folds * layout.cells))
    states = rows.states.detach().cpu()
    if states.dtype == torch.bfloat16:  # NumPy has no such type.
        states = states.float()
    commitments = None if rows.commitments is None else rows.commitments.double().numpy()
    return merged(Habits(rows.steps.numpy(), states, commitments, counts, folds, count), num_states)


def _together(parts: list[Habits], num_states: int | None) -> Habits:
    if len(parts) == 1:
        return parts[0]
    commitments = [part.commitments for part in parts if part.commitments is not None]
    stacked = Habits(
        steps=np.concatenate([part.steps for part in parts]),
        states=torch.cat([part.states for part in parts]),
        commitments=np.concatenate(commitments) if len(commitments) == len(parts) else None,
        counts=scipy.sparse.vstack([part.counts for part in parts], format="csr"),
        folds=parts[0].folds,
        rows=sum(part.rows for part in parts),
    )
    return merged(stacked, num_states)


def habits_of(parts: Parts, game: Game) -> Habits:
    """What the log shows of the leader's and the followers' choices, in one pass over it."""
    layout = layout_for(game)
    cases = horizon_for(game).steps * (game.num_states or 1) * layout.cells
    folds = _MOST_FOLDS if cases * _MOST_FOLDS <= _ROOM else _FEWEST_FOLDS
    reduce = functools.partial(_of_part, layout=layout, num_states=game.num_states, folds=folds)
    pending: list[Habits] = []
    for part in parts.map(reduce):
        pending.append(part)
        if sum(other.counts.nnz for other in pending[1:]) > max(pending[0].counts.nnz, _ROOM // 4):
            pending = [_together(pending, game.num_states)]
    return _together(pending, game.num_states)._replace(parts=parts)
