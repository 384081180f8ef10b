"""A table, whatever format it came in: its columns of use, and the rows that hold data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.column import Column, Row
from torchsne._io.formats.detect import TableSource, read_cells
from torchsne._io.formats.parquet import ParquetFiles
from torchsne._io.furniture import is_furniture
from torchsne._io.request import Request


class Table:
    """The requested columns by their standard names, without empty rows, totals and footnotes.

    Args:
        decimal: The decimal mark, if the table's numbers leave it open.
    """

    def __init__(
        self, source: TableSource | ParquetFiles, request: Request, decimal: str | None = None
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal is {decimal!r}. Use '.' or ','.")
        cells = read_cells(source, request)
        self.name = cells.name
        self.delimiter = cells.delimiter
        self.decimal = decimal
        self._row_numbers = cells.frame.index
        self.columns = {
            name: Column(self.name, cells.headers[name], cells.frame[name]) for name in cells.frame
        }
        self.drop(is_furniture(self.columns))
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

    def drop(self, rows: Bool[Array, "n"]) -> None:
        if rows.any():
            self._row_numbers = self._row_numbers[~rows]
            for name, column in self.columns.items():
                self.columns[name] = Column(self.name, column.header, column.cells[~rows])

    def number_of(self, row: Row) -> int:
        """The row's number as the user sees it."""
        return int(self._row_numbers[int(row)])

    def error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.name}, row {self.number_of(row)}: {problem}")

    def distinct_rows(
        self, keys: Int[Array, "n"], values: Sequence[Array], what: str, hint: str = ""
    ) -> Int[Array, "k"]:
        """One row for each key, in the keys' order. Rows with the same key must agree in the values."""
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        if len(repeats) == 0:
            return order
        earlier = order[repeats]
        later = order[repeats + 1]
        for array in values:
            differs = (array[earlier] != array[later]).reshape(len(later), -1).any(1)
            if differs.any():
                pair = differs.argmax()
                raise self.error(
                    later[pair],
                    f"it conflicts with row {self.number_of(earlier[pair])}, which has the same {what}. "
                    f"Keep one.{hint}",
                )
        return np.delete(order, repeats + 1)
