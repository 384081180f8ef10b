"""A log in a folder of Parquet files, read one shard at a time, here or on Ray."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow.parquet as pq

from torchsne._arrays import digest
from torchsne._errors import InputError
from torchsne._horizon import Horizon
from torchsne._io.endings import is_end_flag
from torchsne._io.formats.packed import Content
from torchsne._io.formats.parquet import ParquetFiles, files_in, header_of, opened, partition_of
from torchsne._io.log import LogRules, read_steps
from torchsne._io.quantities import steps_in
from torchsne._io.request import Renaming, Request, is_player_column, whole_of
from torchsne._io.table import Table
from torchsne._logs.rows import Parts, Rows, Source
from torchsne._runs.workers import Pool, on_ray
from torchsne._storage import Location
from torchsne.games._base import Game, horizon_for

T = TypeVar("T")


class _ShardReader(NamedTuple):
    rules: LogRules
    columns: Renaming
    horizon: Horizon

    def rows(self, shard: ParquetFiles) -> Rows:
        return read_steps(shard, self.rules, self.columns).rows().counted_by(self.horizon)


def _on_shard(reader: _ShardReader, function: Callable[[Rows], T], shard: ParquetFiles) -> T:
    return function(reader.rows(shard))


class _ShardParts(NamedTuple):
    reader: _ShardReader
    shards: list[ParquetFiles]
    pool: Pool | None

    def map(self, function: Callable[[Rows], T]) -> Iterable[T]:
        task = functools.partial(_on_shard, self.reader, function)
        if self.pool is None:
            yield from map(task, self.shards)
            return
        for index, result in self.pool(task, self.shards, True):
            if isinstance(result, InputError):
                raise result
            if isinstance(result, Exception):
                raise RuntimeError(f"The shard {self.shards[index]} failed on Ray: {result}") from result
            yield result

    def first(self) -> Rows:
        return self.reader.rows(self.shards[0])


class _Outline(NamedTuple):
    """What a file holds, as far as that can be told without reading it all."""

    path: Path
    first_step: int
    last_step: int
    shard: tuple[str, ...]
    """Files that agree in this are read together."""


def _footer_steps(footer: pq.FileMetaData, column: str) -> list[int]:
    """The least and greatest step of each row group; none if the footer doesn't tell them all."""
    steps = []
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema != column or group.num_rows == 0:
                continue
            if not chunk.statistics or not chunk.statistics.has_min_max:
                return []
            steps += [chunk.statistics.min, chunk.statistics.max]
    return steps if all(isinstance(step, int) and step >= 0 for step in steps) else []


def _varies_within_episodes(name: str) -> bool:
    return whole_of(name) in ("step", "state") or is_player_column(name) or is_end_flag(name)


def _outline(folder: Path, path: Path, request: Request) -> _Outline | None:
    """None if the file has no rows."""
    partition = partition_of(folder, path)
    with opened(Content(str(path), path)) as file:
        header = header_of(file, partition)
        footer = file.metadata
    step_column = header[request.places(str(path), header)["step"]]
    if footer.num_rows == 0:
        return None
    steps = _footer_steps(footer, step_column) or steps_in(Table(ParquetFiles(folder, [path]), request))

    # A partition by state, say, scatters every episode. Only next_state lets the pieces be read apart.
    scattering = [
        key for key, name in zip(partition, request.names(partition)) if _varies_within_episodes(name)
    ]
    shard: tuple[str, ...] = (str(path),)
    if scattering and "next_state" not in map(whole_of, request.names(header)):
        shard = tuple(f"{key}={value}" for key, value in partition.items() if key not in scattering)
    return _Outline(path, int(np.min(steps)), int(np.max(steps)), shard)


class Shards(Source):
    """A log that is a folder of Parquet files, for `train_offline` and `read_tables`.

    One file is in memory at a time. Each holds whole episodes, or else has a `next_state` column. Subfolders
    named `column=value` give their files that column. Where they split episodes and there is no
    `next_state`, the files that share episodes are read together.

    Args:
        folder: Searched with its subfolders. Names that start with a dot or an underscore are passed over.
        columns: From standard column names to the shards' own.
        ray: Read and reduce the shards as Ray tasks. Every node must see the folder at the same path.
        ray_address: The cluster to use. Without it, Ray starts on this machine.

    Attributes:
        horizon: The number of steps that the log spans.

    Raises:
        InputError: The folder has no Parquet file with rows, a file is damaged or has no steps, or the steps
            don't count from 0 or 1. Faults in the rows show when they are read.

    Example:
        >>> import tempfile, torchsne
        >>> game = torchsne.games.chain(horizon=3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torchsne.write_log(torchsne.collect(game, episodes=2), game, f"{folder}/part-0.parquet")
        ...     torchsne.Shards(folder).horizon
        3
    """

    def __init__(
        self,
        folder: Location,
        *,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        ray: bool = False,
        ray_address: str | None = None,
    ) -> None:
        self._folder = Path(folder).resolve()
        self._columns = columns
        self._ray = ray or ray_address is not None
        self._address = ray_address

        request = Request("log", ["step"], columns=columns)
        found = (_outline(self._folder, path, request) for path in files_in(self._folder))
        outlines = [outline for outline in found if outline is not None]
        if not outlines:
            raise InputError(
                f"{folder} holds no Parquet file with rows. Give the folder of the log's .parquet shards."
            )
        self._first_step = min(outline.first_step for outline in outlines)
        if self._first_step > 1:
            raise InputError(
                f"The first step in {folder} is {self._first_step}. Count the steps from 0 or 1."
            )
        self.horizon = max(outline.last_step for outline in outlines) - self._first_step + 1

        together: dict[tuple[str, ...], list[Path]] = {}
        for outline in outlines:
            together.setdefault(outline.shard, []).append(outline.path)
        self._shards = [ParquetFiles(self._folder, paths) for paths in together.values()]

    def __repr__(self) -> str:
        return f"Shards({str(self._folder)!r}, shards={len(self._shards)}, horizon={self.horizon})"

    @contextlib.contextmanager
    def _parts(self, game: Game) -> Iterator[Parts]:
        rules = LogRules.of(game)._replace(first_step=self._first_step)
        reader = _ShardReader(rules, self._columns, horizon_for(game))
        with on_ray(self._address) if self._ray else contextlib.nullcontext() as pool:
            yield _ShardParts(reader, self._shards, pool)

    def _fingerprint(self) -> str:
        sizes = [path.stat().st_size for shard in self._shards for path in shard.paths]
        return f"{len(sizes)} shards, sizes {digest([np.array(sizes)])}"
