"""The transitions table."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._equilibrium.stages import layout_of
from torchsne._errors import InputError
from torchsne._io.cases import Cases, cases_in
from torchsne._io.endings import ends_game, is_end_flag
from torchsne._io.formats.detect import TableSource
from torchsne._io.payoffs import PayoffsTable
from torchsne._io.quantities import Probabilities, probabilities_in
from torchsne._io.request import Renaming, Request, player_columns, with_state_columns
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.states import states_in
from torchsne._io.table import Table
from torchsne.games._names import END_STATE


class TransitionsTable(NamedTuple):
    payoffs: PayoffsTable
    """As given, or with the end state added if the game needs one."""
    matrix: scipy.sparse.csr_array
    """`[steps·S·cells, S]`"""
    num_steps: int | None
    """None if the table has no step column."""


def _needed(cases: Cases, payoffs: PayoffsTable) -> Bool[Array, "cases"]:
    """The cases that have payoffs, and so need transitions. A row for any other case is an error."""
    if payoffs.available is None:
        return np.ones(cases.size, np.bool_)
    offered: Array = cases.layout.joint(payoffs.available).reshape(-1, *cases.shape[1:])
    if len(offered) != cases.num_steps:
        offered = np.any(offered, 0, keepdims=True)
    needed = np.broadcast_to(offered, cases.shape).ravel()
    if not needed[cases.flat].all():
        raise cases.table.error(
            needed[cases.flat].argmin(),
            f"{payoffs.name} has no payoffs for these actions in this state. Add them, or remove this row.",
        )
    return needed


def _is_exact_repeat(outcomes: Int[Array, "n"], values: Float[Array, "n"]) -> Bool[Array, "n"]:
    order = np.lexsort((values, outcomes))
    repeats = np.zeros(len(order), np.bool_)
    repeats[order[1:]] = (np.diff(outcomes[order]) == 0) & (np.diff(values[order]) == 0)
    return repeats


def chances_of_rows(
    cases: Cases, targets: Int[Array, "n"], needed: Bool[Array, "cases"]
) -> Float[Array, "n"]:
    """Each row's probability, so that every case's rows sum to 1.

    Rows with the same next state are separate outcomes. Equal rows count once instead, in a case where that
    brings the sum nearer to 1.
    """
    table = cases.table
    written = probabilities_in(table)
    outcomes = cases.flat * (len(cases.names.states) + 1) + targets
    repeats = _is_exact_repeat(outcomes, written.values)
    all_rows = sums_of(written, cases.flat, cases.size)
    once = sums_of(Probabilities(*(part[~repeats] for part in written)), cases.flat[~repeats], cases.size)
    count_once = once.is_one & (once.gap < all_rows.gap)

    wrong = needed & ~all_rows.is_one & ~count_once
    if wrong.any():
        case = int(wrong.argmax())
        rows = np.flatnonzero(cases.flat == case)
        if len(rows) == 0:
            raise InputError(f"{table.name} has no row for {cases.describe(case)}. Say where that leads.")
        problem = f"the probabilities for {cases.describe(case)} sum to {all_rows.total[case]:.6g}."
        if len(set(targets[rows])) < len(rows):
            numbers = ", ".join(str(table.number_of(row)) for row in rows[:12])
            problem += f" Among its rows ({numbers}), one conflicts with another for the same next state."
        raise table["probability"].error(rows[0], f"{problem} They must sum to 1.")

    totals = np.where(count_once, once.total, all_rows.total)
    report_rescaling(table.name, totals[needed])
    totals[np.abs(totals - 1) <= SUM_TOLERANCE] = 1  # The game itself removes so small an error.
    return np.where(repeats & count_once[cases.flat], 0.0, written.values) / totals[cases.flat]


def _resting_places(cases: Cases, payoffs: PayoffsTable, ended: Bool[Array, "n"]) -> Int[Array, "n"] | None:
    """Every row's next state as written, if those of the ends pay nothing and are never left.

    The flags then add nothing, as with the holes of a frozen lake, and the game needs no end state.
    """
    states = payoffs.names.states
    if not cases.table["next_state"].where(set(states).__contains__)[ended].all():
        return None
    targets = states_in(cases.table, "next_state", payoffs.names, of="the payoffs")
    sources = cases.flat // cases.layout.cells % len(states)
    at_rest = np.array([not rewards.any() for rewards in payoffs.rewards.swapaxes(0, 1)])
    at_rest[sources[sources != targets]] = False
    return targets if at_rest[targets[ended]].all() else None


def _with_end_state(payoffs: PayoffsTable) -> PayoffsTable:
    """One more state, last so that the others keep their indices. Each player has one action there."""
    names = payoffs.names
    if END_STATE in names.states:
        raise InputError(
            f"{payoffs.name} has a state {END_STATE!r}, a name kept for the game's end. Rename it."
        )
    layout = layout_of(tuple(map(len, names.actions)))
    steps, states = payoffs.rewards.shape[:2]
    available = np.zeros((steps, states + 1, layout.width), np.bool_)
    available[:, :states] = True if payoffs.available is None else payoffs.available
    available[:, states, layout.offsets[:-1]] = True
    return payoffs._replace(
        names=dataclasses.replace(names, states=(*names.states, END_STATE)),
        rewards=np.concatenate([payoffs.rewards, np.zeros_like(payoffs.rewards[:, :1])], 1),
        available=available,
    )


def _matrix_with_end_state(
    cases: Cases, targets: Int[Array, "n"], chances: Float[Array, "n"]
) -> scipy.sparse.csr_array:
    steps, end_state, cells = cases.shape
    shape = (steps, end_state + 1, cells)
    listed = np.ravel_multi_index(np.unravel_index(cases.flat, cases.shape), shape)
    staying = np.ravel_multi_index((np.arange(steps), end_state, 0), shape)
    rows = np.concatenate([listed, staying])
    columns = np.concatenate([targets, np.full(steps, end_state)])
    values = np.concatenate([chances, np.ones(steps)])
    return scipy.sparse.csr_array((values, (rows, columns)), (np.prod(shape), end_state + 1))


def read_transitions(
    source: TableSource, payoffs: PayoffsTable, columns: Renaming, decimal: str | None
) -> TransitionsTable:
    states = payoffs.names.states
    request = Request(
        "transitions",
        ["state", *player_columns(payoffs.names, "action"), "next_state", "probability"],
        optional=lambda name: name == "step" or is_end_flag(name),
        columns=with_state_columns(columns, payoffs.names),
    )
    table = Table(source, request, decimal)
    cases = cases_in(table, payoffs.names)
    num_steps = cases.num_steps if "step" in table else None
    ended = ends_game(table)

    targets = _resting_places(cases, payoffs, ended)
    if targets is not None:
        chances = chances_of_rows(cases, targets, _needed(cases, payoffs))
        matrix = scipy.sparse.csr_array((chances, (cases.flat, targets)), (cases.size, len(states)))
        return TransitionsTable(payoffs, matrix, num_steps)

    targets = states_in(table, "next_state", payoffs.names, of="the payoffs", skip=ended)
    targets[ended] = len(states)
    chances = chances_of_rows(cases, targets, _needed(cases, payoffs))
    return TransitionsTable(
        _with_end_state(payoffs), _matrix_with_end_state(cases, targets, chances), num_steps
    )
