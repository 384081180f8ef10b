"""A table's columns as numbers: rewards, probabilities and steps."""

import decimal
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from torchsne._arrays import SUM_TOLERANCE, Array
from torchsne._io.column import Column
from torchsne._io.labels import label
from torchsne._io.numerals import EXACT_PLACES, Habits, Notation, Numeral, NumeralError
from torchsne._io.table import Table

MAX_STEP = 2**27


class Probabilities(NamedTuple):
    values: Float[Array, "n"]
    places: Int[Array, "n"]
    """The decimal places to which each was written."""

    @classmethod
    def of(cls, values: Float[Array, "n"]) -> "Probabilities":
        """From floats, which don't say how they were written: take the fewest places that give each."""
        places = np.full(len(values), EXACT_PLACES)
        for count in range(6, -1, -1):  # More places than these leave a sum within SUM_TOLERANCE.
            places[np.isclose(values.round(count), values, rtol=np.finfo(np.float32).eps, atol=0)] = count
        return cls(values, places)


def _written_texts(column: Column) -> list[str]:
    if column.is_typed:
        return []
    codes, values = column.distinct()
    return [values[code] for code in np.unique(codes) if isinstance(values[code], str)]


def _notation(table: Table, columns: list[Column]) -> Notation:
    """How these columns write their numbers. They must share one decimal mark."""
    habits = Habits.of(text for column in columns for text in _written_texts(column))
    if table.decimal is None and len(habits.examples) == 2:
        comma = label(habits.examples[","])
        point = label(habits.examples["."])
        column = next(column for column in columns if column.where(comma.__eq__).any())
        raise column.error(
            column.where(comma.__eq__).argmax(),
            f"{comma!r} has a decimal comma, but {point!r} has a point. Use one of the two.",
        )
    return Notation(
        mark=table.decimal or next(iter(habits.examples), None),
        groups_thousands=table.decimal is not None or habits.groups_thousands,
        accounting=habits.accounting,
        semicolons=table.delimiter == ";",
    )


def _numeral(value: Any, notation: Notation) -> Numeral:
    if isinstance(value, numbers.Real | decimal.Decimal):
        return Numeral(float(value))
    return notation.read(str(value))


def _read(column: Column, notation: Notation) -> tuple[Float[Array, "n"], Int[Array, "n"]]:
    """Each row's number, and the decimal places that its text has."""
    column.check_filled()
    if column.cells.dtype.kind in "iuf":
        values = column.cells.to_numpy(np.float64)
        places = np.broadcast_to(EXACT_PLACES, len(values))
    else:
        codes, cells = column.distinct()
        numerals = [Numeral(0.0)] * len(cells)
        for code in pd.unique(codes):  # In the rows' order, so that an error names the first at fault.
            try:
                numerals[code] = _numeral(cells[code], notation)
            except NumeralError as error:
                raise column.error((codes == code).argmax(), str(error)) from None
        _check_one_currency(column, codes, numerals)
        values = np.array([numeral.value for numeral in numerals])[codes]
        places = np.array([numeral.places for numeral in numerals], np.int16)[codes]
    finite = np.isfinite(values)
    if not finite.all():
        row = finite.argmin()
        raise column.error(row, f"{values[row]} is not a finite number. Correct it.")
    return values, places


def _check_one_currency(column: Column, codes: Int[Array, "n"], numerals: list[Numeral]) -> None:
    currencies = np.array([numeral.currency for numeral in numerals])
    if len(set(currencies) - {""}) < 2:
        return
    by_row = currencies[codes]
    first = by_row[by_row != ""][0]
    row = ((by_row != "") & (by_row != first)).argmax()
    raise column.error(
        row, f"{column.shown(row)} is in another currency than the {first} above it. Convert them to one."
    )


def numbers_in(
    table: Table, columns: list[Column], skip: Bool[Array, "n"] | None = None
) -> Float[Array, "n k"]:
    """These columns, side by side; zeros where skipped."""
    columns = [column.without(skip) for column in columns]
    notation = _notation(table, columns)
    values = np.zeros((len(table), len(columns)))
    for place, column in enumerate(columns):
        values[slice(None) if skip is None else ~skip, place] = _read(column, notation)[0]
    return values


def rewards_in(table: Table, names: list[str]) -> Float[Array, "n players"]:
    return numbers_in(table, [table[name] for name in names])


def probabilities_in(
    table: Table, name: str = "probability", *, skip: Bool[Array, "n"] | None = None
) -> Probabilities:
    """Of the rows that are not skipped."""
    column = table[name].without(skip)
    notation = _notation(table, [column])._replace(probabilities=True)
    values, written_places = _read(column, notation)
    wrong = (values < 0) | (values > 1 + SUM_TOLERANCE)
    if wrong.any():
        row = wrong.argmax()
        raise column.error(row, f"{values[row]:g} is not a probability. Use 0 to 1.")
    places = np.where(written_places == EXACT_PLACES, Probabilities.of(values).places, written_places)
    return Probabilities(values, places)


def step_numbers(table: Table) -> Float[Array, "n"]:
    column = table["step"]
    own_marks = Habits.of(_written_texts(column)).examples
    mark = next(iter(own_marks), table.decimal)
    notation = Notation(mark, groups_thousands=table.decimal is not None, semicolons=table.delimiter == ";")
    return _read(column, notation)[0]


def whole_steps(column: Column, numbers: Float[Array, "n"]) -> Int[Array, "n"]:
    wrong = (numbers != np.floor(numbers)) | (numbers < 0) | (numbers > MAX_STEP)
    if wrong.any():
        row = wrong.argmax()
        raise column.error(row, f"{column.shown(row)} is not a step. Count 0, 1, 2, ...")
    return numbers.astype(np.int32)


def steps_in(table: Table) -> Int[Array, "n"]:
    """The `step` column, as the table counts."""
    return whole_steps(table["step"], step_numbers(table))
