"""A table, whatever format it came in: its columns of use, and the rows that hold data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.column import Column, Row
from torchsne._io.formats.cells import Cells
from torchsne._io.formats.detect import TableSource, read_cells
from torchsne._io.formats.parquet import ParquetFiles
from torchsne._io.furniture import is_furniture
from torchsne._io.joint import JointColumn
from torchsne._io.request import Request


class Table:
    """The requested columns by their standard names, without empty rows, totals and footnotes.

    Args:
        source: `Cells` are taken to be data already.
        decimal: The decimal mark, if the table's numbers leave it open.
    """

    def __init__(
        self, source: TableSource | ParquetFiles | Cells, request: Request, decimal: str | None = None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal is {decimal!r}. Use '.' or ','.")
        cells = source if isinstance(source, Cells) else read_cells(source, request)
        self.name = cells.name
        self.delimiter = cells.delimiter
        self.decimal = decimal
        self._row_numbers = cells.frame.index
        self.columns = {
            name: Column(self.name, cells.headers[name], cells.frame[name]) for name in cells.frame
        }
        if not isinstance(source, Cells):
            self._drop(is_furniture(self.columns))
        self._join("state")
        self._join("next_state")
        if len(self) == 0:
            raise InputError(
                f"{self.name} has a header and no rows: the {request.kind} table is empty. Add its rows."
            )

    def __len__(self) -> int:
        return len(self._row_numbers)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def _drop(self, rows: Bool[Array, "n"]) -> None:
        if rows.any():
            self._row_numbers = self._row_numbers[~rows]
            for name, column in self.columns.items():
                self.columns[name] = column.without(rows)

    def _join(self, name: str) -> None:
        parts: list[Column] = []
        while f"{name}.{len(parts)}" in self.columns:
            parts.append(self.columns.pop(f"{name}.{len(parts)}"))
        if parts:
            self.columns[name] = JointColumn(parts)

    def number_of(self, row: Row) -> int:
        """The row's number as the user sees it."""
        return int(self._row_numbers[int(row)])

    def error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.name}, row {self.number_of(row)}: {problem}")

    def check_agreement(
        self,
        earlier: Int[Array, "k"],
        later: Int[Array, "k"],
        differs: Bool[Array, "k"],
        what: str,
        hint: str,
    ) -> None:
        """Refuse the first of these pairs of rows that differs."""
        if differs.any():
            pair = differs.argmax()
            raise self.error(
                later[pair],
                f"it conflicts with row {self.number_of(earlier[pair])}, which has the same {what}. "
                f"Keep one.{hint}",
            )

    def distinct_rows(
        self,
        keys: Int[Array, "n"],
        values: Sequence[Array],
        what: str,
        hint: str = "",
        *,
        rows: Int[Array, "n"] | None = None,
    ) -> Int[Array, "k"]:
        """One entry for each key, in the keys' order. Entries with the same key must agree in the values.

        Args:
            rows: The row that each entry comes from, if there is not one entry for each row.
        """
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        if len(repeats) == 0:
            return order
        earlier = order[repeats]
        later = order[repeats + 1]
        differs = differing(values, earlier, later)
        if rows is not None:
            earlier = rows[earlier]
            later = rows[later]
        self.check_agreement(earlier, later, differs, what, hint)
        return np.delete(order, repeats + 1)


def differing(values: Sequence[Array], earlier: Int[Array, "k"], later: Int[Array, "k"]) -> Bool[Array, "k"]:
    """Which of these pairs of entries differ in any of the values."""
    differs = np.zeros(len(later), np.bool_)
    for array in values:
        differs |= (array[earlier] != array[later]).any(tuple(range(1, array.ndim)))
    return differs
