"""Writing a table."""

import itertools
import zipfile
from pathlib import Path

import pandas as pd

from torchsne._errors import InputError
from torchsne._io.text import escape
from torchsne._storage import Location, replacing


def write_frame(frame: pd.DataFrame, path: Location) -> None:
    """Write in the format of the path's suffix. No label becomes a formula in a spreadsheet."""
    suffix, texts = (
        check_suffix(path),
        [name for name in frame if isinstance(frame[name].dtype, pd.CategoricalDtype)],
    )
    if suffix == ".xlsx" and zipfile.is_zipfile(path):
        with pd.ExcelFile(path) as book:
            if book.sheet_names != ["Sheet1"]:
                raise InputError(
                    f"{path} has the sheets {book.sheet_names}, which writing would erase. Choose another "
                    "file."
                )
    with replacing(path) as file:
        if suffix == ".parquet":
            frame.to_parquet(file, index=False)
        elif suffix == ".xlsx":
            if len(frame) >= 2**20:
                raise InputError(
                    f"{path} would have {len(frame):,} rows, more than a sheet holds. Use .parquet."
                )
            with pd.ExcelWriter(file, engine="openpyxl") as writer:
                frame.to_excel(writer, index=False)
                for cell in itertools.chain.from_iterable(writer.book.active.iter_rows()):
                    if isinstance(cell.value, str):
                        cell.data_type, cell.quotePrefix = "s", escape(cell.value) != cell.value
        else:
            safe = frame.assign(**{name: frame[name].cat.rename_categories(escape) for name in texts})
            safe.rename(columns=escape).to_csv(
                file, sep="\t" if suffix == ".tsv" else ",", index=False, lineterminator="\n"
            )


def check_suffix(path: Location) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".tsv", ".parquet", ".xlsx"):
        raise InputError(f"{path} has no table format's suffix. End it in .csv, .tsv, .parquet or .xlsx.")
    return suffix
