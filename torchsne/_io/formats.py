"""Finding a table's header and cells in a CSV, TSV, Parquet or xlsx file, or a DataFrame."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchsne._errors import InputError, suggest
from torchsne._io.text import decode, label, snake
from torchsne._storage import Location, existing

TableSource: TypeAlias = Location | pd.DataFrame

MAX_ROWS, _MAX_TEXT, _MAX_PARQUET = 2**27, 2**31, 2**35
_HEADER_ROWS = 200
_DELIMITERS = ",;\t|"
_PLAIN = "episode", "step", "state", "next_state", "terminal", "probability", "player", "action"
_USUAL = (*_PLAIN, *(f"{who}_{what}" for who in ("leader", "follower") for what in ("action", "reward")))


class Cells(NamedTuple):
    name: str
    frame: pd.DataFrame
    """The wanted columns under their standard names. The index is the row's number, as a user sees it."""
    headers: dict[str, str]
    """What the file calls each of them."""
    delimiter: str = ""


class Request:
    """The columns that a reader is after.

    Args:
        kind: What the table is, for messages and for choosing a workbook's sheet.
        wanted: Whether a column with this standard name is of use, beyond the required ones.
        renamed: From standard names to the user's.
    """

    def __init__(
        self,
        kind: str,
        required: Sequence[str],
        wanted: Callable[[str], bool],
        renamed: Mapping[str, str] | None,
    ) -> None:
        self.kind, self._required, self._wanted = kind, required, wanted
        self._renamed = {snake(theirs): snake(ours) for ours, theirs in (renamed or {}).items()}
        for ours in self._renamed.values():
            if ours not in _PLAIN and not ours.endswith(("_action", "_reward")):
                raise InputError(
                    f"columns maps {ours!r}, which is not a standard column. {suggest(ours, _USUAL)}"
                )

    def _names(self, header: Iterable[Any]) -> list[str]:
        squeezed = {name.replace("_", ""): name for name in _USUAL}
        names = ["" if cell is None else snake(cell) for cell in header]
        taken = {self._renamed[name] for name in names if name in self._renamed}
        usual = [squeezed.get(name, name) for name in names]
        return [self._renamed.get(name, "" if ours in taken else ours) for name, ours in zip(names, usual)]

    def score(self, header: Sequence[Any]) -> float:
        """The share of the required columns that this row names."""
        return len(set(self._required) & set(self._names(header[:1000]))) / len(self._required)

    def places(self, name: str, header: Sequence[Any]) -> dict[str, int]:
        """Where each useful column is."""
        names, shown = (
            self._names(header),
            [label(cell) for cell in header if cell is not None and label(cell)],
        )
        for column in self._required:
            if column not in names:
                spare = [text for text in shown if snake(text) not in _USUAL]
                hint = (
                    suggest(column, spare)
                    if spare
                    else f"It has {', '.join(shown)}."
                    if shown
                    else "It is empty."
                )
                raise InputError(
                    f"{name} has no column {column!r}, which the {self.kind} table needs. {hint} To use "
                    f"another name, map it: --columns {column}=NAME, or columns= in Python."
                )
        if self.kind == "log" and "terminal" not in names:
            for flag in {"done", "terminated", "is_terminal"} & set(names):
                warnings.warn(
                    f"{name}: {flag!r} is not read. If it marks the game's end, map it: --columns "
                    f"terminal={flag}.",
                    stacklevel=2,
                )
        for theirs, ours in self._renamed.items():
            if self.kind == "log" and ours in ("terminal", "next_state") and ours not in names:
                warnings.warn(f"{name} has no column {theirs!r}, so it is read without {ours}.", stacklevel=2)
        places: dict[str, int] = {}
        for place, column in enumerate(names):
            if (column in self._required or self._wanted(column)) and places.setdefault(
                column, place
            ) != place:
                raise InputError(
                    f"{name} has two columns for {column!r}: {places[column] + 1} and {place + 1}. Remove "
                    "or rename one."
                )
        return places


def _cells(
    name: str,
    frame: pd.DataFrame,
    header: Sequence[Any],
    places: dict[str, int],
    first_row: int,
    delimiter: str = "",
) -> Cells:
    frame = frame.set_axis(list(places), axis=1).set_axis(pd.RangeIndex(first_row, first_row + len(frame)))
    return Cells(name, frame, {column: label(header[place]) for column, place in places.items()}, delimiter)


def _check_rows(name: str, rows: int, limit: int = MAX_ROWS) -> None:
    if rows > limit:
        raise InputError(
            f"{name} has {rows:,} rows; the limit is {limit:,}. Split it into a folder of Parquet shards."
        )


