"""xlsx workbooks."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from torchsne._errors import InputError, suggest
from torchsne._io.formats.cells import HEADER_ROWS, MAX_SHEET_ROWS, MAX_UNPACKED_BYTES, Cells, check_rows
from torchsne._io.formats.packed import Content
from torchsne._io.labels import UNCALCULATED, snake
from torchsne._io.request import Request

_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


class _Header(NamedTuple):
    """The row of a sheet that is most like the table's header."""

    sheet: str
    row: int
    """Counted from 1."""
    cells: tuple[Any, ...]
    score: float
    preference: tuple[bool, ...]
    """Decides between sheets that score alike."""


def _sheets(file: IO[bytes], *, values: bool) -> dict[str, Any]:
    """The sheets that hold cells, showing either their formulas' values or the formulas."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers state them wrongly.
    return {sheet.title: sheet for sheet in book.worksheets}


def _preference(title: str, header: tuple[Any, ...], request: Request) -> tuple[bool, ...]:
    """A log and a payoffs or transitions table can each have all the columns that the other needs."""
    named_so = snake(title) == request.kind
    if request.kind != "log":
        return named_so, "episode" not in map(snake, header)
    names = set(request.names(header))
    is_timed = {"episode", "step"} <= names
    return (
        is_timed,
        named_so,
        "episode" in names,
        "probability" not in names,
        "step" in names,
        "leader_reward" not in names,
    )


def _header_in(sheet: Any, request: Request) -> _Header:
    rows = list(sheet.iter_rows(max_row=HEADER_ROWS, values_only=True)) or [()]
    best = max(range(len(rows)), key=lambda k: request.score(rows[k]))
    preference = _preference(sheet.title, rows[best], request)
    return _Header(sheet.title, best + 1, rows[best], request.score(rows[best]), preference)


def _find_header(content: Content, sheets: dict[str, Any], request: Request) -> _Header:
    if content.part and content.part not in sheets:
        raise InputError(f"{content.name} has no sheet {content.part!r}. {suggest(content.part, sheets)}")
    titles = [content.part] if content.part else list(sheets)
    headers = [_header_in(sheets[title], request) for title in titles]
    best = max(headers, key=lambda header: (header.score, header.preference))
    rivals = [
        header.sheet for header in headers if header.score == 1 and header.preference == best.preference
    ]
    if len(rivals) > 1:
        raise InputError(
            f"{content.name} has several sheets that could be the {request.kind}: {rivals}. Name one: "
            f"{content.name}#{best.sheet}"
        )
    return best


def _body(sheet: Any, header: _Header, places: list[int]) -> Iterator[list[Any]]:
    """The useful cells of each row below the header."""
    rows = sheet.iter_rows(min_row=header.row + 1, max_col=len(header.cells))
    for row in itertools.islice(rows, MAX_SHEET_ROWS + 1):
        yield [row[place] for place in places]


def _shown(cell: Any) -> Any:
    """A cell's value. A number that is formatted with leading zeros is that text."""
    if cell.value is None and cell.data_type == "str":
        return ""  # A formula that was calculated, and gave empty text.
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _mark_uncalculated(values: list[list[Any]], formulas: Iterator[list[Any]], recalculates: bool) -> None:
    """Libraries save a formula with no value, or with 0 and a request to recalculate on opening."""
    computed = [
        (row, column)
        for row, cells in enumerate(formulas)
        for column, cell in enumerate(cells)
        if cell.data_type == "f"
    ]
    only_zeros = recalculates and all(values[row][column] == 0 for row, column in computed)
    for row, column in computed:
        if only_zeros or values[row][column] is None:
            values[row][column] = UNCALCULATED


def _fill_merged(values: list[list[Any]], xml: bytes, header: _Header, places: list[int]) -> None:
    """Cells that are merged downward store their value in the top one only."""
    from openpyxl.utils import range_boundaries

    for cells in _MERGED_RANGE.findall(xml):
        left, top, _, bottom = range_boundaries(cells.decode())
        first = top - header.row - 1
        if left - 1 in places and 0 <= first < len(values):
            column = places.index(left - 1)
            for row in values[first + 1 : bottom - header.row]:
                row[column] = values[first][column]


def _read(content: Content, file: IO[bytes], request: Request) -> Cells:
    archive = zipfile.ZipFile(file)
    size = sum(part.file_size for part in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{content.name} unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}. Use Parquet."
        )
    sheets = _sheets(file, values=True)
    header = _find_header(content, sheets, request)
    sheet = sheets[header.sheet]
    name = f"{content.name}#{header.sheet}" if len(sheets) > 1 else content.name
    places = request.places(name, header.cells)
    useful = list(places.values())
    values = [[_shown(cell) for cell in row] for row in _body(sheet, header, useful)]
    check_rows(name, len(values), MAX_SHEET_ROWS)

    xml = archive.read(sheet._worksheet_path)  # A read-only sheet doesn't list its merged cells.
    if _FORMULA_TAG.search(xml):
        settings = b"".join(
            archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml")
        )
        formulas = _body(_sheets(file, values=False)[header.sheet], header, useful)
        _mark_uncalculated(values, formulas, bool(_RECALCULATE.search(settings)))
    _fill_merged(values, xml, header, useful)
    frame = pd.DataFrame(values, columns=list(places), dtype=object)
    return Cells.of(name, frame, header.cells, places, first_row=header.row + 1)


def read_workbook(content: Content, request: Request) -> Cells:
    with content.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and extensions.
        try:
            return _read(content, file, request)
        except (InputError, Warning):
            raise
        except Exception as error:  # Damage shows as almost any exception.
            raise InputError(
                f"{content.name} is not a whole xlsx workbook ({error}). Save it again."
            ) from None
