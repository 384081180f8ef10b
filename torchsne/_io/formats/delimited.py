"""CSV and TSV files."""

import csv
import io
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchsne._errors import InputError
from torchsne._io.formats.cells import HEADER_ROWS, MAX_UNPACKED_BYTES, Cells, check_rows
from torchsne._io.formats.packed import Content
from torchsne._io.request import Request
from torchsne._io.text import decode

_DELIMITERS = ",;\t|"
_SPARE_COLUMNS = 4  # They take in trailing delimiters, and show a row with too many cells.
_SEARCHED_CHARACTERS = 2**20
_LARGE_BYTES = 2**16
_COUNTERS = ("episode", "step")
_PLAIN_COUNT = r"^(0|[1-9][0-9]{0,17})$"  # As a label, 007 is not 7.
_MAX_HEADER_CHARACTERS = 100_000


class _Header(NamedTuple):
    line: int
    """Counted from 0."""
    offset: int
    """Where that line starts in the text."""
    delimiter: str
    cells: list[str]

    @property
    def first_row(self) -> int:
        """The number that an editor gives the row below it."""
        return self.line + 2


def _find_header(text: str, request: Request) -> _Header:
    """The line and delimiter that name the most required columns; of those, the first and widest."""
    candidates = []
    offset = 0
    for number, line in enumerate(text[:_SEARCHED_CHARACTERS].split("\n", HEADER_ROWS)[:HEADER_ROWS]):
        for delimiter in _DELIMITERS:
            reader = csv.reader([line[:_MAX_HEADER_CHARACTERS]], delimiter=delimiter, skipinitialspace=True)
            candidates.append(_Header(number, offset, delimiter, next(reader, [])))
        offset += len(line) + 1
    return max(candidates, key=lambda header: (request.score(header.cells), -header.line, len(header.cells)))


def _parse(name: str, body: bytes, header: _Header) -> pd.DataFrame:
    """The rows below the header, as text. Columns are numbered."""
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=header.delimiter,
            header=None,
            names=range(len(header.cells) + _SPARE_COLUMNS),
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        place = ""
        found = re.search(r"(line|row) (\d+)", str(error))
        if found:
            counted_from = 0 if found[1] == "row" else 1  # As pandas' two messages count.
            place = f", row {header.line + 1 + int(found[2]) - counted_from}"
        unclosed = "EOF" in str(error)
        problem = "a quotation mark is never closed" if unclosed else "it has more cells than the header"
        raise InputError(f"{name}{place}: {problem}. Correct that row.") from None
    return frame.iloc[1:]


def _compact(name: str, texts: pa.ChunkedArray) -> pd.Series:
    """Labels as categories. Episodes and steps are many, so they become numbers where they plainly are."""
    if name not in _COUNTERS:
        return texts.to_pandas()
    if all(pc.all(pc.match_substring_regex(part, _PLAIN_COUNT)).as_py() for part in texts.chunks):
        return texts.cast(pa.int64()).to_pandas()
    if name == "episode":
        return texts.dictionary_encode().to_pandas()
    return pd.Series(pd.arrays.ArrowExtensionArray(texts))


def _parse_plain(body: bytes, header: _Header, places: dict[str, int]) -> pd.DataFrame | None:
    """The useful columns of a large log, by Arrow's quicker parser. None unless each line is one full row."""
    if len(body) < _LARGE_BYTES or body.count(b' "'):  # Arrow takes such a quotation mark for text.
        return None
    labels = pa.dictionary(pa.int32(), pa.string())
    types = {str(place): pa.string() if name in _COUNTERS else labels for name, place in places.items()}
    names = list(map(str, range(len(header.cells))))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(use_threads=False, skip_rows=1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != body.count(b"\n", 0, -1) or body.count(b'"') % 2:
        return None
    return pd.DataFrame(
        {name: _compact(name, table[str(place)]) for name, place in places.items()}, copy=False
    )


def _check_width(name: str, frame: pd.DataFrame, header: _Header) -> None:
    width = len(header.cells)
    for spare in range(width, width + _SPARE_COLUMNS):
        texts = [text for text in frame[spare].cat.categories if text.strip()]
        filled = frame[spare].isin(texts).to_numpy()
        if filled.any():
            raise InputError(
                f"{name}, row {header.first_row + filled.argmax()}: it has more cells than the header's "
                f"{width}. Put quotation marks around a value that holds {header.delimiter!r}."
            )


def _is_like_a_row(cells: list[str], frame: pd.DataFrame, places: list[int]) -> bool:
    """Whether most of the useful columns would get a number, or a text that they hold elsewhere."""
    if len(cells) <= max(places):
        return False
    fitting = 0
    for place in places:
        cell = cells[place].strip(' "')
        fitting += cell in frame[place].cat.categories or bool(re.fullmatch(r"[-+0-9.,]+", cell))
    return fitting > len(places) / 2


def _check_quotes(name: str, frame: pd.DataFrame, header: _Header, places: list[int]) -> None:
    """Refuse a quoted cell that has swallowed rows. A note of several lines is fine."""
    for column in frame:
        texts = frame[column].cat.categories
        suspects = [text for text in texts if "\n" in text and text.count(header.delimiter) >= max(places)]
        for row in np.flatnonzero(frame[column].isin(suspects)):
            later_lines = header.delimiter.join(frame.iloc[row]).split("\n")[1:]
            split_lines = (line.split(header.delimiter) for line in itertools.islice(later_lines, 10))
            if any(_is_like_a_row(cells, frame, places) for cells in split_lines):
                raise InputError(
                    f"{name}, row {header.first_row + row}: a quotation mark in column {column + 1} is "
                    f"closed only {len(later_lines):,} line(s) later, which would hide the rows between. "
                    "Remove it, or close it on its own line."
                )


def read_delimited(content: Content, request: Request) -> Cells:
    name = content.name
    text = decode(content.read(MAX_UNPACKED_BYTES), name)
    check_rows(name, text.count("\n"))
    header = _find_header(text, request)
    places = request.places(name, header.cells)
    body = text[header.offset :].encode()
    del text  # A large file need not be in memory twice while it is parsed.

    quick = _parse_plain(body, header, places) if request.kind == "log" else None
    if quick is not None:
        return Cells.of(
            name, quick, header.cells, places, first_row=header.first_row, delimiter=header.delimiter
        )
    frame = _parse(name, body, header)
    useful = list(places.values())
    if b'"' in body:
        _check_quotes(name, frame, header, useful)
    _check_width(name, frame, header)
    return Cells.of(
        name, frame[useful], header.cells, places, first_row=header.first_row, delimiter=header.delimiter
    )
