"""Reading a policy table, as it was written or as someone typed it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._equilibrium.stages import Layout, Solution
from torchsne._errors import InputError
from torchsne._io.formats.detect import TableSource
from torchsne._io.labels import without_zero_decimals
from torchsne._io.notices import notify
from torchsne._io.policy_columns import PolicyRequest
from torchsne._io.policy_table import Mix, mixes_of, player_labels, type_labels
from torchsne._io.quantities import Probabilities, probabilities_in
from torchsne._io.request import Renaming
from torchsne._io.rounding import report_rescaling, sums_of
from torchsne._io.states import states_in
from torchsne._io.table import Table
from torchsne._io.timeline import counted_steps
from torchsne._play.answering import answered, committed
from torchsne._play.policy import Policy, TablePolicy
from torchsne._play.rounding import rounding_of
from torchsne._recursion import stacked
from torchsne.followers import Rational
from torchsne.games._base import Game, availability_table, horizon_for, layout_for, names_for, stage_games
from torchsne.games._known import is_known
from torchsne.games._names import Names, has_end_state

_RANGE = re.compile(r"([0-9]{1,8}) ?(?:to|[-–—]|\.\.\.?) ?([0-9]{1,8})", re.IGNORECASE)
_EVERY_STEP = ("all", "any", "every", "*")
_NAMED_STATES = 5


class _Span(NamedTuple):
    """The consecutive steps, or mixes, that each row speaks for."""

    first: Int[Array, "n"]
    size: Int[Array, "n"]

    def spread(self, rows: Int[Array, "k"]) -> tuple[Int[Array, "m"], Int[Array, "m"]]:
        """For each entry that these rows speak for: its row's place in `rows`, and the entry."""
        sizes = self.size[rows]
        places = np.repeat(np.arange(len(rows)), sizes)
        return places, self.first[rows][places] + np.arange(len(places)) - (sizes.cumsum() - sizes)[places]


def _step_ranges(table: Table, horizon: int) -> _Span:
    column = table["step"]
    codes, texts = column.texts
    ends = np.full((len(texts), 2), -1)
    for code, text in enumerate(map(without_zero_decimals, texts)):
        match = _RANGE.fullmatch(text) or _RANGE.fullmatch(f"{text} to {text}")
        if match and int(match[1]) <= int(match[2]):
            ends[code] = int(match[1]), int(match[2])
    first, last = ends[codes].T
    always = column.where(lambda text: text.casefold() in _EVERY_STEP)
    wrong = (first < 0) & ~always
    if wrong.any():
        row = wrong.argmax()
        raise column.error(row, f"{column.shown(row)} is not a step. Write 3, 0 to 9, or all.")
    counted_from = int(first[~always].min(initial=1))
    if last.max() - counted_from >= horizon:
        raise column.error(
            last.argmax(), f"it is past the game's horizon of {horizon} steps. Make them agree."
        )
    return _Span(np.where(always, 0, first - counted_from), np.where(always, horizon, last - first + 1))


def _steps(table: Table, horizon: int) -> _Span:
    if "step" not in table:
        return _Span(np.zeros(len(table), np.int64), np.full(len(table), horizon))
    column = table["step"]
    if (
        column.is_typed
        or not column.where(lambda t: _RANGE.fullmatch(t) or t.casefold() in _EVERY_STEP).any()
    ):
        return _Span(counted_steps(table, horizon), np.ones(len(table), np.int64))
    return _step_ranges(table, horizon)


def _players(table: Table, names: Names, layout: Layout) -> Int[Array, "n"]:
    """Each row's player, by its role or by its name."""
    if "player" not in table:
        return np.zeros(len(table), np.int64)
    places = {text: player for player, text in enumerate(player_labels(names, layout))}
    others = [("leader", 0), (names.players[0], 0)]
    if layout.followers == 1:
        others.append(("follower", 1))
    for text, player in others:
        if text.casefold() not in map(str.casefold, places):
            places[text] = player
    found = table["player"].indices(list(places), "a player of the game", escaped=bool(table.delimiter))
    return np.array(list(places.values()))[found]


def _mixes(table: Table, players: Int[Array, "n"], types: Sequence[str]) -> _Span:
    """The mixes that each row is part of. A follower's row with no type is for every type."""
    if not types:
        return _Span(players, np.ones_like(players))
    mixes = _Span(players, np.where(players > 0, len(types), 1))
    if "type" not in table:
        return mixes
    untyped = (players == 0) | table["type"].blank
    kinds = table["type"].indices(types, "a type of the game", skip=untyped, escaped=bool(table.delimiter))
    return _Span(players + kinds, np.where(untyped, mixes.size, 1))


