"""One column of a table, as labels, flags or vectors. Every error names the file, the row and the column."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import InputError, suggest
from torchsne._io.labels import (
    SPACES,
    Vocabulary,
    in_natural_order,
    label,
    spreadsheet_fault,
    without_zero_decimals,
)
from torchsne._io.notices import notify

Row: TypeAlias = int | np.integer
"""A row's place in its table, from 0. Errors turn it into the number that the user sees."""

# With the words that spreadsheets write in German, French, Spanish, Portuguese, Italian and Dutch.
_TRUE = {"1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"}
_FALSE = {"0", "false", "f", "no", "n", "", "falsch", "faux", "falso", "onwaar"}
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+")


class Distinct(NamedTuple):
    """A column as its distinct values, so that each is looked at once however many rows there are."""

    codes: Int[Array, "n"]
    """Each row's place among the values. A missing cell has -1, which picks the last."""
    values: list[Any]
    """The last is the empty text."""


def _flag(text: str) -> str:
    return without_zero_decimals(text).casefold()


def _lost_digits(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return bool(np.spacing(np.abs(value)) > 1)
    return isinstance(value, str) and bool(_SCIENTIFIC.fullmatch(value))


class Column:
    def __init__(self, table: str, header: str, cells: pd.Series) -> None:
        self.table = table
        self.header = header
        """What the file calls it."""
        self.cells = cells

    def without(self, rows: Bool[Array, "n"] | None) -> "Column":
        return self if rows is None else Column(self.table, self.header, self.cells[~rows])

    def error(self, row: Row, problem: str) -> InputError:
        """The problem at its place. A cell that is empty or a spreadsheet's error is reported as that."""
        if not self.is_nested:
            text = self.text(row)
            problem = (spreadsheet_fault(text) or problem) if text else self._empty_cell()
        return InputError(
            f"{self.table}, row {self.cells.index[int(row)]}, column {self.header!r}: {problem}"
        )

    def _empty_cell(self) -> str:
        problem = "the cell is empty. Fill it in, or remove the row."
        if self.table.endswith("DataFrame"):
            problem += " If pandas read a label such as NA as missing, pass it keep_default_na=False."
        return problem

    def text(self, row: Row) -> str:
        cell = self.cells.iloc[int(row)]
        return "" if pd.isna(cell) is True else label(cell)

    def shown(self, row: Row) -> str:
        return repr(self.text(row))[:80]

    @property
    def is_nested(self) -> bool:
        dtype = self.cells.dtype
        if isinstance(dtype, pd.ArrowDtype):
            return pa.types.is_nested(dtype.pyarrow_dtype)
        return any(isinstance(cell, list | np.ndarray) for cell in self.cells.iloc[:1])

    @property
    def is_typed(self) -> bool:
        """Whether the format stores its cells as numbers, times or lists, and not as text."""
        return self.cells.dtype.kind in "biufmM" or self.is_nested

    @property
    def is_bulk_text(self) -> bool:
        """Whether the cells are Arrow's text, which is searched without making a Python string of each."""
        dtype = self.cells.dtype
        return (isinstance(dtype, pd.ArrowDtype) and dtype.type is str) or isinstance(dtype, pd.StringDtype)

    def equals(self, text: str) -> Bool[Array, "n"]:
        """The rows that have this label."""
        if not self.is_bulk_text:
            return self.where(text.__eq__)
        trimmed = pc.utf8_trim(pa.array(self.cells), SPACES + "\xa0").fill_null("")
        return np.array(pc.equal(trimmed, text))

    def distinct(self) -> Distinct:
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            codes = self.cells.cat.codes.to_numpy()
            values = self.cells.cat.categories
        else:
            cells = self.cells.astype(np.float32) if self.cells.dtype == np.float16 else self.cells
            try:
                codes, values = pd.factorize(cells)
            except (TypeError, pa.ArrowException):
                raise self.error(0, "it holds lists. Use one label or number in each cell.") from None
        if (
            values.dtype.kind == "f"
        ):  # Keep the precision that they were stored in: their labels depend on it.
            stored = values.dtype if self.cells.dtype.kind == "O" else self.cells.dtype
            return Distinct(codes, [*values.to_numpy(getattr(stored, "numpy_dtype", stored)), ""])
        return Distinct(codes, [*values.tolist(), ""])

    @functools.cached_property
    def texts(self) -> Distinct:
        """The distinct values as labels."""
        codes, values = self.distinct()
        return Distinct(codes, [label(value) for value in values])

    def where(self, test: Callable[[str], Any]) -> Bool[Array, "n"]:
        """The rows whose label passes the test."""
        codes, texts = self.texts
        return np.array([bool(test(text)) for text in texts])[codes]

    @functools.cached_property
    def blank(self) -> Bool[Array, "n"]:
        if self.is_typed:
            return self.cells.isna().to_numpy()
        return self.equals("")

    def check_filled(self, skip: Bool[Array, "n"] | None = None) -> None:
        blank = self.blank if skip is None else self.blank & ~skip
        if blank.any():
            raise self.error(blank.argmax(), self._empty_cell())

    def labels(self, skip: Bool[Array, "n"] | None = None) -> tuple[str, ...]:
        """The labels that occur, in natural order. No cell may be empty, unless it is skipped."""
        self.check_filled(skip)
        codes, texts = self.texts
        used = np.zeros(len(texts), np.bool_)
        used[codes if skip is None else codes[~skip]] = True
        found = [texts[code] for code in np.flatnonzero(used)]
        for text in found:
            fault = spreadsheet_fault(text)
            if fault is not None:
                raise self.error(self.where(text.__eq__).argmax(), fault)
        return in_natural_order(found)

    def open_labels(self, skip: Bool[Array, "n"] | None = None) -> tuple[str, ...]:
        """The labels of a column that no other table defines. `2.0` is no new label beside `2`."""
        found = self.labels(skip)
        floats = {text for text in found if without_zero_decimals(text) != text}
        others = set(found) - floats
        return tuple(text for text in found if text in others or without_zero_decimals(text) not in others)

    def indices(
        self, known: Sequence[str], what: str, *, skip: Bool[Array, "n"] | None = None, escaped: bool = False
    ) -> Int[Array, "n"]:
        """Each row's place among the known labels; 0 where skipped. `what` completes "x is not ..."."""
        codes, texts = self.texts
        vocabulary = Vocabulary(known, escaped=escaped)
        matches = [vocabulary.find(text) for text in texts]
        places = np.array([match.place for match in matches], np.int32)[codes]
        if skip is not None:
            places[skip] = 0
        if (places < 0).any():
            row = (places < 0).argmax()
            text = texts[codes[row]]
            raise self.error(row, f"{text[:80]!r} is not {what}. {suggest(text, known)}")

        if any(match.respelled for match in matches):
            used = np.unique(codes if skip is None else codes[~skip])
            pairs = [f"{texts[k]!r} as {known[matches[k].place]!r}" for k in used if matches[k].respelled]
            if pairs:
                notify(
                    f"{self.table}, column {self.header!r}: {len(pairs):,} label(s) are spelled otherwise "
                    f"than in the game, in letter case or digits. Read {', '.join(pairs[:5])}."
                )
        return places

    def groups(self) -> Int[Array, "n"]:
        """A number for each distinct label, from 0, in an order that doesn't depend on the rows'."""
        if not self.is_typed:
            return self.indices(self.open_labels(), "a label")
        self.check_filled()
        return pd.factorize(self.cells, sort=True)[0]

    def lost_digits(self) -> Bool[Array, "n"]:
        """Where a whole number is too long for the float, or the notation, that holds it."""
        if self.cells.dtype.kind in "iumM":
            return np.zeros(len(self.cells), np.bool_)
        codes, values = self.distinct()
        return np.array([_lost_digits(value) for value in values])[codes]

    def holds_flags(self) -> bool:
        """Whether every cell is true, false, or something that failed to become one."""
        return bool(self.where(lambda text: _flag(text) in _TRUE | _FALSE or spreadsheet_fault(text)).all())

    def flags(self) -> Bool[Array, "n"]:
        """An empty cell is false."""
        codes, texts = self.texts
        words = [_flag(text) for text in texts]
        wrong = np.array([word not in _TRUE and word not in _FALSE for word in words])[codes]
        if wrong.any():
            row = wrong.argmax()
            raise self.error(row, f"{self.shown(row)} is not true or false. Use 1 or 0.")
        return np.array([word in _TRUE for word in words])[codes]

    def vectors(self, skip: Bool[Array, "n"] | None = None) -> Array:
        """States that are numbers, or lists of numbers of one shape; zeros where skipped."""
        if self.cells.dtype == object:  # A DataFrame's lists.
            return Column(self.table, self.header, self._as_arrow()).vectors(skip)
        self.check_filled(skip)
        if not self.is_typed:
            raise self.error(0, "this game's states are numbers. Give them in Parquet, as numbers or lists.")
        used = np.ones(len(self.cells), np.bool_) if skip is None else ~skip
        try:
            values = _as_block(pa.chunked_array(pa.array(self.cells[used])).combine_chunks())
            vectors = np.zeros((len(used), *values.shape[1:]), values.dtype)
            vectors[used] = values
            finite = np.isfinite(vectors).reshape(len(used), -1).all(1)
        except (ValueError, TypeError, pa.ArrowException):
            raise self._not_vectors() from None
        if not finite.all():
            raise self.error(finite.argmin(), "the state holds a number that is not finite. Correct it.")
        return vectors

    def _as_arrow(self) -> pd.Series:
        try:
            return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(self.cells)), self.cells.index)
        except (ValueError, TypeError, pa.ArrowException):
            raise self._not_vectors() from None

    def _not_vectors(self) -> InputError:
        return self.error(0, "the states must be numbers, or lists of numbers of one shape.")


def _as_block(values: pa.Array) -> Array:
    """Nested lists as one array. Raises ValueError if their lengths differ."""
    shape = [len(values)]
    while pa.types.is_nested(values.type):
        (length,) = values.value_lengths().unique().to_pylist() or [0]
        shape.append(length)
        values = values.flatten()
    return values.to_numpy(zero_copy_only=False).reshape(shape)
