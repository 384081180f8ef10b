"""A table's columns as labels, numbers and flags. Every error names the file, the row and the column."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._errors import InputError, suggest
from torchsne._io.formats import Request, TableSource, read_cells
from torchsne._io.text import in_natural_order, label, unescape

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark} '’][0-9]{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_TRUE, _FALSE = {"1", "1.0", "1,0", "true", "t", "yes", "y"}, {"0", "0.0", "0,0", "false", "f", "no", "n", ""}


def _tidy(text: str) -> str:
    return label(text).replace("−", "-").replace("\u202f", " ")


class Table:
    """The rows that hold anything in a column of use.

    Args:
        decimal: The decimal mark, if the table's numbers leave it open.
    """

    def __init__(self, source: TableSource, request: Request, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal is {decimal!r}. Use '.' or ','.")
        self.name, self._frame, self._headers, self._delimiter = read_cells(source, request)
        self.from_text = bool(self._delimiter)
        self._decimal, blank = decimal, np.ones(len(self._frame), np.bool_)
        for column in reversed(self.columns):
            if blank.any():
                blank &= self.blank(column)
        if blank.any():
            self._frame = self._frame[~blank]
        if len(self) == 0:
            raise InputError(
                f"{self.name} has a header and no rows: the {request.kind} table is empty. Add its rows."
            )

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def columns(self) -> list[str]:
        return list(self._frame.columns)

    def header(self, column: str) -> str:
        """What the file calls this column."""
        return self._headers[column]

    def row(self, k: Any) -> int:
        return int(self._frame.index[int(k)])

    def error(self, k: Any, column: str | None, problem: str) -> InputError:
        place = "" if column is None else f", column {self._headers[column]!r}"
        return InputError(f"{self.name}, row {self.row(k)}{place}: {problem}")

    def shown(self, k: Any, column: str) -> str:
        return repr(label(self._frame[column].iloc[int(k)]))[:80]

    def _distinct(self, column: str) -> tuple[Int[Array, "n"], list[Any]]:
        """Each row's place among the distinct values. The last of those is "", for missing cells."""
        series = self._frame[column]
        if isinstance(series.dtype, pd.CategoricalDtype):
            return series.cat.codes.to_numpy(), [*series.cat.categories.tolist(), ""]
        try:
            codes, values = pd.factorize(series)
        except (TypeError, pa.ArrowException):
            raise self.error(0, column, "it holds lists. Use one label or number in each cell.") from None
        return codes, [*values.tolist(), ""]

    def _typed(self, column: str) -> bool:
        return self._frame[column].dtype.kind in "biufM" or self.nested(column)

    def nested(self, column: str) -> bool:
        kind = self._frame[column].dtype
        return isinstance(kind, pd.ArrowDtype) and pa.types.is_nested(kind.pyarrow_dtype)

    def blank(self, column: str) -> Bool[Array, "n"]:
        if self._typed(column):
            return self._frame[column].isna().to_numpy()
        codes, values = self._distinct(column)
        return np.array([not label(value) for value in values])[codes]

    def _check_filled(self, column: str, blank: Bool[Array, "n"]) -> None:
        if blank.any():
            hint = (
                " If pandas read a label such as NA as missing, pass it keep_default_na=False."
                * self.name.endswith("DataFrame")
            )
            raise self.error(
                blank.argmax(), column, f"the cell is empty. Fill it in, or remove the row.{hint}"
            )

    def groups(self, column: str) -> Int[Array, "n"]:
        """A number for each distinct label, from 0, in an order that doesn't depend on the rows'."""
        if not self._typed(column):
            return self.indices(column, self.labels(column), "")
        codes = pd.factorize(self._frame[column], sort=True)[0]
        self._check_filled(column, codes < 0)
        return codes

    def labels(self, column: str, skip: Bool[Array, "n"] | None = None) -> tuple[str, ...]:
        """The labels that occur, in natural order."""
        codes, values = self._distinct(column)
        used = np.zeros(len(values), np.bool_)
        used[codes if skip is None else codes[~skip]] = True
        return in_natural_order({label(values[k]) for k in np.flatnonzero(used)} - {""})

    def indices(
        self,
        column: str,
        known: Sequence[str],
        what: str,
        skip: Bool[Array, "n"] | None = None,
        escaped: bool = False,
    ) -> Int[Array, "n"]:
        """Each row's place among the known labels; 0 where skipped. `what` completes "x is not ..."."""
        (codes, values), place = self._distinct(column), {name: k for k, name in enumerate(known)}
        texts = [label(value) for value in values]
        tried = [(unescape(text), text) if escaped else (text, unescape(text)) for text in texts]
        found = np.array([place.get(first, place.get(second, -1)) for first, second in tried], np.int32)[
            codes
        ]
        if skip is not None:
            found[skip] = 0
        if (found < 0).any():
            text = texts[codes[k := (found < 0).argmax()]]
            self._check_filled(column, (np.arange(len(self)) == k) & (not text))
            raise self.error(k, column, f"{text[:80]!r} is not {what}. {suggest(text, known)}")
        return found

    def _mark(self) -> str | None:
        """The decimal mark, from the numbers that can be read only one way."""
        seen: dict[str, tuple[str, Any]] = {}
        for column in self.columns:
            if (column.endswith("_reward") or column == "probability") and not self._typed(column):
                for value in self._distinct(column)[1]:
                    text = _tidy(value).rstrip("% ") if isinstance(value, str) else ""
                    mark = "." if text.rfind(".") > text.rfind(",") else ","
                    if (
                        mark in text
                        and not _GROUPED[mark].fullmatch(text)
                        and _NUMBER.match(text.replace(",", "."))
                    ):
                        seen.setdefault(mark, (column, value))
        if len(seen) == 2:
            (column, value), other = seen[","], seen["."][1]
            k = (self._frame[column] == value).to_numpy().argmax()
            raise self.error(
                k, column, f"{value!r} has a decimal comma, but {other!r} has a point. Use one of the two."
            )
        return next(iter(seen), None)

    def _parse(self, text: str, mark: str | None) -> float | str:
        """The number, or what is wrong."""
        text, scale = _tidy(text), 1
        if text.endswith("%"):
            text, scale = text[:-1].rstrip(), 100
        if mark is None:  # Nothing but numbers such as 1.250 or 1,250.
            unusual = "." if self._delimiter == ";" else ","
            if unusual in text and _GROUPED[unusual].fullmatch(text):
                return (
                    f"{text!r} could have a decimal mark or a thousands separator. Say which: --decimal , "
                    "or --decimal ."
                )
            mark = "," if "," in text else "."
        whole, found, fraction = text.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            if not (found or self._decimal) and whole.count(_OTHER[mark]) == 1:
                return (
                    f"{text!r} is ambiguous beside numbers with a decimal {mark!r}. Correct it, or confirm: "
                    f"--decimal {mark}"
                )
            whole = re.sub(r"[^0-9+-]", "", whole)
        plain = whole + "." * bool(found) + fraction
        if _OTHER[mark] in whole + fraction or not _NUMBER.fullmatch(plain):
            return f"{text[:80]!r} is not a number. Write a plain, finite one."
        return float(plain) / scale

    def numbers(self, column: str) -> Float[Array, "n"]:
        self._check_filled(column, self.blank(column))
        if self._frame[column].dtype.kind in "iuf":
            found = self._frame[column].to_numpy(np.float64)
        else:
            (codes, values), mark = (
                self._distinct(column),
                "." if column == "step" else self._decimal or self._mark(),
            )
            parsed = [
                float(value) if isinstance(value, numbers.Real) else self._parse(str(value), mark)
                for value in values
            ]
            if (wrong := np.array([isinstance(value, str) for value in parsed])[codes]).any():
                raise self.error(wrong.argmax(), column, str(parsed[codes[wrong.argmax()]]))
            found = np.array([np.nan if isinstance(value, str) else value for value in parsed])[codes]
        if not (finite := np.isfinite(found)).all():
            raise self.error(
                finite.argmin(), column, f"{found[finite.argmin()]} is not a finite number. Correct it."
            )
        return found

    def steps(self, first: int | None = None) -> Int[Array, "n"]:
        """The `step` column counted from 0. The table counts from `first`, or else from its least, 0 or 1."""
        found = self.numbers("step")
        if (wrong := (found != np.floor(found)) | (found < 0) | (found > 2**24)).any():
            raise self.error(
                wrong.argmax(),
                "step",
                f"{self.shown(wrong.argmax(), 'step')} is not a step. Count 0, 1, 2, ...",
            )
        if first is None and found.min() > 1:
            raise self.error(
                found.argmin(), "step", f"the first step is {found.min():.0f}. Count the steps from 0 or 1."
            )
        return found.astype(np.int32) - (int(found.min()) if first is None else first)

    def flags(self, column: str) -> Bool[Array, "n"]:
        codes, values = self._distinct(column)
        texts = [label(value).casefold() for value in values]
        if (wrong := np.array([text not in _TRUE | _FALSE for text in texts])[codes]).any():
            raise self.error(
                wrong.argmax(),
                column,
                f"{self.shown(wrong.argmax(), column)} is not true or false. Use 1 or 0.",
            )
        return np.array([text in _TRUE for text in texts])[codes]

    def vectors(self, column: str, skip: Bool[Array, "n"]) -> Array:
        """States that are numbers, or lists of numbers of one shape; zeros where skipped."""
        self._check_filled(column, self.blank(column) & ~skip)
        if not self._typed(column) and self._frame[column].dtype != object:
            raise self.error(
                0, column, "this game's states are numbers. Give them in Parquet, as numbers or lists."
            )
        try:
            values, shape = pa.chunked_array(pa.array(self._frame[column][~skip])).combine_chunks(), []
            while pa.types.is_nested(values.type):
                (size,) = set(values.value_lengths().unique().to_pylist()) or {0}
                values = values.flatten()
                shape.append(size)
            flat = values.to_numpy(zero_copy_only=False)
            found = np.zeros((len(self), *shape), flat.dtype)
            found[~skip] = flat.reshape(int((~skip).sum()), *shape)
            finite = np.isfinite(found).reshape(len(self), -1).all(1)
        except (ValueError, TypeError, pa.ArrowException):
            raise self.error(
                0, column, "the states must be numbers, or lists of numbers of one shape."
            ) from None
        if not finite.all():
            raise self.error(
                finite.argmin(), column, "the state holds a number that is not finite. Correct it."
            )
        return found

    def distinct_rows(
        self, keys: Int[Array, "n"], values: Sequence[Array], what: str, hint: str = ""
    ) -> Int[Array, "k"]:
        """One row for each key, in the keys' order. Rows with the same key must agree in the values."""
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        earlier, later = order[repeats], order[repeats + 1]
        for array in values if len(repeats) else ():
            if (differs := (array[earlier] != array[later]).reshape(len(later), -1).any(1)).any():
                k = differs.argmax()
                raise self.error(
                    later[k],
                    None,
                    f"it conflicts with row {self.row(earlier[k])}, which has the same {what}. Keep "
                    f"one.{hint}",
                )
        return np.delete(order, repeats + 1) if len(repeats) else order