def _actions(table: Table, players: Int[Array, "n"], mixes: list[Mix]) -> Int[Array, "n"]:
    actions = np.zeros(len(table), np.int64)
    for player, labels in {mix.player: mix.actions for mix in mixes}.items():
        actions += table["action"].indices(
            labels, "one of this player's actions", skip=players != player, escaped=bool(table.delimiter)
        )
    return actions


class _Reader:
    """Fills a policy's strategies from a table, one mix at a time."""

    def __init__(self, table: Table, game: Game) -> None:
        self._table = table
        self._names = names_for(game)
        self._layout = layout_for(game)
        self._shape = (horizon_for(game).steps, len(self._names.states))
        self.mixes = mixes_of(self._names, self._layout)
        self._steps = _steps(table, self._shape[0])
        self._states = np.zeros(len(table), np.int64)
        if "state" in table:
            self._states = states_in(table, "state", self._names, escaped=bool(table.delimiter))
        self.players = _players(table, self._names, self._layout)
        self._mixes = _mixes(table, self.players, type_labels(self._names, self._layout))
        self._actions = _actions(table, self.players, self.mixes)
        self._is_pure = "probability" not in table
        self.written = Probabilities.of(np.ones(len(table))) if self._is_pure else probabilities_in(table)

    def fill(self, strategies: Float[Array, "steps S T"], index: int) -> Float[Array, "cases"]:
        """Set this mix in every step and state. Returns what each case's numbers were divided by."""
        mix = self.mixes[index]
        place = index - self._mixes.first
        rows = np.flatnonzero((place >= 0) & (place < self._mixes.size))
        if len(rows) == 0:
            raise InputError(
                f"{self._table.name} has no rows for {self._whose(mix)}. Give every player's rows, or only "
                "the leader's."
            )
        places, steps = self._steps.spread(rows)
        rows = rows[places]
        cases = steps.astype(np.int64) * self._shape[1] + self._states[rows]
        kept = self._table.distinct_rows(
            cases * len(mix.actions) + self._actions[rows],
            [self.written.values[rows]],
            "step, state, player and action",
            rows=rows,
        )
        rows = rows[kept]
        cases = cases[kept]
        written = Probabilities(self.written.values[rows], self.written.places[rows])
        totals = self._totals(mix, written, cases)

        by_case = strategies.reshape(-1, self._layout.width)[:, mix.slots]
        by_case[np.unique(cases)] = 0
        by_case[cases, self._actions[rows]] = written.values / totals[cases]
        return totals

    def _totals(self, mix: Mix, written: Probabilities, cases: Int[Array, "n"]) -> Float[Array, "cases"]:
        count = self._shape[0] * self._shape[1]
        sums = sums_of(written, cases, count)
        listed = np.bincount(cases, minlength=count) > 0
        needed = np.ones(self._shape, np.bool_)
        needed[:, -1] = not has_end_state(self._names.states)
        needed = needed.ravel() | listed
        self._check_listed(mix, (needed & ~listed).reshape(self._shape))

        resources = self._layout.resources
        if mix.player > 0 or resources is None:
            remedy = "They must sum to 1."
            if self._is_pure:
                remedy = "With no column 'probability', each row counts as 1. Add it, or keep one row."
            self._refuse(needed & ~sums.is_one, mix, sums.total, remedy)
            return np.where(needed, sums.total, 1.0)
        exceeds = sums.total > resources + sums.slack + SUM_TOLERANCE
        self._refuse(exceeds, mix, sums.total, f"A coverage may sum to at most the resources, {resources:g}.")
        return np.maximum(sums.total / (resources or 1.0), 1.0)

    def _whose(self, mix: Mix) -> str:
        player = repr(player_labels(self._names, self._layout)[mix.player])
        if mix.type < 0:
            return player
        return f"{player} of type {type_labels(self._names, self._layout)[mix.type]!r}"

    def _check_listed(self, mix: Mix, lacking: Bool[Array, "steps S"]) -> None:
        if not lacking.any():
            return
        states = np.flatnonzero(lacking.any(0))
        steps = lacking[:, states[0]]
        when = "" if steps.all() else f" at step {steps.argmax()}, counted from 0"
        others = ", ".join(repr(self._names.states[state]) for state in states[1:_NAMED_STATES])
        if len(states) > _NAMED_STATES:
            others += f" and {len(states) - _NAMED_STATES:,} more states"
        also = f" Rows are missing for {others} too." if others else ""
        raise InputError(
            f"{self._table.name} has no row for {self._whose(mix)} in state {self._names.states[states[0]]!r}"
            f"{when}.{also} A policy must say what to do in every state and step, so add the rows."
        )

    def _refuse(self, wrong: Bool[Array, "cases"], mix: Mix, totals: Array, remedy: str) -> None:
        if not wrong.any():
            return
        step, state = divmod(int(wrong.argmax()), self._shape[1])
        when = f" at step {step}, counted from 0," if "step" in self._table else ""
        raise InputError(
            f"{self._table.name}: the probabilities of {self._whose(mix)} in state "
            f"{self._names.states[state]!r}{when} sum to {totals[wrong.argmax()]:.6g}. {remedy}"
        )


