"""The payoffs table, which says which states and actions exist and what they pay."""

import dataclasses
import difflib
import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torchsne._arrays import Array, check_size
from torchsne._errors import InputError
from torchsne._io.cases import MAX_GRID_NUMBERS, Cases, cases_in
from torchsne._io.formats.detect import TableSource
from torchsne._io.labels import snake
from torchsne._io.notices import report_lookalikes
from torchsne._io.players import players_in
from torchsne._io.quantities import rewards_in
from torchsne._io.request import Renaming, Request, is_player_column, player_columns
from torchsne._io.states import state_hint, with_listed_states
from torchsne._io.table import Table
from torchsne._io.types import Types, types_in
from torchsne.games._names import Names

_MAX_COMPARED_LABELS = 200
_TYPO_SIMILARITY = 0.8


class PayoffsTable(NamedTuple):
    name: str
    names: Names
    rewards: Float[Array, "steps S players *payoffs"]
    """With types, each player's are `[K, A, B]`."""
    available: Bool[Array, "steps S T"] | None
    """None if every action is available everywhere."""
    has_steps: bool
    shares: Float[Array, "K"] | None = None


def _typo_question(names: Names) -> str:
    """A question about two labels that look like one, if there are any."""
    for labels in (*names.actions, names.states):
        for first, second in itertools.combinations(labels[:_MAX_COMPARED_LABELS], 2):
            if re.sub(r"\D", "", first) != re.sub(r"\D", "", second):
                continue  # Such as site 11 and site 12.
            if difflib.SequenceMatcher(None, first.casefold(), second.casefold()).ratio() >= _TYPO_SIMILARITY:
                return f" Are {first!r} and {second!r} meant to be the same?"
    return ""


def _available(cases: Cases) -> Bool[Array, "steps S T"]:
    """An action is available in the steps and states where it has a row."""
    layout = cases.layout
    available = np.zeros((cases.size // layout.cells, layout.width), np.bool_)
    stages = cases.flat // layout.cells
    available[stages[:, None], layout.offsets[:-1] + cases.actions] = True
    listed = available.any(1)
    if not listed.all():
        place = cases.describe(int(listed.argmin()) * layout.cells, actions=False)
        raise InputError(
            f"{cases.table.name} has no rows for {place}. With a step column, every state needs rows at "
            "every step."
        )
    return available.reshape(*cases.shape[:2], layout.width)


def _check_full(cases: Cases, available: Bool[Array, "steps S T"]) -> None:
    """Every combination of available actions needs a row."""
    holes = cases.layout.joint(available).ravel()
    holes[cases.flat] = False
    if holes.any():
        hole = int(holes.argmax())
        same_stage = cases.flat // cases.layout.cells == hole // cases.layout.cells
        raise InputError(
            f"{cases.table.name} has no row for {cases.describe(hole)}, so the grid that starts at row "
            f"{cases.table.number_of(same_stage.argmax())} is half filled ({holes.sum():,} missing in all). "
            "Add the row, or remove all of an action's rows in that state to make it unavailable there."
            f"{_typo_question(cases.names)}"
        )


def _conflict_hint(table: Table) -> str:
    if "type" in table and "share" not in table:
        return " If they are for different types of follower, add a share column."
    return state_hint(table)


def _plain_grid(cases: Cases, values: Float[Array, "n players"]) -> Float[Array, "steps S players *A_B"]:
    cases.table.distinct_rows(cases.flat, [values], "state and actions", _conflict_hint(cases.table))
    grid = np.zeros((cases.size, values.shape[1]))
    grid[cases.flat] = values
    return np.moveaxis(grid.reshape(*cases.shape[:2], *cases.layout.num_actions, -1), -1, 2)


def _typed_grid(cases: Cases, values: Float[Array, "n 2"], types: Types) -> Float[Array, "steps S 2 K A B"]:
    table = cases.table
    count = len(types.labels)
    check_size(cases.size * count * 2, f"The grid of {table.name}", "Use fewer types.", MAX_GRID_NUMBERS)
    table.distinct_rows(cases.flat * count + types.of_rows, [values], "state, type and actions")
    listed = np.zeros((cases.size, count), np.bool_)
    listed[cases.flat, types.of_rows] = True
    holes = np.argwhere(listed.any(1, keepdims=True) & ~listed)
    if len(holes):
        case, kind = holes[0]
        raise InputError(
            f"{table.name} has no row for type {types.labels[kind]!r}, {cases.describe(case)} "
            f"({len(holes):,} missing in all). Every type needs the same rows."
        )
    grid = np.zeros((cases.size, count, 2))
    grid[cases.flat, types.of_rows] = values
    return np.moveaxis(grid.reshape(*cases.shape[:2], *cases.layout.num_actions, count, 2), (-1, -2), (2, 3))


def read_payoffs(source: TableSource, columns: Renaming, decimal: str | None) -> PayoffsTable:
    request = Request(
        "payoffs",
        ["leader_action", "leader_reward"],
        optional=lambda name: name in ("state", "step", "type", "share") or is_player_column(name),
        columns=columns,
    )
    table = Table(source, request, decimal)
    players = players_in(table)
    actions = tuple(table[f"{snake(player)}_action"].labels() for player in players)
    names = with_listed_states(Names((), players, actions), table)

    cases = cases_in(table, names)
    values = rewards_in(table, player_columns(names, "reward"))
    types = types_in(cases)
    rewards = _plain_grid(cases, values) if types is None else _typed_grid(cases, values, types)
    available = _available(cases)
    _check_full(cases, available)
    if not available.all():  # A label that is spelled two ways shows as actions that are unavailable.
        report_lookalikes(table.name, names)
    return PayoffsTable(
        name=table.name,
        names=names if types is None else dataclasses.replace(names, types=types.labels),
        rewards=rewards,
        available=None if available.all() else available,
        has_steps="step" in table,
        shares=None if types is None else types.shares,
    )
