"""Which columns a reader is after, and how they are found in a header."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from torchsne._errors import InputError, suggest
from torchsne._io.labels import label, snake
from torchsne._io.notices import notify
from torchsne.games._names import Names

Renaming: TypeAlias = Mapping[str, str] | None
"""The user's `columns=`: from standard names to the tables' own."""

_FIXED_NAMES = (
    *("episode", "step", "state", "next_state", "terminal", "truncated"),
    *("probability", "player", "action"),
)
_USUAL_NAMES = (*_FIXED_NAMES, "leader_action", "leader_reward", "follower_action", "follower_reward")
_WITHOUT_UNDERSCORES = {name.replace("_", ""): name for name in _USUAL_NAMES}
_MAX_HEADER_CELLS = 1000


def is_player_column(name: str) -> bool:
    return name.endswith(("_action", "_reward"))


def player_columns(names: Names, what: str) -> list[str]:
    """Each player's `action` or `reward` column. The first player is the leader, whatever its name."""
    players = ["leader", *map(snake, names.players[1:])]
    return [f"{player}_{what}" for player in players]


def _one_header(ours: str, theirs: Any) -> str:
    if isinstance(theirs, str) or not isinstance(theirs, Iterable):
        return snake(theirs)
    headers = list(theirs)
    if len(headers) != 1:
        raise InputError(
            f"columns maps {ours!r} to the list {headers}, but it takes one column. Join them into one, "
            "and name that."
        )
    return snake(headers[0])


def _standard_names(columns: Renaming) -> dict[str, str]:
    """The user's renaming, checked and turned round: from their headers to the standard names."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError(f"columns is {columns!r:.80}. Give a mapping, such as {{'state': 'Region'}}.")
    standard: dict[str, str] = {}
    for key, value in columns.items():
        ours = snake(key)
        if ours not in _FIXED_NAMES and not is_player_column(ours):
            raise InputError(
                f"columns maps {ours!r}, which is not a standard column. {suggest(ours, _USUAL_NAMES)}"
            )
        theirs = _one_header(ours, value)
        if standard.setdefault(theirs, ours) != ours:
            raise InputError(
                f"columns maps both {standard[theirs]!r} and {ours!r} to {value!r}. Give each its own column."
            )
    return standard


class Request:
    """The columns that a reader is after.

    Args:
        kind: What the table is, for messages and for choosing a workbook's sheet.
        required: The standard names of the columns that it must have.
        optional: Whether a further column, by its standard name, is of use.
        columns: From standard names to the user's.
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
        self._renamed = _standard_names(columns)

    def names(self, header: Iterable[Any]) -> list[str]:
        """Each header cell's standard name. A column whose name was mapped to another column gets none."""
        spelled = ["" if cell is None else snake(cell) for cell in header]
        taken = {self._renamed[name] for name in spelled if name in self._renamed}
        names = []
        for name in spelled:
            usual = _WITHOUT_UNDERSCORES.get(name, name)
            names.append(self._renamed.get(name, "" if usual in taken else usual))
        return names

    def wants(self, name: str) -> bool:
        return name in self._required or self._optional(name)

    def score(self, header: Sequence[Any]) -> float:
        """The share of the required columns that this row names."""
        named = set(self._required) & set(self.names(header[:_MAX_HEADER_CELLS]))
        return len(named) / len(self._required)

    def places(self, table: str, header: Sequence[Any]) -> dict[str, int]:
        """Where each useful column is, by its standard name."""
        names = self.names(header)
        for column in self._required:
            if column not in names:
                raise self._missing(table, header, column)
        for theirs, ours in self._renamed.items():
            changes_the_log = self.kind == "log" and ours in ("terminal", "truncated", "next_state")
            if changes_the_log and self.wants(ours) and ours not in names:
                notify(f"{table} has no column {theirs!r}, so it is read without {ours}.")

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
        if spare:
            hint = suggest(column, spare)
        elif shown:
            hint = f"It has {', '.join(shown)}."
        else:
            hint = "It is empty."
        return InputError(
            f"{table} has no column {column!r}, which the {self.kind} table needs. {hint} To use another "
            f"name, map it: --columns {column}=NAME, or columns= in Python."
        )