def _from_text(path: Path, request: Request) -> Cells:
    text = decode(existing(path, _MAX_TEXT))
    lines = text[: 2**20].split("\n", _HEADER_ROWS)[:_HEADER_ROWS]
    _check_rows(str(path), text.count("\n"))

    def fields(line: int, delimiter: str) -> list[str]:
        return next(csv.reader([lines[line][:100_000]], delimiter=delimiter, skipinitialspace=True), [])

    line, delimiter = max(
        itertools.product(range(len(lines)), _DELIMITERS),
        key=lambda at: (request.score(fields(*at)), -at[0], len(fields(*at))),
    )
    header, body = fields(line, delimiter), io.BytesIO(text[sum(map(len, lines[:line])) + line :].encode())
    places, width = request.places(str(path), header), len(header)
    del text
    try:  # A few spare columns take in trailing delimiters, and show a row with too many cells.
        options = {
            "dtype": "category",
            "na_filter": False,
            "skip_blank_lines": False,
            "skipinitialspace": True,
        }
        frame = pd.read_csv(body, sep=delimiter, header=None, names=range(width + 4), **options).iloc[1:]
    except pd.errors.ParserError as error:
        found = re.search(r"(line|row) (\d+)", str(error))
        row = f", row {int(found[2]) + line + (found[1] == 'row')}" if found else ""
        problem = (
            "a quotation mark is never closed" if "EOF" in str(error) else "it has more cells than the header"
        )
        raise InputError(f"{path}{row}: {problem}. Correct that row.") from None
    for spare in range(width, width + 4):
        filled = (
            frame[spare].isin([value for value in frame[spare].cat.categories if value.strip()]).to_numpy()
        )
        if filled.any():
            raise InputError(
                f"{path}, row {line + 2 + filled.argmax()}: it has more cells than the header's {width}. "
                f"Put quotation marks around a value that holds {delimiter!r}."
            )
    return _cells(str(path), frame[list(places.values())], header, places, line + 2, delimiter)


def parquet_file(path: Path) -> pq.ParquetFile:
    try:
        file = pq.ParquetFile(existing(path, _MAX_PARQUET), page_checksum_verification=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file ({error}). Export it again.") from None
    _check_rows(str(path), file.metadata.num_rows)
    return file


def _from_parquet(path: Path, request: Request) -> Cells:
    with parquet_file(path) as file:
        schema = file.schema_arrow
    places = request.places(str(path), schema.names)
    fields = [schema.field(place) for place in places.values()]
    texts = [
        field.name
        for field in fields
        if pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
    ]
    try:
        with pq.ParquetFile(path, read_dictionary=texts, page_checksum_verification=True) as file:
            columns = {}
            for name, field in zip(places, fields):  # One at a time, which halves the peak memory.
                column = file.read([field.name], use_threads=False).column(0)
                nested = pa.types.is_nested(field.type)
                columns[name] = (
                    pd.Series(pd.arrays.ArrowExtensionArray(column)) if nested else column.to_pandas()
                )
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from None
    return _cells(str(path), pd.DataFrame(columns, copy=False), schema.names, places, 1)


def _shown(cell: Any) -> Any:
    """A cell's value. A number that is formatted with leading zeros is that text."""
    padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or "")
    return str(cell.value).zfill(len(cell.number_format)) if padded else cell.value


def _from_workbook(path: Path, sheet: str, request: Request) -> Cells:
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        try:
            with zipfile.ZipFile(file) as archive:
                if (size := sum(part.file_size for part in archive.infolist())) > _MAX_TEXT:
                    raise InputError(
                        f"{path} unpacks to {size:,} bytes; the limit is {_MAX_TEXT:,}. Use Parquet."
                    )
            sheets = {
                each.title: each
                for each in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            }
            if sheet and sheet not in sheets:
                raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
            tops = {}
            for title in [sheet] if sheet else sheets:
                sheets[title].reset_dimensions()
                rows = list(sheets[title].iter_rows(max_row=_HEADER_ROWS, values_only=True)) or [()]
                line = max(range(len(rows)), key=lambda k: request.score(rows[k]))
                # A log with reward columns has a payoffs table's columns too, so that counts against it.
                logs = request.kind != "log" and "episode" in map(snake, rows[line])
                tops[title] = (
                    request.score(rows[line]),
                    (snake(title) == request.kind) - logs,
                    line,
                    rows[line],
                )
            title = max(tops, key=lambda each: tops[each][:2])
            if len(rivals := [each for each in tops if tops[each][:2] == (1, tops[title][1])]) > 1:
                raise InputError(
                    f"{path} has several sheets that could be the {request.kind}: {rivals}. Name one: "
                    f"{path}#{title}"
                )
            name, (*_, line, header) = f"{path}#{title}" if len(sheets) > 1 else str(path), tops[title]
            places = request.places(name, header)
            rows = sheets[title].iter_rows(min_row=line + 2, max_col=len(header))
            body = [
                [_shown(row[place]) for place in places.values()] for row in itertools.islice(rows, 2**20 + 1)
            ]
        except InputError:
            raise
        except Exception as error:  # Damage shows as almost any exception.
            raise InputError(f"{path} is not a whole xlsx workbook ({error}). Save it again.") from None
    _check_rows(name, len(body), 2**20)
    return _cells(name, pd.DataFrame(body, columns=list(places), dtype=object), header, places, line + 2)


def read_cells(source: TableSource, request: Request) -> Cells:
    """A workbook's path may end in `#sheet`. The format is told from the contents."""
    if isinstance(source, pd.DataFrame):
        name, named = (
            f"The {request.kind} DataFrame",
            [n for n in source.index.names if n and n not in source],
        )
        frame = source.reset_index(named) if named else source
        places = request.places(name, list(frame.columns))
        return _cells(name, frame.iloc[:, list(places.values())], list(frame.columns), places, 0)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"{request.kind} is a {type(source).__name__}. Pass a path or a pandas DataFrame.")
    path, sheet = Path(source), ""
    if not path.exists() and "#" in path.name:
        path, sheet = path.with_name(path.name.partition("#")[0]), path.name.partition("#")[2]
    with open(existing(path, _MAX_PARQUET), "rb") as file:
        magic = file.read(4)
    if magic == b"PAR1" or path.suffix.lower() == ".parquet":
        return _from_parquet(path, request)
    if magic == b"PK\x03\x04":
        return _from_workbook(path, sheet, request)
    if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is an old or encrypted workbook, or is compressed. Save it as xlsx, CSV or Parquet."
        )
    return _from_text(path, request)