def _even_play(game: Game, layout: Layout, states: int) -> Float[Array, "steps S T"]:
    """What stands where the table says nothing: in the end state, and for followers yet to answer."""
    steps = horizon_for(game).steps
    masks = availability_table(game)
    even = layout.even(steps * states, None if masks is None else masks.reshape(steps * states, -1))
    return even.reshape(steps, states, -1)


def _best_responses(game: Game, policy: Policy) -> Float[Array, "steps S T"]:
    """The policy's commitments with rational followers, whose ties go to the leader."""
    if is_known(game):
        return stacked(answered(game, policy, Rational(), [])).strategies
    followers = committed(game, policy, Rational())
    states = torch.arange(game.num_states or 0)
    steps = range(horizon_for(game).steps)
    return np.stack([followers.commit(*stage_games(game, step, states)).strategies for step in steps])


def policy_in(
    source: TableSource, game: Game, columns: Renaming, decimal: str | None, *, as_planned: bool
) -> Policy:
    """`read_policy`. Unless the followers will play `as_planned`, nothing is said of those it fills in."""
    layout = layout_for(game)
    names = names_for(game)
    if not names.states:
        raise InputError("A policy table needs a game with finite states. Use load_policy for this one.")
    table = Table(source, PolicyRequest(names, layout, columns), decimal)
    reader = _Reader(table, game)
    leader_only = not reader.players.any()

    strategies = _even_play(game, layout, len(names.states))
    given = range(1 if leader_only else len(reader.mixes))
    report_rescaling(table.name, np.concatenate([reader.fill(strategies, index) for index in given]))

    unknown = np.full(strategies.shape[:2], np.nan)
    rounding = rounding_of(reader.written.values)
    policy = TablePolicy.for_game(game, Solution(strategies, unknown, unknown), names, rounding)
    if not leader_only:
        return policy
    strategies = _best_responses(game, policy)
    if as_planned:
        notify(
            f"{table.name} has only the leader's rows. Unless a follower model is given, the followers "
            "best-respond to them, and break ties in the leader's favour."
        )
    return TablePolicy.for_game(game, Solution(strategies, unknown, unknown), names, rounding)


def read_policy(
    source: TableSource, game: Game, *, columns: Mapping[str, str | Sequence[str]] | None = None
) -> Policy:
    """Read a policy table of a finite game.

    Args:
        source: A table in any format that `read_tables` takes, with the columns of `policy_table`. An action
            with no row has probability 0. Rounded probabilities are rescaled, with a warning. A step may be
            a range, such as `0 to 22`, or `all`. With no `step` column the policy is the same at every step.
            With no `probability` column, each row's action is taken for certain.
            With only the leader's rows, which need no `player` column, the followers best-respond, and a
            warning says so.
        game: Gives the labels and the horizon.
        columns: From standard column names to the table's own.

    Returns:
        The policy. A table has no values, so those are NaN: use `evaluate`.

    Raises:
        InputError: A label is not the game's, or a state has no row. Or a player's probabilities in some step
            and state miss 1, or a coverage exceeds the resources, by more than rounding explains.

    Example:
        >>> import torchsne
        >>> game = torchsne.TabularGame([[[[1.0], [2.0]], [[0.0], [0.0]]]], None, [1], horizon=1)
        >>> table = torchsne.policy_table(torchsne.Policy.from_strategies([[[0.25, 0.75]]], [[[1.0]]]))
        >>> torchsne.read_policy(table, game)(0, [0]).leader.tolist()
        [[0.25, 0.75]]
    """
    return policy_in(source, game, columns, None, as_planned=True)
