"""The table of targets: a row for each target, and for each state and type of attacker."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array, check_size, first_index
from torchsne._equilibrium.kinds import COVER
from torchsne._equilibrium.stages import Layout
from torchsne._errors import InputError
from torchsne._io.cases import MAX_GRID_NUMBERS, Cases
from torchsne._io.formats.detect import TableSource
from torchsne._io.notices import notify, report_lookalikes
from torchsne._io.quantities import rewards_in
from torchsne._io.request import Renaming
from torchsne._io.states import state_hint, states_in, with_listed_states
from torchsne._io.table import Table
from torchsne._io.types import types_in
from torchsne._security.furniture import drop_summaries
from torchsne._security.headers import PAYOFFS, TARGET, SecurityRequest
from torchsne.games._names import Names


class Targets(NamedTuple):
    name: str
    names: Names
    rewards: Float[Array, "S 2 *K 2 T"]
    shares: Float[Array, "K"] | None


class _Loss(NamedTuple):
    win: str
    """The column of the same player's other outcome."""
    oddity: str
    """What it means if the loss pays more."""


_LOSSES = {
    PAYOFFS[0]: _Loss(PAYOFFS[1], "the defender would rather leave the attacked target uncovered"),
    PAYOFFS[3]: _Loss(PAYOFFS[2], "the attacker would rather be caught"),
}


def _describe(table: Table, names: Names, state: int, kind: int) -> str:
    """Such as " in state 'dry' for type 'gang'", as far as the table has those."""
    words = f" in state {names.states[state]!r}" if "state" in table else ""
    return f"{words} for type {names.types[kind]!r}" if names.types else words


def _check_each_once(table: Table, names: Names, places: Int[Array, "n"], shape: tuple[int, ...]) -> None:
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if len(repeats):
        first = repeats[order[repeats + 1].argmin()]
        state, kind, target = np.unravel_index(places[order[first]], shape)
        hint = ""
        if "type" in table and not names.types:
            hint = " If they are for types of attacker, add a column 'share'."
        else:
            hint = state_hint(table)
        raise table[TARGET].error(
            order[first + 1],
            f"the target {names.actions[1][target]!r} is repeated{_describe(table, names, state, kind)}: "
            f"it is in row {table.number_of(order[first])} too. Keep one.{hint}",
        )

    listed: Bool[Array, "S K T"] = np.zeros(shape, np.bool_)
    listed.flat[places] = True
    if not listed.all():
        state, kind, target = first_index(~listed)
        raise table[TARGET].error(
            (places % shape[-1] == target).argmax(),
            f"the target {names.actions[1][target]!r} has no row{_describe(table, names, state, kind)}, so "
            f"its payoffs there are missing ({(~listed).sum():,} row(s) in all). Add the row.",
        )


def _question_signs(table: Table, payoffs: Float[Array, "n 4"]) -> None:
    """A loss is often typed as its size, and would then be read as a gain."""
    columns = dict(zip(PAYOFFS, payoffs.T))
    for name, values in columns.items():
        if values.min() < 0 or values.max() == 0:
            continue
        header = table[name].header
        oddity = ""
        if name in _LOSSES and (values > columns[_LOSSES[name].win]).any():
            row = (values > columns[_LOSSES[name].win]).argmax()
            oddity = f" As it stands, in row {table.number_of(row)} {_LOSSES[name].oddity}."
        if oddity or re.search("penalty|loss|cost|damage", header, re.IGNORECASE):
            notify(
                f"{table.name}: {header!r} has no negative number, and is read as a payoff: the more, the "
                f"better for that player.{oddity} If it holds the size of a loss, give it a minus sign."
            )


def read_payoffs_of_targets(source: TableSource, columns: Renaming, decimal: str | None) -> Targets:
    request = SecurityRequest("targets", [TARGET, *PAYOFFS], ["state", "type", "share"], columns)
    table = Table(source, request, decimal)
    drop_summaries(table)
    labels = table[TARGET].labels()
    names = with_listed_states(Names((), ("defender", "attacker"), (COVER, labels)), table)
    if len(names.states) > 1 and len(labels) == len(table):
        raise InputError(
            f"{table.name} has no target in two states. If {table['state'].header!r} only says where a "
            "target lies, rename that column."
        )
    payoffs = rewards_in(table, list(PAYOFFS))
    targets = table[TARGET].indices(labels, "a target")
    states = np.zeros(len(table), np.int64)
    if "state" in table:
        states += states_in(table, "state", names, of="the targets")
    check_size(len(names.states) * len(labels), table.name, "Use fewer states.", MAX_GRID_NUMBERS)

    cases = Cases(table, names, Layout((1, len(labels))), 1, states * len(labels) + targets, targets[:, None])
    types = types_in(cases)
    kinds = np.zeros_like(states) if types is None else types.of_rows
    if types is not None:
        names = dataclasses.replace(names, types=types.labels)
    shape = len(names.states), len(names.types) or 1, len(labels)
    check_size(4 * shape[0] * shape[1] * shape[2], table.name, "Use fewer states or types.", MAX_GRID_NUMBERS)
    _check_each_once(table, names, np.ravel_multi_index((states, kinds, targets), shape), shape)
    report_lookalikes(table.name, names)
    _question_signs(table, payoffs)

    rewards = np.empty((shape[0], 2, shape[1], 2, shape[2]))
    rewards[states, :, kinds, :, targets] = payoffs.reshape(-1, 2, 2)
    if types is None:
        return Targets(table.name, names, rewards[:, :, 0], None)
    return Targets(table.name, names, rewards, types.shares)
