"""Reading a log: from a `Table` to `LoggedSteps`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._config import DateOrder
from torchsne._equilibrium.stages import layout_of
from torchsne._io.commitments import commitments_in
from torchsne._io.endings import ends_game, is_end_flag, stops_episode
from torchsne._io.formats.detect import TableSource
from torchsne._io.formats.parquet import ParquetFiles
from torchsne._io.logged import LoggedSteps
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
from torchsne._io.table import Table, differing
from torchsne._io.timeline import Ordering, Timeline, Timing
from torchsne._logs.dataset import Dataset
from torchsne._logs.rows import CONTINUES, ENDED, UNSEEN
from torchsne.games._base import Game, availability_table, horizon_for, layout_for, names_for
from torchsne.games._names import Names


class LogRules(NamedTuple):
    """What a log is checked against."""

    names: Names
    """No state names means that the states are vectors."""
    available: Bool[Array, "steps S T"] | None = None
    timing: Timing = Timing()
    resources: float | None = None
    """Given if the commitments are coverages."""

    @classmethod
    def of(cls, game: Game, timing: Timing) -> "LogRules":
        layout = layout_for(game)
        available = availability_table(game) if game.num_states else None
        timing = timing._replace(unending=horizon_for(game).unending)
        return cls(names_for(game), available, timing, layout.resources)


def log_request(actions: Sequence[str], columns: Renaming, *, rewards: bool = False) -> Request:
    """The columns of a log with these action columns. With `rewards`, any player's columns are read."""

    def optional(name: str) -> bool:
        if name.startswith(COMMITMENT):
            return True
        return (
            name in ("episode", "step", "next_state")
            or is_end_flag(name)
            or (rewards and is_player_column(name))
        )

    return Request("log", ["state", *actions], optional=optional, columns=columns)


class Entries(NamedTuple):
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

    def take(self, rows: Int[Array, "k"]) -> "Entries":
        return Entries(*(part[rows] for part in self))


def entries_in(table: Table, rules: LogRules, rewards: bool = False) -> Entries:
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
    return Entries(states, actions, ended, has_next, next_states, observed, commitments)


def _check_available(table: Table, timeline: Timeline, entries: Entries, rules: LogRules) -> None:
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


def _link(table: Table, timeline: Timeline, entries: Entries, states_after: Array) -> Int[Array, "n"]:
    """Each row's fate, from what it says itself and from the row after it. Fills in the next states."""
    ends_early = entries.ended & ~timeline.is_last
    if ends_early.any():
        raise table.error(
            timeline.rows[ends_early.argmax()],
            "its terminal flag ends the episode, which yet has later steps. Correct one or the other.",
        )
    joined = timeline.is_joined
    differs = (entries.next_states != states_after).any(tuple(range(1, states_after.ndim)))
    broken = np.flatnonzero(joined & entries.has_next & differs)
    if len(broken):
        fault = broken[0]
        following = fault + np.flatnonzero(timeline.steps[fault : fault + 2] == timeline.steps[fault] + 1)
        place = f"row {table.number_of(timeline.rows[following[0]])}" if len(following) else "another shard"
        raise table["next_state"].error(
            timeline.rows[fault], f"it is not the state of the next step, in {place}. Correct one of them."
        )
    entries.next_states[joined] = states_after[joined]
    fate = np.full(len(joined), UNSEEN, np.int32)
    fate[joined | entries.has_next] = CONTINUES
    fate[entries.ended] = ENDED
    return fate


def linked(table: Table, rules: LogRules, timeline: Timeline, entries: Entries, after: Array) -> LoggedSteps:
    """Check entries that are in the timeline's order. `after` has the state of each one's next step."""
    _check_available(table, timeline, entries, rules)
    fate = _link(table, timeline, entries, after)
    return LoggedSteps(
        name=table.name,
        timeline=timeline,
        states=entries.states,
        actions=entries.actions,
        next_states=entries.next_states,
        fate=fate,
        rewards=entries.rewards if entries.rewards.shape[1] else None,
        commitments=entries.commitments if entries.commitments.shape[1] else None,
    )


def logged_steps(table: Table, rules: LogRules, *, rewards: bool = False) -> LoggedSteps:
    """Read the cells, put the rows in order, check them, and link each to the next."""
    entries = entries_in(table, rules, rewards)
    ordering = Ordering(table, rules.timing, stops_episode(table, entries.ended))
    earlier, later, what, hint = ordering.repeats
    table.check_agreement(earlier, later, differing(entries, earlier, later), what, hint)
    ordering.repeats.report(table.name)
    ordering.check_gaps()
    entries = entries.take(ordering.timeline.rows)
    return linked(table, rules, ordering.timeline, entries, np.roll(entries.states, -1, 0))


def log_table(source: TableSource | ParquetFiles, names: Names, columns: Renaming) -> Table:
    return Table(source, log_request(player_columns(names, "action"), with_state_columns(columns, names)))


def read_log(
    source: TableSource,
    game: Game,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    dates: DateOrder | None = None,
    timezone: str | None = None,
) -> Dataset:
    """Read a log table of a game that you already have.

    Args:
        source: A CSV, TSV, Parquet or xlsx file, which may be compressed, a folder of Parquet files, or a
            DataFrame. It has the columns `state` and each player's action, and may have `episode`, `step`,
            `next_state`, `terminal`, `truncated` and `commitment_<action>`. Reward columns are not read.
        game: Gives the labels and the actions that each state offers. Episodes may outlast its horizon.
        columns, dates, timezone: As for `read_tables`.

    Returns:
        A `Dataset` of K episodes, in the order of their ids: states `[K, H+1, ...]`, actions `[K, H, 1+N]`.
        What follows a gap is an episode of its own.

    Raises:
        InputError: The table cannot be read, or the game cannot have produced it. It names the row.

    Example:
        >>> import pandas as pd, torchsne
        >>> game = torchsne.TabularGame([[[[1.0]], [[0.0]]]], None, [1], horizon=2, state_names=["calm"])
        >>> log = {"episode": 1, "step": [0, 1], "state": "calm", "leader_action": 0, "follower_action": 0}
        >>> torchsne.read_log(pd.DataFrame(log), game)
        Dataset(episodes=1, horizon=2, steps=2)
    """
    rules = LogRules.of(game, Timing.checked(dates, timezone))
    return logged_steps(log_table(source, rules.names, columns), rules).dataset()
