"""Parquet files, and folders of them whose subfolders are named `column=value`."""

import contextlib
import re
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchsne._errors import InputError
from torchsne._io.formats.cells import MAX_PARQUET_BYTES, Cells, check_rows
from torchsne._io.formats.packed import Content
from torchsne._io.request import Request
from torchsne._storage import existing

PARQUET_SIGNATURE = b"PAR1"

_FILE_NAME = re.compile(r".*\.(parquet|parq|pq)(\.(gz|gzip|snappy|zst|zstd|lz4|br|brotli))?", re.IGNORECASE)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetFiles(NamedTuple):
    """Some of a folder's files, to be read as one table."""

    folder: Path
    paths: Sequence[Path]

    def __str__(self) -> str:
        return str(self.paths[0] if len(self.paths) == 1 else self.folder)


def files_in(folder: Path) -> list[Path]:
    """The Parquet files under a folder, in the order of their paths."""
    found = []
    for path in sorted(folder.rglob("*")):
        # Writers of such folders mark their own bookkeeping files with a leading dot or underscore.
        hidden = any(part[0] in "._" for part in path.relative_to(folder).parts)
        if hidden or not path.is_file():
            continue
        if _FILE_NAME.fullmatch(path.name):
            found.append(path)
        elif not path.suffix and Content(str(path), path).head().startswith(PARQUET_SIGNATURE):
            found.append(path)  # Hive and Athena write files with no suffix.
    return found


def partition_of(folder: Path, path: Path) -> dict[str, str]:
    """The columns that the subfolders on the way to a file stand for."""
    partition = {}
    for subfolder in path.relative_to(folder).parts[:-1]:
        column, equals, value = subfolder.partition("=")
        if equals:
            text = "" if value == _NULL_PARTITION else urllib.parse.unquote(value)
            partition[urllib.parse.unquote(column)] = text
    return partition


@contextlib.contextmanager
def opened(content: Content, categorical: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    """The file, with any damage that shows while it is open reported as bad input."""
    source = content.source
    readable = pa.BufferReader(source) if isinstance(source, bytes) else existing(source, MAX_PARQUET_BYTES)
    try:
        with pq.ParquetFile(readable, read_dictionary=categorical, page_checksum_verification=True) as file:
            check_rows(content.name, file.metadata.num_rows)
            yield file
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{content.name} is not a whole Parquet file ({error}). Export it again.") from None


def _range_indexes(file: pq.ParquetFile) -> dict[str, range]:
    """pandas stores a named index that counts evenly as three numbers, and not as a column."""
    ranges = {}
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("kind") == "range" and index.get("name"):
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == file.metadata.num_rows:  # A slice keeps the whole frame's metadata.
                ranges[index["name"]] = values
    return ranges


def header_of(file: pq.ParquetFile, partition: Mapping[str, str]) -> list[str]:
    """The stored columns' names, and then those of the columns that are only implied."""
    stored = file.schema_arrow.names
    implied = dict.fromkeys([*_range_indexes(file), *partition])
    return stored + [name for name in implied if name not in stored]


def _as_series(column: pa.ChunkedArray) -> pd.Series:
    # NumPy's integers have no null, and the floats that would stand in for them round large ids.
    gappy_integers = pa.types.is_integer(column.type) and column.null_count > 0
    is_text = column.type in (pa.string(), pa.large_string())
    if gappy_integers or is_text or pa.types.is_nested(column.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column.to_pandas()


def _column(file: pq.ParquetFile, name: str, partition: Mapping[str, str]) -> pd.Series:
    if name in file.schema_arrow.names:
        return _as_series(file.read([name], use_threads=False).column(0))
    if name in partition:
        codes = np.zeros(file.metadata.num_rows, np.int8)
        return pd.Series(pd.Categorical.from_codes(codes, [partition[name]]))
    return pd.Series(_range_indexes(file)[name])


def read_parquet(content: Content, request: Request, partition: Mapping[str, str]) -> Cells:
    with opened(content) as file:
        header = header_of(file, partition)
        texts = [field.name for field in file.schema_arrow if field.type in (pa.string(), pa.large_string())]
    places = request.places(content.name, header)
    labels = [header[place] for name, place in places.items() if name != "step" and header[place] in texts]
    with opened(content, categorical=labels) as file:
        # One column at a time, which halves the peak memory.
        columns = {name: _column(file, header[place], partition) for name, place in places.items()}
    return Cells.of(content.name, pd.DataFrame(columns, copy=False), header, places, first_row=1)


def read_parquet_files(files: ParquetFiles, request: Request) -> Cells:
    """The files' rows one after another, and numbered so."""
    if not files.paths:
        raise InputError(f"{files.folder} is a folder with no Parquet file. Give the path of a file.")
    parts = []
    rows = 0
    for path in files.paths:
        parts.append(read_parquet(Content(str(path), path), request, partition_of(files.folder, path)))
        rows += len(parts[-1].frame)
        check_rows(str(files), rows)
    filled = [part for part in parts if len(part.frame)]
    if len(filled) <= 1:
        return (filled or parts)[0]
    frame = pd.concat([part.frame for part in filled]).set_axis(pd.RangeIndex(1, rows + 1))
    headers = {column: header for part in filled for column, header in part.headers.items()}
    return Cells(str(files), frame, headers)
