"""What every format's reader gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from torchsne._errors import InputError
from torchsne._io.labels import label

MAX_ROWS = 2**27
MAX_SHEET_ROWS = 2**20
MAX_UNPACKED_BYTES = 2**31
MAX_PARQUET_BYTES = 2**35
HEADER_ROWS = 200
"""How far down a header is looked for."""


class Cells(NamedTuple):
    name: str
    frame: pd.DataFrame
    """The wanted columns under their standard names. The index is the row's number, as a user sees it."""
    headers: dict[str, str]
    """What the file calls each of them."""
    delimiter: str = ""
    """Empty unless the file is text."""

    @classmethod
    def of(
        cls,
        name: str,
        frame: pd.DataFrame,
        header: Sequence[Any],
        places: dict[str, int],
        *,
        first_row: int,
        delimiter: str = "",
    ) -> "Cells":
        """From a frame that holds the columns at `places` in the header, in that order."""
        frame = frame.set_axis(list(places), axis=1)
        frame = frame.set_axis(pd.RangeIndex(first_row, first_row + len(frame)))
        headers = {column: label(header[place]) for column, place in places.items()}
        return cls(name, frame, headers, delimiter)


def check_rows(
    name: str, rows: int, limit: int = MAX_ROWS, remedy: str = "Split it into a folder of Parquet shards."
) -> None:
    if rows > limit:
        raise InputError(f"{name} has {rows:,} rows; the limit is {limit:,}. {remedy}")
