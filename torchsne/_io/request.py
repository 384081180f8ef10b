"""Which columns a reader is after, and how they are found in a header."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from torchsne._errors import InputError, suggest
from torchsne._io.labels import label, snake
from torchsne._io.notices import notify
from torchsne.games._names import Names

Renaming: TypeAlias = Mapping[str, str | Sequence[str]] | None
"""The user's `columns=`: from standard names to the tables' own."""

COMMITMENT = "commitment:"
"""Starts the standard name of a column `commitment_<action>`. The action's label follows as it is spelled."""

_COMMITMENT_HEADER = re.compile(r"commitment(?:[_ ]|: ?)(.+)", re.IGNORECASE)
_STATES = ("state", "next_state")
_FIXED_NAMES = (
    *("episode", "step", "state", "next_state", "terminal", "truncated"),
    *("probability", "player", "action", "type", "share"),
)
_USUAL_NAMES = (*_FIXED_NAMES, "leader_action", "leader_reward", "follower_action", "follower_reward")
_NEXT_SPELLINGS = ("next_{}", "{}_next", "next{}")
_WITHOUT_UNDERSCORES = {name.replace("_", ""): name for name in _USUAL_NAMES}
_TYPO = 0.85
"""How alike a header must be to a standard name to pass for a slip."""
_MAX_HEADER_CELLS = 1000


def is_player_column(name: str) -> bool:
    return name.endswith(("_action", "_reward")) and not name.startswith(COMMITMENT)


def player_columns(names: Names, what: str) -> list[str]:
    """Each player's `action` or `reward` column. The first player is the leader, whatever its name."""
    players = ["leader", *map(snake, names.players[1:])]
    return [f"{player}_{what}" for player in players]


def whole_of(name: str) -> str:
    """`state` for `state.0`, the first of the columns that make up a state."""
    return name.partition(".")[0] if name.startswith(("state.", "next_state.")) else name


def with_state_columns(columns: Renaming, names: Names) -> Renaming:
    """The renaming, with the columns that the game's states were read from unless it names others."""
    if not names.state_columns or not isinstance(columns, Mapping | None):
        return columns
    given = dict(columns or {})
    return given if "state" in map(snake, given) else {**given, "state": names.state_columns}


def _headers(ours: str, theirs: Any) -> list[Any]:
    if isinstance(theirs, str) or not isinstance(theirs, Iterable):
        return [theirs]
    headers = list(theirs)
    if not headers or (len(headers) > 1 and ours not in _STATES):
        raise InputError(
            f"columns maps {ours!r} to the list {headers}, but it takes one column. Only a state can be made "
            "of several."
        )
    return headers


