"""Writing a table."""

import itertools
import zipfile
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchsne._errors import InputError
from torchsne._io.formats.cells import MAX_SHEET_ROWS
from torchsne._io.labels import escape
from torchsne._storage import Location, replacing

_OWN_SHEETS = ["Sheet1"]
_HANDIWORK = {
    "xl/charts/": "a chart",
    "xl/media/": "a picture",
    "xl/pivotTables/": "a pivot table",
    "xl/comments": "comments",
    "xl/vbaProject": "macros",
}


def check_suffix(path: Location) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".parquet", ".xlsx"):
        raise InputError(f"{path} has no table format's suffix. End it in .csv, .tsv, .parquet or .xlsx.")
    return suffix


def _more_than_a_table(path: Location) -> str | None:
    """What a workbook holds beyond the one plain sheet that writing would make."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.namelist()
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    except (KeyError, zipfile.BadZipFile, ElementTree.ParseError):
        return "contents that cannot be read"
    sheets = [sheet.get("name") for sheet in book.iterfind(".//{*}sheet")]  # Chart sheets too.
    if sheets != _OWN_SHEETS:
        return f"the sheets {sheets}"
    for prefix, what in _HANDIWORK.items():
        if any(part.startswith(prefix) for part in parts):
            return what
    return None


def _check_workbook(frame: pd.DataFrame, path: Location) -> None:
    if len(frame) >= MAX_SHEET_ROWS:
        raise InputError(f"{path} would have {len(frame):,} rows, more than a sheet holds. Use .parquet.")
    lost = _more_than_a_table(path) if zipfile.is_zipfile(path) else None
    if lost is not None:
        raise InputError(f"{path} has {lost}, which writing would erase. Choose another file.")


def _write_parquet(frame: pd.DataFrame, file: IO[bytes]) -> None:
    # pandas cannot read back its own note of a list column's type, so the notes are left out.
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(), file)


def _write_workbook(frame: pd.DataFrame, file: IO[bytes]) -> None:
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for cell in itertools.chain.from_iterable(writer.book.active.iter_rows()):
            if isinstance(cell.value, str):
                cell.data_type = "s"
                cell.quotePrefix = escape(cell.value) != cell.value


def _write_delimited(frame: pd.DataFrame, file: IO[bytes], delimiter: str) -> None:
    labels = frame.select_dtypes("category")
    used = {name: labels[name].cat.remove_unused_categories() for name in labels}
    safe = frame.assign(**{name: column.cat.rename_categories(escape) for name, column in used.items()})
    safe.rename(columns=escape).to_csv(file, sep=delimiter, index=False, lineterminator="\n")


def write_frame(frame: pd.DataFrame, path: Location) -> None:
    """Write in the format of the path's suffix. No label becomes a formula in a spreadsheet."""
    suffix = check_suffix(path)
    if suffix == ".xlsx":
        _check_workbook(frame, path)
    with replacing(path) as file:
        if suffix == ".parquet":
            _write_parquet(frame, file)
        elif suffix == ".xlsx":
            _write_workbook(frame, file)
        else:
            _write_delimited(frame, file, "\t" if suffix == ".tsv" else ",")
