"""Writing a log."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.labels import snake
from torchsne._io.policy_table import commitment_labels
from torchsne._io.request import player_columns
from torchsne._io.states import state_columns
from torchsne._io.writing import check_suffix, write_frame
from torchsne._logs.dataset import Dataset, check_fit
from torchsne._logs.rows import CONTINUES, ENDED, Rows
from torchsne._storage import Location
from torchsne.games._base import Game, layout_for, names_for
from torchsne.games._names import Names, has_end_state


def _stopped_at(rows: Rows, end_state: int) -> Rows:
    """The rows before this state, with those that enter it as ends of the game."""
    enters = (rows.fate == CONTINUES) & (rows.next_states == end_state)
    return rows._replace(fate=torch.where(enters, ENDED, rows.fate)).take(rows.states != end_state)


def _state_column(states: Array, blank: Bool[Array, "n"], names: Names) -> pd.api.extensions.ExtensionArray:
    """Labels, or nested lists if the states are vectors."""
    if names.states:
        return pd.Categorical.from_codes(np.where(blank, -1, states.astype(np.int64)), names.states)
    lists = pa.array(states.ravel())
    for size in reversed(states.shape[1:]):
        lists = pa.LargeListArray.from_arrays(np.arange(0, len(lists) + 1, size), lists)
    rows = pa.array(np.arange(len(states)), mask=blank)
    return pd.arrays.ArrowExtensionArray(lists.take(rows))


def _state_columns(name: str, states: Array, blank: Bool[Array, "n"], names: Names) -> dict[str, Any]:
    if not names.state_columns or set(map(snake, names.state_columns)) & {"episode", "step", "terminal"}:
        return {name: _state_column(states, blank, names)}
    parts = state_columns(names, np.where(blank, -1, states))
    return {name.removesuffix("state") + header: labels for header, labels in parts.items()}


def _log_frame(rows: Rows, names: Names, committed: Sequence[str]) -> pd.DataFrame:
    assert rows.episodes is not None
    fate = rows.fate.numpy()
    runs = rows.episodes.numpy()
    is_last = np.append(runs[1:] != runs[:-1], True)
    step = rows.steps.numpy()

    columns = {"episode": np.cumsum(step == 0) - 1, "step": step}  # What follows a gap keeps its episode.
    columns.update(_state_columns("state", rows.states.numpy(), np.zeros_like(is_last), names))
    for name, actions, labels in zip(player_columns(names, "action"), rows.actions.numpy().T, names.actions):
        columns[name] = pd.Categorical.from_codes(actions, labels)
    if (fate[is_last] == CONTINUES).any():
        columns.update(_state_columns("next_state", rows.next_states.numpy(), fate != CONTINUES, names))
    if (fate == ENDED).any():
        columns["terminal"] = fate == ENDED
    if rows.rewards is not None:
        columns.update(zip(player_columns(names, "reward"), rows.rewards.numpy().T))
    if rows.commitments is not None:
        columns.update(zip([f"commitment_{action}" for action in committed], rows.commitments.numpy().T))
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
    rows = next(data._rows(rewards=True))
    if data._series < len(data) and game.horizon is not None:
        raise InputError(
            "data is a series with gaps, which numbered episodes of a game with a last step cannot have. Use "
            "data.save, or keep the table that it was read from."
        )
    if has_end_state(names.states):
        rows = _stopped_at(rows, len(names.states) - 1)
    layout = layout_for(game)
    if commitments is None:
        commitments = layout.resources is not None
    write_frame(_log_frame(rows, names, commitment_labels(names, layout) if commitments else ()), path)
