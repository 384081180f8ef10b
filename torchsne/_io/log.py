"""The log table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array, check_size
from torchsne._equilibrium.stages import layout_of
from torchsne._errors import InputError
from torchsne._io.columns import Table
from torchsne._io.formats import Request, TableSource
from torchsne._io.text import snake
from torchsne._io.writing import check_suffix, write_frame
from torchsne._play.dataset import CONTINUES, ENDED, UNSEEN, Dataset, Rows, check_fit
from torchsne._storage import Location
from torchsne.games._base import Game, Names, availability_table, layout_for, names_for


def player_columns(names: Names, what: str) -> list[str]:
    """Each player's `action` or `reward` column. The first player is the leader, whatever its name."""
    return [f"{player}_{what}" for player in ("leader", *map(snake, names.players[1:]))]


def log_request(actions: Sequence[str], rewards: bool, columns: Mapping[str, str] | None) -> Request:
    def wanted(name: str) -> bool:
        return name in ("next_state", "terminal") or (rewards and name.endswith(("_action", "_reward")))

    return Request("log", ["episode", "step", "state", *actions], wanted, columns)


class Steps(NamedTuple):
    """A log's rows in the order of its episodes and steps."""

    episodes: Int[Array, "n"]
    steps: Int[Array, "n"]
    states: Array
    actions: Int[Array, "n players"]
    following: Array
    fate: Int[Array, "n"]
    rewards: Float[Array, "n players"] | None

    def rows(self) -> Rows:
        parts = self.steps, self.states, self.actions, self.following, self.fate
        return Rows(
            *(torch.from_numpy(part.astype(np.int64) if part.dtype == np.int32 else part) for part in parts)
        )

    def dataset(self, name: str) -> Dataset:
        count, horizon = int(self.episodes[-1]) + 1, int(self.steps.max()) + 1
        size = count * (horizon + 1) * max(self.states[0].size, self.actions.shape[1])
        check_size(
            size, f"{name}, with its episodes padded to {horizon} steps,", "Read it as Parquet shards."
        )
        last, place = np.flatnonzero(np.diff(self.episodes, append=count)), (self.episodes, self.steps)

        def padded(values: Array, extra: int = 0) -> Array:
            array = np.zeros(
                (count, horizon + extra, *values.shape[1:]),
                np.int64 if values.dtype == np.int32 else values.dtype,
            )
            array[place] = values
            return array

        states, lengths = padded(self.states, 1), self.steps[last] + 1
        states[np.arange(count), lengths] = self.following[last]
        rewards, fate = None if self.rewards is None else padded(self.rewards), self.fate[last]
        return Dataset(
            states,
            padded(self.actions),
            rewards=rewards,
            lengths=lengths,
            terminal=fate == ENDED,
            followed=fate == CONTINUES,
        )


