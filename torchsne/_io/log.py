"""Reading a log: from a `Table` to `LoggedSteps`, and from those to a `Dataset` or to `Rows`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.stages import layout_of
from torchsne._io.commitments import commitments_in
from torchsne._io.endings import ends_game, is_end_flag
from torchsne._io.formats.detect import TableSource
from torchsne._io.formats.parquet import ParquetFiles
from torchsne._io.players import actions_in
from torchsne._io.quantities import rewards_in
from torchsne._io.request import (
    COMMITMENT,
    Renaming,
    Request,
    is_player_column,
    player_columns,
    with_state_columns,
)
from torchsne._io.states import has_next_state, states_in
from torchsne._io.table import Table
from torchsne._io.timeline import Timeline, check_no_gaps, timeline_of
from torchsne._logs.dataset import Dataset
from torchsne._logs.rows import CONTINUES, ENDED, UNSEEN, Rows
from torchsne.games._base import Game, availability_table, layout_for, names_for
from torchsne.games._names import Names


class LogRules(NamedTuple):
    """What a log is checked against."""

    names: Names
    """No state names means that the states are vectors."""
    horizon: int | None = None
    available: Bool[Array, "steps S T"] | None = None
    first_step: int | None = None
    """Given for a shard, whose own least step need not be the log's."""
    resources: float | None = None
    """Given if the commitments are coverages."""

    @classmethod
    def of(cls, game: Game) -> "LogRules":
        layout = layout_for(game)
        available = availability_table(game) if game.num_states else None
        return cls(names_for(game), game.horizon, available, resources=layout.resources)


def _widened(values: Array) -> Array:
    """Indices are read as int32 to save memory, and torch indexes with int64."""
    return values.astype(np.int64) if values.dtype == np.int32 else values


class LoggedSteps(NamedTuple):
    """A log's rows, checked, in the order of their episodes and steps."""

    name: str
    episodes: Int[Array, "n"]
    steps: Int[Array, "n"]
    states: Array
    actions: Int[Array, "n players"]
    next_states: Array
    fate: Int[Array, "n"]
    rewards: Float[Array, "n players"] | None
    commitments: Float[Array, "n commitment"] | None

    def rows(self) -> Rows:
        parts = (self.steps, self.states, self.actions, self.next_states, self.fate, self.episodes)
        rows = Rows(*(torch.from_numpy(_widened(part)) for part in parts))
        return rows._replace(
            commitments=None if self.commitments is None else torch.from_numpy(self.commitments)
        )

    def _padded(self, values: Array, length: int) -> Array:
        shape = (self.episodes[-1] + 1, length, *values.shape[1:])
        padded = np.zeros(shape, _widened(values[:0]).dtype)
        padded[self.episodes, self.steps] = values
        return padded

    def dataset(self) -> Dataset:
        count = int(self.episodes[-1]) + 1
        horizon = int(self.steps.max()) + 1
        check_size(
            count * (horizon + 1) * max(self.states[0].size, self.actions.shape[1]),
            f"{self.name}, with its episodes padded to {horizon} steps,",
            "Read it as Parquet shards.",
        )
        last = np.flatnonzero(np.diff(self.episodes, append=count))
        lengths = self.steps[last] + 1
        states = self._padded(self.states, horizon + 1)
        states[np.arange(count), lengths] = self.next_states[last]
        return Dataset(
            states,
            self._padded(self.actions, horizon),
            rewards=None if self.rewards is None else self._padded(self.rewards, horizon),
            commitments=None if self.commitments is None else self._padded(self.commitments, horizon),
            lengths=lengths,
            terminal=self.fate[last] == ENDED,
            followed=self.fate[last] == CONTINUES,
        )


def log_request(actions: Sequence[str], columns: Renaming, *, rewards: bool = False) -> Request:
    """The columns of a log with these action columns. With `rewards`, any player's columns are read."""

    def optional(name: str) -> bool:
        if name.startswith(COMMITMENT):
            return True
        return name == "next_state" or is_end_flag(name) or (rewards and is_player_column(name))

    return Request("log", ["episode", "step", "state", *actions], optional=optional, columns=columns)


class _Entries(NamedTuple):
    """What each row of a log says, apart from when it happened."""

    states: Array
    actions: Int[Array, "n players"]
    ended: Bool[Array, "n"]
    has_next: Bool[Array, "n"]
    next_states: Array
    rewards: Float[Array, "n players"]
    """No columns, unless the rewards are read."""
    commitments: Float[Array, "n commitment"]
    """No columns, unless the log gives them."""

    def take(self, rows: Int[Array, "k"]) -> "_Entries":
        return _Entries(*(part[rows] for part in self))


