"""Which rows of a log or a transitions table end the game, under the names that RL tools give that flag."""

import numpy as np
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._io.column import Column
from torchsne._io.labels import snake
from torchsne._io.notices import notify
from torchsne._io.table import Table

_TERMINAL = ("terminal", "terminals", "terminated", "terminateds", "termination", "terminations")
_DONE = ("done", "dones")
"""Gym's older flag, which is also set where an episode was only cut off."""
_TRUNCATED = (
    *("truncated", "truncateds", "truncation", "truncations"),
    *("timeout", "timeouts", "timedout", "timelimittruncated"),
)


def _stem(name: str) -> str:
    """`is_terminal`, `isTerminal` and `terminal_flag` are all `terminal`."""
    return name.replace("_", "").removeprefix("is").removesuffix("flag")


def is_end_flag(name: str) -> bool:
    return _stem(name) in _TERMINAL + _DONE + _TRUNCATED


def _flag_columns(table: Table, stems: tuple[str, ...]) -> list[Column]:
    """The columns with such a name. One that isn't the standard name may hold something else entirely."""
    found = []
    for name, column in table.columns.items():
        if _stem(name) not in stems:
            continue
        if name in ("terminal", "truncated") or column.holds_flags():
            found.append(column)
        else:
            notify(f"{table.name}: {column.header!r} is not read, as it holds more than true and false.")
    return found


def _end_column(table: Table) -> Column | None:
    if "terminal" in table:
        return table["terminal"]
    columns = _flag_columns(table, _TERMINAL) or _flag_columns(table, _DONE)
    for other in columns[1:]:
        differs = other.flags() != columns[0].flags()
        if differs.any():
            raise table.error(
                differs.argmax(),
                f"{columns[0].header!r} and {other.header!r} differ. Say which marks the game's end: "
                f"--columns terminal={columns[0].header}.",
            )
    return columns[0] if columns else None


def ends_game(table: Table) -> Bool[Array, "n"]:
    """Where the game ends, so that nothing more is earned. A truncated episode has not ended."""
    column = _end_column(table)
    if column is None:
        return np.zeros(len(table), np.bool_)
    ended = column.flags()
    if _stem(snake(column.header)) not in _DONE:
        return ended
    truncations = _flag_columns(table, _TRUNCATED)
    for truncated in truncations:
        ended &= ~truncated.flags()
    if not truncations and "terminal" not in table:
        notify(
            f"{table.name}: {column.header!r} is read as the game's end, after which nothing is earned. "
            f"Confirm with --columns terminal={column.header}. If it also marks episodes that were only cut "
            "off, as at a time limit, add a truncated column or remove it."
        )
    return ended


def stops_episode(table: Table, ended: Bool[Array, "n"]) -> Bool[Array, "n"]:
    """In a log with no episode column, the rows after which another episode starts."""
    if "episode" in table:
        return ended
    return np.any([ended, *(column.flags() for column in _flag_columns(table, _TRUNCATED))], 0)
