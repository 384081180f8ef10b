"""A log in a folder of Parquet files, read one shard at a time, here or on Ray."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.columns import Table
from torchsne._io.formats import Request, parquet_file
from torchsne._io.log import log_request, parse_log, player_columns
from torchsne._play.dataset import Parts, Rows, Source
from torchsne._runs.identity import digest
from torchsne._runs.workers import Pool, on_ray
from torchsne._storage import Location
from torchsne.games._base import Game, Names, availability_table, names_for

T = TypeVar("T")


class _Reader(NamedTuple):
    names: Names
    horizon: int
    available: Bool[Array, "H S T"] | None
    first_step: int
    columns: Mapping[str, str] | None

    def rows(self, path: Path) -> Rows:
        table = Table(path, log_request(player_columns(self.names, "action"), False, self.columns))
        steps = parse_log(
            table, self.names, horizon=self.horizon, available=self.available, shard_from=self.first_step
        )
        return steps.rows()


def _on_shard(reader: _Reader, function: Callable[[Rows], T], path: Path) -> T:
    return function(reader.rows(path))


class _ShardParts(NamedTuple):
    reader: _Reader
    paths: list[Path]
    pool: Pool | None

    def map(self, function: Callable[[Rows], T]) -> Iterable[T]:
        task = functools.partial(_on_shard, self.reader, function)
        if self.pool is None:
            yield from map(task, self.paths)
            return
        for k, result in self.pool(task, self.paths, True):
            if isinstance(result, InputError):
                raise result
            if isinstance(result, Exception):
                raise RuntimeError(f"The shard {self.paths[k]} failed on Ray: {result}") from result
            yield result

    def first(self) -> Rows:
        return self.reader.rows(self.paths[0])


def _step_range(path: Path, request: Request) -> tuple[int, int] | None:
    """From the file's footer if that tells it. None if it has no rows."""
    with parquet_file(path) as file:
        footer, header = file.metadata, file.schema_arrow.names
    name = header[request.places(str(path), header)["step"]]
    groups = [footer.row_group(g) for g in range(footer.num_row_groups) if footer.row_group(g).num_rows]
    if not groups:
        return None
    chunks = [group.column(c) for group in groups for c in range(group.num_columns)]
    statistics = [chunk.statistics for chunk in chunks if chunk.path_in_schema == name]
    ends: Any = [
        end
        for found in statistics
        for end in ((found.min, found.max) if found and found.has_min_max else (None,))
    ]
    if not (ends and all(isinstance(end, int) and end >= 0 for end in ends)):
        ends = Table(path, request).steps(0)
    return int(min(ends)), int(max(ends))


class Shards(Source):
    """A log that is a folder of Parquet files, for `train_offline` and `read_tables`.

    Each shard holds whole episodes, or else has a `next_state` column.

    Args:
        columns: From standard column names to the shards' own.
        ray: Read and reduce the shards as Ray tasks. Every node must see the folder at the same path.
        ray_address: The cluster to use. Without it, Ray starts on this machine.
    """

    def __init__(
        self,
        folder: Location,
        *,
        columns: Mapping[str, str] | None = None,
        ray: bool = False,
        ray_address: str | None = None,
    ) -> None:
        self._folder, self._columns = Path(folder).resolve(), columns
        self._ray, self._address = ray or ray_address is not None, ray_address
        # Writers of such folders mark their own bookkeeping files with a leading dot or underscore.
        listed = (path for path in self._folder.rglob("*") if path.suffix.lower() in (".parquet", ".pq"))
        paths = sorted(
            path
            for path in listed
            if path.is_file() and not any(part[0] in "._" for part in path.relative_to(self._folder).parts)
        )
        request = Request("log", ["step"], lambda _: False, columns)
        ranges = {path: found for path in paths if (found := _step_range(path, request))}
        if not ranges:
            raise InputError(
                f"{folder} holds no Parquet file with rows. Give the folder of the log's .parquet shards."
            )
        self._paths, self._first_step = list(ranges), min(first for first, _ in ranges.values())
        if self._first_step > 1:
            raise InputError(
                f"The first step in {folder} is {self._first_step}. Count the steps from 0 or 1."
            )
        self.horizon = max(last for _, last in ranges.values()) - self._first_step + 1

    def __repr__(self) -> str:
        return f"Shards({str(self._folder)!r}, shards={len(self._paths)}, horizon={self.horizon})"

    @contextlib.contextmanager
    def _parts(self, game: Game) -> Iterator[Parts]:
        available = availability_table(game) if game.num_states else None
        reader = _Reader(names_for(game), game.horizon, available, self._first_step, self._columns)
        with on_ray(self._address) if self._ray else contextlib.nullcontext() as pool:
            yield _ShardParts(reader, self._paths, pool)

    def _fingerprint(self) -> str:
        return (
            f"{len(self._paths)} shards, sizes "
            f"{digest([np.array([path.stat().st_size for path in self._paths])])}"
        )
