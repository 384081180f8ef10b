"""The one file format for checkpoints, policies and datasets, and atomic writing for every file.

A file is a `torch.save` of {"format": "torchsne", "version": n, "kind": ..., "content": {...}} that holds
only tensors and plain values, so it loads with `weights_only=True` and runs no code.
"""

import contextlib
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import torch

from torchsne._errors import InputError
from torchsne._migrations import VERSION, upgraded

Location: TypeAlias = str | os.PathLike[str]
State: TypeAlias = dict[str, Any]

MAX_BYTES = 2**34


@contextlib.contextmanager
def replacing(path: Location) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on disk. A failure leaves the old one."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def existing(path: Location, limit: int) -> Path:
    """The path of a file that exists and has at most `limit` bytes."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'missing'}. Give the path of a file.")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path} has {size:,} bytes; the limit for such a file is {limit:,}. Split it.")
    return path


def storable(value: Any) -> Any:
    """A copy that holds only tensors and plain values."""
    if isinstance(value, dict):
        return {key: storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [storable(item) for item in value]
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone()  # A view would bring its whole storage along.
    return value.item() if isinstance(value, np.generic) else value


def save(path: Location, kind: str, content: State) -> None:
    """Write `content`. Arrays come back as tensors, and tuples as lists."""
    with replacing(path) as file:
        try:
            torch.save(
                {"format": "torchsne", "version": VERSION, "kind": kind, "content": storable(content)}, file
            )
        except RuntimeError as error:  # This is how torch reports a failed write.
            raise OSError(f"Could not write {path} ({error}). Check the free space on its disk.") from None


def check_version(path: Location, stored: Any) -> None:
    ours = isinstance(stored, dict) and stored.get("format") == "torchsne"
    if not (ours and isinstance(stored.get("version"), int) and stored["version"] >= 1):
        raise InputError(
            f"{path} is not a torchsne file, or it is truncated or damaged. Check the path, or restore a "
            "copy."
        )
    if stored["version"] > VERSION:
        raise InputError(
            f"{path} has format version {stored['version']}, which is newer than the version {VERSION} that "
            "this release reads. Upgrade torchsne."
        )


def load(path: Location, kind: str) -> State:
    """The content of a file of this kind, in today's format."""
    path = existing(path, MAX_BYTES)
    stored: Any
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load checks neither the unpacked size nor the checksums.
            whole = sum(part.file_size for part in archive.infolist()) <= MAX_BYTES and not archive.testzip()
        stored = torch.load(path, map_location="cpu", weights_only=True) if whole else None
    except Exception:  # Damage shows as almost any exception.
        stored = None
    check_version(path, stored)
    if stored.get("kind") != kind or not isinstance(stored.get("content"), dict):
        raise InputError(f"{path} holds a {stored.get('kind')}, not a {kind}. Give the {kind}'s file.")
    return upgraded(kind, stored["version"], stored["content"])
