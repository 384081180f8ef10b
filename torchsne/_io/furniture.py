"""The rows of a table that are not data: empty rows, repeated headers, units, totals and footnotes.

The last three are looked for only among rows that could not be read as data, such as those that lack an
action. So a state or an action that happens to be called "total" is safe.
"""

import contextlib
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._io.column import Column
from torchsne._io.labels import spreadsheet_fault
from torchsne._io.notices import notify
from torchsne._io.numerals import Notation, NumeralError

_TOTAL = re.compile(
    r"\b((sub)?totals?|totaal|totale|sums?|summe|somme|suma|gesamt\w*|ergebnis|average|avg|mean|count)\b"
    r"|^all$|合计|合計|总计|итого",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"#.*|.*[^\W\d]{2}.*[ :].*|.*[ :].*[^\W\d]{2}.*|[-=`]{3,}", re.DOTALL)
_NO_LABEL = re.compile(r"[-–—]?|\(.*\)|\[.*\]")
_MAX_FOOTER_ROWS = 20


def _is_number_column(name: str) -> bool:
    return name.endswith("_reward") or name in ("probability", "step")


def _may_be_a_remark(name: str) -> bool:
    """Columns that are read only if their contents fit, and so say nothing of whether a row is data."""
    return name in ("type", "share") or name.startswith("commitment")


def _is_action_column(name: str) -> bool:
    return name == "action" or name.endswith("_action")


def _is_empty(columns: Mapping[str, Column]) -> Bool[Array, "n"]:
    *others, last = columns.values()
    empty = last.blank.copy()
    for column in others:
        if empty.any():
            empty &= column.blank
    return empty


def _repeats_header(columns: Mapping[str, Column]) -> Bool[Array, "n"]:
    """Files that were joined end to end bring their headers along."""
    first = next(iter(columns.values()))
    repeats = np.full(len(first.cells), len(columns) > 1)
    for column in reversed(list(columns.values())):
        if column.is_typed or not repeats.any():
            return np.zeros_like(repeats)
        repeats &= column.equals(column.header)
    return repeats


def _says_total(column: Column) -> Bool[Array, "n"]:
    if column.is_typed:
        return np.zeros(len(column.cells), np.bool_)
    return column.where(_TOTAL.search)


def _sums_column(column: Column, row: int, data: Bool[Array, "n"]) -> bool:
    """Whether the cell is the sum of the column's data, to the places that it shows."""
    codes, texts = column.texts
    for mark in ".,":
        notation = Notation(mark, groups_thousands=True, accounting=True)
        with contextlib.suppress(NumeralError):
            used, counts = np.unique(codes[data], return_counts=True)
            total = sum(notation.read(texts[code]).value * count for code, count in zip(used, counts))
            shown = notation.read(texts[codes[row]])
            if np.isclose(shown.value, total, atol=0.5 * 10.0**-shown.places):
                return True
    return False


def _is_footer(columns: Mapping[str, Column], row: int, data: Bool[Array, "n"]) -> bool:
    """Whether a row below all the data is a note in one cell, or sums with no caption."""
    filled = [name for name, column in columns.items() if not column.blank[row]]
    if all(_is_number_column(name) and _sums_column(columns[name], row, data) for name in filled):
        return True
    column = columns[filled[0]]
    text = column.text(row)
    if len(filled) > 1 or column.is_typed or not _FOOTNOTE.fullmatch(text):
        return False
    return not column.where(text.__eq__)[data].any()  # Else it is a row that was cut short.


def _is_summary(columns: Mapping[str, Column], skipped: Bool[Array, "n"]) -> Bool[Array, "n"]:
    """Totals anywhere, and notes below the data."""
    actions = [column for name, column in columns.items() if _is_action_column(name)]
    lacks_action = np.zeros_like(skipped)
    for column in actions:
        lacks_action |= column.blank & ~skipped
    if not lacks_action.any():
        return lacks_action

    captions = [column for name, column in columns.items() if not name.endswith("_reward")]
    summary = lacks_action & np.any([_says_total(column) for column in captions], 0)
    for column in actions:
        summary &= column.blank | _says_total(column)
    data = ~lacks_action & ~skipped
    if data.any():
        for column in captions:  # A caption that data rows have too is a label, such as "total war".
            if not column.is_typed:
                codes = column.distinct().codes
                summary &= ~(_says_total(column) & np.isin(codes, codes[data]))
        below = np.flatnonzero(data)[-1] + 1
        for row in below + np.flatnonzero((lacks_action & ~summary)[below:])[:_MAX_FOOTER_ROWS]:
            summary[row] = _is_footer(columns, row, data)
    return summary


def _is_units(columns: Mapping[str, Column], skipped: Bool[Array, "n"]) -> Bool[Array, "n"]:
    """A first row that has no digits where the numbers belong, and no actions."""
    units = np.zeros_like(skipped)
    numbers = [column for name, column in columns.items() if _is_number_column(name)]
    if skipped.all() or not numbers or any(column.is_typed for column in columns.values()):
        return units
    row = int(skipped.argmin())
    texts = [column.text(row) for column in numbers]
    if any(re.search(r"\d", text) or spreadsheet_fault(text) for text in texts):
        return units
    actions = [column.text(row) for name, column in columns.items() if _is_action_column(name)]
    units[row] = bool(actions) and all(_NO_LABEL.fullmatch(text) for text in actions)
    return units


def is_furniture(columns: Mapping[str, Column]) -> Bool[Array, "n"]:
    """Which rows to leave out. The user is told of any that held a total or a note."""
    columns = {name: column for name, column in columns.items() if not _may_be_a_remark(name)}
    skipped = _is_empty(columns) | _repeats_header(columns)
    units = _is_units(columns, skipped)
    summary = units | _is_summary(columns, skipped | units)
    if summary.any():
        column = next(iter(columns.values()))
        rows = column.cells.index[summary].tolist()
        notify(
            f"{column.table}: {len(rows):,} row(s) hold units, a total or a note, and are left out: "
            f"{', '.join(map(str, rows[:10]))}."
        )
    return skipped | summary
