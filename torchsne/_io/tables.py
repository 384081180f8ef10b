"""`torchsne.read_tables`: a game and its log from the user's tables."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._equilibrium.stages import layout_of
from torchsne._errors import InputError, check_count, suggest
from torchsne._io.columns import Table
from torchsne._io.formats import TableSource
from torchsne._io.log import log_request, parse_log, player_columns
from torchsne._io.payoffs import players_in, read_payoffs, read_transitions
from torchsne._io.shards import Shards
from torchsne._io.text import in_natural_order, label, snake
from torchsne._learn.estimates import estimated_from
from torchsne._play.dataset import Dataset
from torchsne.games._base import Names
from torchsne.games._tabular import TabularGame


class Tables(NamedTuple):
    game: TabularGame
    data: Dataset | Shards | None


def _initial(initial: str | Mapping[str, float], names: Names) -> Float[Array, "S"]:
    chances = np.zeros(len(names.states))
    for state, chance in (initial if isinstance(initial, Mapping) else {initial: 1.0}).items():
        if label(state) not in names.states:
            raise InputError(
                f"initial has {state!r}, which is not a state of the payoffs. "
                f"{suggest(label(state), names.states)}"
            )
        chances[names.states.index(label(state))] = chance
    return chances


def _from_log_alone(table: Table, actions: Mapping[str, Sequence[str]], stationary: bool) -> Tables:
    players, declared = players_in(table), {snake(player): labels for player, labels in actions.items()}
    for player in declared.keys() - set(map(snake, players)):
        raise InputError(
            f"actions has {player!r}, who is not a player of {table.name}. {suggest(player, players)}"
        )
    states = table.labels("state")
    if "next_state" in table.columns:
        ended = table.flags("terminal") if "terminal" in table.columns else None
        states = in_natural_order(states + table.labels("next_state", ended))
    known = {
        player: in_natural_order(
            map(label, declared.get(snake(player)) or table.labels(f"{snake(player)}_action"))
        )
        for player in players
    }
    names = Names(states or ("?",), players, tuple(known.values()))
    data = parse_log(table, names, rewards=True).dataset(table.name)
    game = estimated_from(data, names, stationary)
    if inferred := [
        f"{player}: {', '.join(known[player])}" for player in players if snake(player) not in declared
    ]:
        warnings.warn(
            f"The actions were inferred from {table.name} ({'; '.join(inferred)}). If more exist, declare "
            "them: --actions leader=a,b, or actions= in Python.",
            stacklevel=3,
        )
    return Tables(game, data)


def read_tables(
    payoffs: TableSource | None = None,
    log: TableSource | Shards | None = None,
    *,
    transitions: TableSource | None = None,
    horizon: int | None = None,
    initial: str | Mapping[str, float] | None = None,
    actions: Mapping[str, Sequence[str]] | None = None,
    stationary: bool = False,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Tables:
    """Read a game, and a log if there is one, from CSV, TSV, Parquet or xlsx files, or from DataFrames.

    Args:
        payoffs: Says which states and actions exist. Without it, the log's reward columns are averaged.
        log: Gives the horizon and the first state's distribution.
        transitions: Makes the game playable, and its values exact.
        horizon: The number of steps, if no table gives it.
        initial: The first state, or states with their probabilities, if there is no log to give them.
        actions: Without payoffs: each player's actions. A warning says which were inferred in their place.
        stationary: Without payoffs: the rewards are the same at every step, so pool them.
        columns: From standard column names to the tables' own.
        decimal: The decimal mark, if the numbers leave it open.

    Returns:
        `(game, data)`. Without a log, `data` is None.
    """
    if payoffs is None:
        if (
            log is None
            or isinstance(log, Shards)
            or any(part is not None for part in (transitions, horizon, initial))
        ):
            raise InputError(
                "Give a payoffs table. Only a single log with reward columns, and nothing else, can do "
                "without."
            )
        return _from_log_alone(
            Table(log, log_request(["leader_action"], True, columns), decimal), actions or {}, stationary
        )
    if actions:
        raise InputError("The payoffs table says which actions exist, so leave out actions.")
    table = read_payoffs(payoffs, columns, decimal)
    names, stated = table.names, {"horizon": None if horizon is None else check_count(horizon, "horizon")}
    stated[table.name] = len(table.rewards) if table.stepwise else None
    matrix = None
    if transitions is not None:
        matrix, stated["the transitions table"] = read_transitions(transitions, table, columns, decimal)
    if len(counts := {steps for steps in stated.values() if steps}) > 1:
        told = ", ".join(f"{name} has {steps}" for name, steps in stated.items() if steps)
        raise InputError(f"The numbers of steps differ: {told}. Make them agree.")
    horizon = min(counts, default=None)
    data: Dataset | Shards | None = None
    first = None if initial is None else _initial(initial, names)

    if isinstance(log, Shards):
        horizon, data = horizon or log.horizon, log
    elif log is not None:
        rows = Table(log, log_request(player_columns(names, "action"), False, columns))
        steps, name = parse_log(rows, names, horizon=horizon, available=table.available), rows.name
        del rows  # A large log need not be in memory three times.
        data = steps.dataset(name)
        if horizon is None and len(data) >= 20 and (data.lengths == data.horizon).sum() == 1:
            warnings.warn(
                f"Only one of the {len(data):,} episodes in {name} has {data.horizon} steps, and it sets "
                "the horizon. Check it, or confirm with --horizon (horizon=).",
                stacklevel=2,
            )
        horizon = horizon or data.horizon
        first = (
            np.bincount(data.states[:, 0].numpy(), minlength=len(names.states)) / len(data)
            if first is None
            else first
        )
    if len(names.states) == 1:
        horizon, first = horizon or 1, np.ones(1)
        matrix = np.ones((1,) * (2 + len(names.players))) if matrix is None and log is None else matrix
    if horizon is None or (first is None and (data is None or matrix is not None)):
        raise InputError(
            f"{table.name} has {len(names.states)} states, and no table gives the number of steps and the "
            "first state. Add a log, or give --horizon and --initial (horizon= and initial= in Python)."
        )
    masks = None
    if table.available is not None:
        masks = layout_of(tuple(map(len, names.actions))).split(
            table.available if table.stepwise else table.available[0]
        )
    even = np.full(len(names.states), 1 / len(names.states))
    game = TabularGame(
        table.rewards,
        matrix,
        even if first is None else first,
        horizon=None if table.stepwise else horizon,
        available=masks,
        state_names=names.states,
        action_names=names.actions,
        player_names=names.players,
    )
    game._starts_as_logged = first is None
    return Tables(game, data)