def _checked(columns: Renaming) -> dict[str, list[Any]]:
    """From each standard name to the user's headers."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError(f"columns is {columns!r:.80}. Give a mapping, such as {{'state': 'Region'}}.")
    mapped: dict[str, list[Any]] = {}
    owners: dict[str, str] = {}
    for key, value in columns.items():
        ours = snake(key)
        if ours not in _FIXED_NAMES and not is_player_column(ours):
            raise InputError(
                f"columns maps {ours!r}, which is not a standard column. {suggest(ours, _USUAL_NAMES)}"
            )
        mapped[ours] = _headers(ours, value)
        for header in mapped[ours]:
            if snake(header) in owners:
                raise InputError(
                    f"columns maps both {owners[snake(header)]!r} and {ours!r} to {header!r}. Give each its "
                    "own column."
                )
            owners[snake(header)] = ours
    return mapped


class Request:
    """The columns that a reader is after.

    Args:
        kind: What the table is, for messages and for choosing a workbook's sheet.
        required: The standard names of the columns that it must have.
        optional: Whether a further column, by its standard name, is of use.
        columns: From standard names to the user's. The columns of a state that has several are named
            `state.0`, `state.1` and so on.
    """

    def __init__(
        self,
        kind: str,
        required: Sequence[str],
        *,
        optional: Callable[[str], bool] = lambda name: False,
        columns: Renaming = None,
    ) -> None:
        self.kind = kind
        self._required = required
        self._optional = optional
        self._mapped = _checked(columns)

    def _mapping_for(self, spelled: Sequence[str]) -> dict[str, list[str]]:
        """From standard names to headers, settling what depends on which headers there are."""
        mapping = {ours: [snake(header) for header in theirs] for ours, theirs in self._mapped.items()}
        for ours in _STATES:
            theirs = self._mapped.get(ours, [])
            if len(theirs) == 1 and mapping[ours][0] not in spelled:  # It may be a list with commas.
                mapping[ours] = [snake(header) for header in str(theirs[0]).split(",")]
        parts = mapping.get("state", [])
        if len(parts) > 1 and "next_state" not in mapping:
            mapping["next_state"] = []
            for part in parts:
                spellings = [spelling.format(part) for spelling in _NEXT_SPELLINGS]
                mapping["next_state"].append(next(filter(spelled.__contains__, spellings), spellings[0]))
        return mapping

    def names(self, header: Collection[Any]) -> list[str]:
        """Each header cell's standard name. A column whose name was mapped to another column gets none."""
        spelled = ["" if cell is None else snake(cell) for cell in header]
        renamed: dict[str, str] = {}
        for ours, theirs in self._mapping_for(spelled).items():
            for place, name in enumerate(theirs):
                renamed.setdefault(name, ours if len(theirs) == 1 else f"{ours}.{place}")
        taken = {whole_of(renamed[name]) for name in spelled if name in renamed}
        names = []
        for cell, name in zip(header, spelled):
            commitment = _COMMITMENT_HEADER.fullmatch(label(cell)) if self.kind == "log" else None
            usual = _WITHOUT_UNDERSCORES.get(name, name)
            if commitment and name not in ("commitment_action", "commitment_reward"):  # A follower's.
                usual = COMMITMENT + commitment[1]
            names.append(renamed.get(name, "" if usual in taken else usual))
        return names

    def wants(self, name: str) -> bool:
        return whole_of(name) in self._required or self._optional(whole_of(name))

    def score(self, header: Sequence[Any]) -> float:
        """The share of the required columns that this row names."""
        named = set(self._required) & set(map(whole_of, self.names(header[:_MAX_HEADER_CELLS])))
        return len(named) / max(len(self._required), 1)

    def _check_parts(self, table: str, header: Sequence[Any], names: list[str]) -> None:
        """A state's columns must all be there. A single `state` column may stand in for them."""
        spelled = [snake(cell) for cell in header if cell is not None]
        for ours, theirs in self._mapping_for(spelled).items():
            lacking = [name for name in theirs if name not in spelled]
            if len(theirs) < 2 or not lacking or ours in names or not self.wants(ours):
                continue
            if len(lacking) < len(theirs) or (ours in self._required and any(spelled)):
                raise InputError(
                    f"{table} has no column {lacking[0]!r}, which is part of {ours}. "
                    f"{suggest(lacking[0], spelled)} Name them all: --columns {ours}=FIRST,SECOND, or a list "
                    "in columns=."
                )

    def _is_meant(self, column: str, header: Sequence[Any], names: list[str]) -> bool:
        """Whether a column that a log can do without was asked for, or seems to be there but misnamed."""
        spare = [snake(cell) for cell, name in zip(header, names) if name == snake(cell)]
        misnamed = any(
            re.fullmatch(f"(time_?)?{column}_?(s|id|no|nr|num|number|index)?", name) for name in spare
        )
        return (
            column in self._mapped or misnamed or bool(difflib.get_close_matches(column, spare, cutoff=_TYPO))
        )

    def places(self, table: str, header: Sequence[Any]) -> dict[str, int]:
        """Where each useful column is, by its standard name."""
        names = self.names(header)
        self._check_parts(table, header, names)
        wholes = set(map(whole_of, names))
        for column in self._required:
            if column not in wholes:
                raise self._missing(table, header, column)
        for column in ("episode", "step"):
            if self.kind == "log" and column not in wholes and self._is_meant(column, header, names):
                raise self._missing(table, header, column)
        for ours, theirs in self._mapped.items():
            changes_the_log = self.kind == "log" and ours in ("terminal", "truncated", "next_state")
            if changes_the_log and self.wants(ours) and ours not in wholes:
                notify(f"{table} has no column {snake(theirs[0])!r}, so it is read without {ours}.")

        places: dict[str, int] = {}
        for place, column in enumerate(names):
            if not self.wants(column):
                continue
            if column in places:
                raise InputError(
                    f"{table} has two columns for {column!r}: {places[column] + 1} and {place + 1}. Remove "
                    "or rename one."
                )
            places[column] = place
        return places

    def _missing(self, table: str, header: Sequence[Any], column: str) -> InputError:
        shown = [label(cell) for cell in header if cell is not None and label(cell)]
        spare = [text for text in shown if snake(text) not in _USUAL_NAMES]
        if not shown:
            return InputError(
                f"{table} has no column {column!r}, which the {self.kind} table needs. It is empty. Check "
                "that it is the right file, and that it was saved."
            )
        hint = suggest(column, spare) if spare else f"It has {', '.join(shown)}."
        several = f" If it spans several columns, name them all: {column}=A,B." if column in _STATES else ""
        return InputError(
            f"{table} has no column {column!r}, which the {self.kind} table needs. {hint} To use another "
            f"name, map it: --columns {column}=NAME, or columns= in Python.{several}"
        )