def _entries(table: Table, rules: LogRules, rewards: bool) -> _Entries:
    names = rules.names
    ended = ends_game(table)
    states = states_in(table, "state", names)
    has_next = has_next_state(table, names, ended)
    next_states = np.zeros_like(states)
    if has_next.any():
        next_states = states_in(table, "next_state", names, skip=~has_next)
    if next_states.shape != states.shape:
        raise table["next_state"].error(
            has_next.argmax(), "it has another shape than the states. Make them agree."
        )
    actions = actions_in(table, names)
    observed = rewards_in(table, player_columns(names, "reward")) if rewards else np.zeros((len(table), 0))
    commitments = commitments_in(table, names.actions[0 if rules.resources is None else 1], rules.resources)
    if commitments is None:
        commitments = np.zeros((len(table), 0))
    return _Entries(states, actions, ended, has_next, next_states, observed, commitments)


def _check_available(table: Table, timeline: Timeline, entries: _Entries, rules: LogRules) -> None:
    if rules.available is None or not rules.names.states:
        return
    layout = layout_of(tuple(map(len, rules.names.actions)))
    steps = timeline.steps % len(rules.available)
    for player, name in enumerate(player_columns(rules.names, "action")):
        offered = rules.available[steps, entries.states, layout.offsets[player] + entries.actions[:, player]]
        if not offered.all():
            fault = offered.argmin()
            row = timeline.rows[fault]
            raise table[name].error(
                row,
                f"{table[name].shown(row)} is unavailable in state "
                f"{rules.names.states[entries.states[fault]]!r}. Add its payoffs there, or correct the log.",
            )


def _link(table: Table, timeline: Timeline, entries: _Entries) -> tuple[Array, Int[Array, "n"]]:
    """Each row's next state and fate, from what it says itself and from the row after it."""
    ends_early = entries.ended & ~timeline.is_last
    if ends_early.any():
        raise table.error(
            timeline.rows[ends_early.argmax()],
            "its terminal flag ends the episode, which yet has later steps. Correct one or the other.",
        )
    joined = timeline.is_joined
    states_after = np.roll(entries.states, -1, 0)
    differs = (entries.next_states != states_after).reshape(len(joined), -1).any(1)
    broken = joined & entries.has_next & differs
    if broken.any():
        fault = broken.argmax()
        raise table["next_state"].error(
            timeline.rows[fault],
            f"it is not the state of the next step, in row {table.number_of(timeline.rows[fault + 1])}. "
            "Correct one of them.",
        )
    next_states = entries.next_states
    next_states[joined] = states_after[joined]
    fate = np.full(len(joined), UNSEEN, np.int32)
    fate[joined | entries.has_next] = CONTINUES
    fate[entries.ended] = ENDED
    return next_states, fate


def logged_steps(table: Table, rules: LogRules, *, rewards: bool = False) -> LoggedSteps:
    """Read the cells, put the rows in order, check them, and link each to the next."""
    entries = _entries(table, rules, rewards)
    timeline = timeline_of(table, entries, horizon=None, first_step=rules.first_step)
    entries = entries.take(timeline.rows)

    _check_available(table, timeline, entries, rules)
    if rules.first_step is None:
        check_no_gaps(table, timeline)
    elif "next_state" not in table:  # With it, a shard's episodes may be pieces.
        check_no_gaps(table, timeline, " Keep each episode in one shard, or add a next_state column.")

    next_states, fate = _link(table, timeline, entries)
    return LoggedSteps(
        name=table.name,
        episodes=timeline.episodes,
        steps=timeline.steps,
        states=entries.states,
        actions=entries.actions,
        next_states=next_states,
        fate=fate,
        rewards=entries.rewards if rewards else None,
        commitments=entries.commitments if entries.commitments.size else None,
    )


def read_steps(source: TableSource | ParquetFiles, rules: LogRules, columns: Renaming) -> LoggedSteps:
    """A log of a known game. Its table is freed on return, before any padding takes more memory."""
    request = log_request(player_columns(rules.names, "action"), with_state_columns(columns, rules.names))
    return logged_steps(Table(source, request), rules)


def read_log(
    source: TableSource, game: Game, *, columns: Mapping[str, str | Sequence[str]] | None = None
) -> Dataset:
    """Read a log table of a game that you already have.

    Args:
        source: A CSV, TSV, Parquet or xlsx file, which may be compressed, a folder of Parquet files, or a
            DataFrame. It has the columns `episode`, `step`, `state` and each player's action, and may have
            `next_state`, `terminal` and `truncated`. Reward columns are not read.
        game: Gives the labels, the horizon and the actions that each state offers.
        columns: From standard column names to the table's own.

    Returns:
        A `Dataset` of K episodes, in the order of their ids: states `[K, H+1, ...]`, actions `[K, H, 1+N]`.

    Raises:
        InputError: The table cannot be read, or the game cannot have produced it. It names the row.

    Example:
        >>> import pandas as pd, torchsne
        >>> game = torchsne.TabularGame([[[[1.0]], [[0.0]]]], None, [1], horizon=2, state_names=["calm"])
        >>> log = {"episode": 1, "step": [0, 1], "state": "calm", "leader_action": 0, "follower_action": 0}
        >>> torchsne.read_log(pd.DataFrame(log), game)
        Dataset(episodes=1, horizon=2, steps=2)
    """
    return read_steps(source, LogRules.of(game), columns).dataset()
