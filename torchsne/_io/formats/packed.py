"""Compressed files and archives, told by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import pyarrow as pa

from torchsne._errors import InputError, suggest
from torchsne._io.formats.cells import MAX_PARQUET_BYTES, MAX_UNPACKED_BYTES
from torchsne._io.labels import snake
from torchsne._storage import Location, existing

ZIP_SIGNATURE = b"PK\x03\x04"

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
}
_TAR_SIGNATURE = re.compile(rb".{257}ustar(\x00|  \x00)", re.DOTALL)
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MAX_LAYERS = 4  # A table in a .tar.gz has two.
_CHUNK_BYTES = 2**24


class Content(NamedTuple):
    """A file on disk, or what was unpacked from one."""

    name: str
    source: Path | bytes
    part: str = ""
    """What followed `#` in the path and is still to be chosen: an archive's file or a workbook's sheet."""

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.source) if isinstance(self.source, bytes) else open(self.source, "rb")

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(512)

    def read(self, limit: int) -> bytes:
        return self.source if isinstance(self.source, bytes) else existing(self.source, limit).read_bytes()


def _read_all(stream: Any, name: str, limit: int) -> bytes:
    unpacked = io.BytesIO()
    for chunk in iter(lambda: stream.read(_CHUNK_BYTES), b""):
        unpacked.write(chunk)
        if unpacked.tell() > limit:
            raise InputError(f"{name} unpacks to more than the limit of {limit:,} bytes. Split it.")
    return unpacked.getvalue()


def _member(content: Content, members: list[str], kind: str) -> str:
    """The archive's file that was asked for, or its only one, or the one that is named after the table."""
    files = [name for name in members if not re.search(r"(^|/)(\.[^/]|__MACOSX/)|/$", name)]
    if not files:
        raise InputError(f"{content.name} is an empty archive. Add the {kind} to it.")
    if content.part:
        fitting = [name for name in files if content.part in (name, PurePosixPath(name).name)]
        if not fitting:
            raise InputError(f"{content.name} has no file {content.part!r}. {suggest(content.part, files)}")
    elif len(files) == 1:
        fitting = files
    else:
        fitting = [name for name in files if snake(PurePosixPath(name).name.partition(".")[0]) == kind]
    if len(fitting) != 1:
        raise InputError(
            f"{content.name} holds several files that could be the {kind}: {files[:12]}. Name one: "
            f"{content.name}#{PurePosixPath(files[0]).name}"
        )
    return fitting[0]


def _from_zip(content: Content, kind: str, limit: int) -> Content | None:
    with content.open() as file:
        if not zipfile.is_zipfile(file):
            raise InputError(f"{content.name} is not a whole xlsx workbook or zip archive. Save it again.")
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
            if "[Content_Types].xml" in members:
                return None  # A workbook.
            if "mimetype" in members:
                raise InputError(f"{content.name} is an OpenDocument file. Save it as xlsx, CSV or Parquet.")
            member = _member(content, members, kind)
            with archive.open(member) as stream:
                return Content(f"{content.name}#{member}", _read_all(stream, content.name, limit))


def _from_tar(content: Content, kind: str, limit: int) -> Content:
    with content.open() as file, tarfile.open(fileobj=file) as archive:
        member = _member(content, [entry.name for entry in archive if entry.isfile()], kind)
        return Content(
            f"{content.name}#{member}", _read_all(archive.extractfile(member), content.name, limit)
        )


def _inside(content: Content, kind: str, limit: int) -> Content | None:
    """What lies one layer down; None if the content is not packed."""
    head = content.head()
    if head.startswith(ZIP_SIGNATURE):
        return _from_zip(content, kind, limit)
    if _TAR_SIGNATURE.match(head):
        return _from_tar(content, kind, limit)
    for signature, decompressor in _DECOMPRESSORS.items():
        if re.match(signature, head):
            with content.open() as file, decompressor(file) as stream:
                return content._replace(source=_read_all(stream, content.name, limit))
    return None


def unpacked(location: Location, kind: str, limit: int = MAX_UNPACKED_BYTES) -> Content:
    """The file's content with all its packing taken off, in memory. The path may end in `#part`."""
    path = Path(location)
    part = ""
    if not path.exists() and "#" in path.name:
        file_name, _, part = path.name.partition("#")
        path = path.with_name(file_name)
    content = Content(str(path), existing(path, MAX_PARQUET_BYTES), part)
    for _layer in range(_MAX_LAYERS):
        try:
            inside = _inside(content, kind, limit)
        except (*_DAMAGE, pa.ArrowException) as error:
            raise InputError(f"{content.name} cannot be unpacked ({error}). Export it again.") from None
        if inside is None:
            return content
        content = inside
    raise InputError(f"{path} is packed {_MAX_LAYERS} or more times over. Unpack it first.")