def parse_log(
    table: Table,
    names: Names,
    *,
    horizon: int | None = None,
    available: Bool[Array, "steps S T"] | None = None,
    rewards: bool = False,
    shard_from: int | None = None,
) -> Steps:
    """Check a log against the names that exist. No state names means vector states.

    Args:
        shard_from: The table is a shard of a log whose steps count from this. With a `next_state` column,
            its episodes may then be pieces.
    """
    episodes, steps, nowhere = (
        table.groups("episode"),
        table.steps(shard_from),
        np.zeros(len(table), np.bool_),
    )
    if horizon is not None and steps.max() >= horizon:
        raise table.error(
            steps.argmax(), "step", f"it is past the game's horizon of {horizon} steps. Make them agree."
        )
    ended = table.flags("terminal") if "terminal" in table.columns else nowhere

    def states_in(column: str, skip: Bool[Array, "n"]) -> Array:
        return (
            table.indices(column, names.states, "a state of the game", skip)
            if names.states
            else table.vectors(column, skip)
        )

    states, told = (
        states_in("state", nowhere),
        ~ended & ~table.blank("next_state") if "next_state" in table.columns else nowhere,
    )
    following = states_in("next_state", ~told) if told.any() else np.zeros_like(states)
    if following.shape != states.shape:
        raise table.error(
            told.argmax(), "next_state", "it has another shape than the states. Make them agree."
        )
    headers = player_columns(names, "action")
    actions = np.stack(
        [table.indices(*pair, "one of this player's actions") for pair in zip(headers, names.actions)], 1
    )
    if available is not None and names.states:
        for player, offset in enumerate(layout_of(tuple(map(len, names.actions))).offsets[:-1]):
            if not (offered := available[steps % len(available), states, offset + actions[:, player]]).all():
                k, column = offered.argmin(), headers[player]
                raise table.error(
                    k,
                    column,
                    f"{table.shown(k, column)} is unavailable in state {table.shown(k, 'state')}. Add its "
                    "payoffs there, or correct the log.",
                )
    seen = (
        np.stack([table.numbers(column) for column in player_columns(names, "reward")], 1)
        if rewards
        else None
    )

    compared = [states, actions, following, told, ended, *([] if seen is None else [seen])]
    order = table.distinct_rows(
        episodes.astype(np.int64) * (int(steps.max()) + 1) + steps, compared, "episode and step"
    )
    if len(order) < len(table):
        warnings.warn(
            f"{table.name}: {len(table) - len(order):,} row(s) repeat an earlier one exactly, and count "
            "once.",
            stacklevel=3,
        )
    episodes, steps, states, following, told, ended = (
        part[order] for part in (episodes, steps, states, following, told, ended)
    )
    starts = np.append(True, episodes[1:] != episodes[:-1])
    joined = np.append(~starts[1:] & (steps[1:] == steps[:-1] + 1), False)  # The next row is the next step.
    gaps = ~np.append(False, joined[:-1]) & ~(starts & (steps == 0))
    if gaps.any() and not (shard_from is not None and "next_state" in table.columns):
        k, hint = (
            order[gaps.argmax()],
            "" if shard_from is None else " Keep each episode in one shard, or add a next_state column.",
        )
        raise table.error(
            k,
            "step",
            f"episode {table.shown(k, 'episode')} has a gap: the step before {table.shown(k, 'step')} is "
            f"missing. Add it.{hint}",
        )
    if (early := ended[:-1] & ~starts[1:]).any():
        raise table.error(
            order[early.argmax()],
            "terminal",
            "the episode ends here, yet has later steps. Correct one or the other.",
        )
    then = np.roll(states, -1, 0)
    if (broken := joined & told & (following != then).reshape(len(then), -1).any(1)).any():
        k = broken.argmax()
        raise table.error(
            order[k],
            "next_state",
            f"it is not the state of the next step, in row {table.row(order[k + 1])}. Correct one of them.",
        )
    following[joined] = then[joined]
    fate = np.where(ended, np.int8(ENDED), np.where(joined | told, np.int8(CONTINUES), np.int8(UNSEEN)))
    return Steps(
        episodes,
        steps,
        states,
        actions[order],
        following,
        fate.astype(np.int32),
        None if seen is None else seen[order],
    )


def read_log(source: TableSource, game: Game, *, columns: Mapping[str, str] | None = None) -> Dataset:
    """Read a log table of a game that you already have. Its reward columns are not needed, and not read.

    Args:
        columns: From standard column names to the table's own.
    """
    layout_for(game)
    names = names_for(game)
    table = Table(source, log_request(player_columns(names, "action"), False, columns))
    available = availability_table(game) if game.num_states else None
    return parse_log(table, names, horizon=game.horizon, available=available).dataset(table.name)


def write_log(data: Dataset, game: Game, path: Location) -> None:
    """Write a dataset as a log table with the game's names. The suffix picks the format."""
    check_fit(data, game)
    names, (episode, step) = (
        names_for(game),
        np.nonzero(np.arange(data.horizon) < data.lengths.numpy()[:, None]),
    )
    if not names.states and check_suffix(path) != ".parquet":
        raise InputError(
            f"{path} cannot hold this game's states, which are numbers. Use .parquet, or .pt for a Dataset."
        )
    last, states = step + 1 == data.lengths.numpy()[episode], data.states.numpy()

    def column(values: Array, blank: Bool[Array, "n"]) -> pd.api.extensions.ExtensionArray:
        if names.states:
            return pd.Categorical.from_codes(np.where(blank, -1, values.astype(np.int64)), names.states)
        array = pa.array(values.ravel())
        for size in reversed(values.shape[1:]):
            array = pa.LargeListArray.from_arrays(np.arange(0, len(array) + 1, size), array)
        return pd.arrays.ArrowExtensionArray(array.take(pa.array(np.arange(len(values)), mask=blank)))

    frame = {"episode": episode, "step": step, "state": column(states[episode, step], np.zeros_like(last))}
    for player, header in enumerate(player_columns(names, "action")):
        frame[header] = pd.Categorical.from_codes(
            data.actions.numpy()[episode, step, player], names.actions[player]
        )
    if data.followed.any():
        following = states[episode, np.minimum(step + 1, states.shape[1] - 1)]
        frame["next_state"] = column(following, last & ~data.followed.numpy()[episode])
    if data.terminal.any():
        frame["terminal"] = last & data.terminal.numpy()[episode]
    if data.rewards is not None:
        frame.update(zip(player_columns(names, "reward"), data.rewards.numpy()[episode, step].T))
    write_frame(pd.DataFrame(frame), path)
