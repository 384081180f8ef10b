"""Writing a log."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.policy_table import commitment_labels
from torchsne._io.request import player_columns
from torchsne._io.states import has_end_state
from torchsne._io.writing import check_suffix, write_frame
from torchsne._logs.dataset import Dataset, check_fit
from torchsne._storage import Location
from torchsne.games._base import Game, layout_for, names_for
from torchsne.games._names import Names


def _stopped_at(data: Dataset, end_state: int) -> Dataset:
    """The episodes up to where they enter this state, marked as terminal there."""
    in_end_state = data.states[:, 1:] == end_state
    if not in_end_state.any():
        return data
    ends = in_end_state.any(1)
    return Dataset(
        data.states,
        data.actions,
        rewards=data.rewards,
        commitments=data.commitments,
        lengths=torch.where(ends, in_end_state.int().argmax(1) + 1, data.lengths),
        terminal=data.terminal | ends,
        followed=data.followed,
    )


def _state_column(states: Array, blank: Bool[Array, "n"], names: Names) -> pd.api.extensions.ExtensionArray:
    """Labels, or nested lists if the states are vectors."""
    if names.states:
        return pd.Categorical.from_codes(np.where(blank, -1, states.astype(np.int64)), names.states)
    lists = pa.array(states.ravel())
    for size in reversed(states.shape[1:]):
        lists = pa.LargeListArray.from_arrays(np.arange(0, len(lists) + 1, size), lists)
    rows = pa.array(np.arange(len(states)), mask=blank)
    return pd.arrays.ArrowExtensionArray(lists.take(rows))


def _log_frame(data: Dataset, names: Names, committed: Sequence[str]) -> pd.DataFrame:
    lengths = data.lengths.numpy()
    states = data.states.numpy()
    episode, step = np.nonzero(np.arange(data.horizon) < lengths[:, None])
    is_last = step + 1 == lengths[episode]

    columns = {"episode": episode, "step": step}
    columns["state"] = _state_column(states[episode, step], np.zeros_like(is_last), names)
    actions = data.actions.numpy()[episode, step]
    for player, name in enumerate(player_columns(names, "action")):
        columns[name] = pd.Categorical.from_codes(actions[:, player], names.actions[player])
    if data.followed.any():
        next_states = states[episode, np.minimum(step + 1, states.shape[1] - 1)]
        unseen = is_last & ~data.followed.numpy()[episode]
        columns["next_state"] = _state_column(next_states, unseen, names)
    if data.terminal.any():
        columns["terminal"] = is_last & data.terminal.numpy()[episode]
    if data.rewards is not None:
        columns.update(zip(player_columns(names, "reward"), data.rewards.numpy()[episode, step].T))
    if data.commitments is not None:
        headers = [f"commitment_{action}" for action in committed]
        columns.update(zip(headers, data.commitments.numpy()[episode, step].T))
    return pd.DataFrame(columns)


def write_log(data: Dataset, game: Game, path: Location, *, commitments: bool | None = None) -> None:
    """Write a dataset as a log table with the game's labels, for `read_log`, `read_tables` or `Shards`.

    Args:
        data: The episodes. Their rewards are written too, if they have any.
        game: The game that they come from.
        path: Its suffix picks the format: .csv, .tsv, .parquet or .xlsx. Vector states need .parquet.
        commitments: Also write the commitments that the followers faced, if the data has them, as a column
            `commitment_<action>` for each action or target. Default: only in a security game.

    Raises:
        InputError: The game cannot have produced the data, the format cannot hold it, or writing would erase
            other parts of a workbook.

    Example:
        >>> import tempfile, torchsne
        >>> game = torchsne.games.chain(horizon=3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchsne.write_log(torchsne.collect(game, episodes=2), game, f"{folder}/log.csv")
        ...     torchsne.read_log(f"{folder}/log.csv", game)
        Dataset(episodes=2, horizon=3, steps=6)
    """
    check_fit(data, game)
    names = names_for(game)
    if not names.states and check_suffix(path) != ".parquet":
        raise InputError(
            f"{path} cannot hold this game's states, which are numbers. Use .parquet, or .pt for a Dataset."
        )
    if has_end_state(names.states):
        data = _stopped_at(data, len(names.states) - 1)
    layout = layout_for(game)
    if commitments is None:
        commitments = layout.resources is not None
    write_frame(_log_frame(data, names, commitment_labels(names, layout) if commitments else ()), path)
