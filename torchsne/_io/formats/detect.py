"""Telling a table's format from its contents."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from torchsne._errors import InputError
from torchsne._io.formats.cells import Cells
from torchsne._io.formats.delimited import read_delimited
from torchsne._io.formats.packed import ZIP_SIGNATURE, unpacked
from torchsne._io.formats.parquet import (
    PARQUET_SIGNATURE,
    ParquetFiles,
    files_in,
    read_parquet,
    read_parquet_files,
)
from torchsne._io.formats.workbook import read_workbook
from torchsne._io.request import Request
from torchsne._storage import Location

TableSource: TypeAlias = Location | pd.DataFrame

_OLD_WORKBOOK_SIGNATURE = b"\xd0\xcf\x11\xe0"


def _read_frame(frame: pd.DataFrame, request: Request) -> Cells:
    name = f"The {request.kind} DataFrame"
    index_names = [level for level in frame.index.names if level and level not in frame]
    if index_names:
        frame = frame.reset_index(index_names)
    header = list(frame.columns)
    places = request.places(name, header)
    return Cells.of(name, frame.iloc[:, list(places.values())], header, places, first_row=0)


def read_cells(source: TableSource | ParquetFiles, request: Request) -> Cells:
    """The requested columns. A path may end in `#sheet`, or in `#file` for an archive."""
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, request)
    if isinstance(source, ParquetFiles):
        return read_parquet_files(source, request)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{request.kind} is a {type(source).__name__}. Pass a path or a pandas DataFrame.")
    path = Path(source)
    if path.is_dir():
        return read_parquet_files(ParquetFiles(path, files_in(path)), request)

    content = unpacked(path, request.kind)
    head = content.head()
    if head.startswith(PARQUET_SIGNATURE) or content.name.lower().endswith(".parquet"):
        return read_parquet(content, request, partition={})
    if head.startswith(ZIP_SIGNATURE):
        return read_workbook(content, request)
    if head.startswith(_OLD_WORKBOOK_SIGNATURE):
        raise InputError(f"{content.name} is an old or encrypted workbook. Save it as xlsx, CSV or Parquet.")
    return read_delimited(content, request)
