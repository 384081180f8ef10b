"""A log in a folder of Parquet files, read one shard at a time, here or on Ray."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchsne._arrays import digest
from torchsne._config import DateOrder
from torchsne._errors import InputError
from torchsne._horizon import Horizon
from torchsne._io.formats.parquet import ParquetFiles, files_in
from torchsne._io.log import Entries, LogRules, entries_in, linked, log_table, logged_steps
from torchsne._io.logged import LoggedSteps
from torchsne._io.outline import outline_of
from torchsne._io.request import Renaming
from torchsne._io.survey import Placed, Survey
from torchsne._io.timeline import Timing
from torchsne._logs.rows import Parts, Rows, Source
from torchsne._runs.workers import Workers, on_ray
from torchsne._storage import Location
from torchsne.games._base import Game, horizon_for

T = TypeVar("T")


class _Shard(NamedTuple):
    files: ParquetFiles
    placed: Placed | None = None
    """Its part of the timeline, if series run across the shards."""
    first_episode: int = 0
    """Otherwise each shard numbers its own episodes, from here."""


class _ShardReader(NamedTuple):
    rules: LogRules
    columns: Renaming
    horizon: Horizon

    def entries(self, files: ParquetFiles) -> Entries:
        return entries_in(log_table(files, self.rules.names, self.columns), self.rules)

    def _steps(self, shard: _Shard) -> LoggedSteps:
        table = log_table(shard.files, self.rules.names, self.columns)
        if shard.placed is None:
            return logged_steps(table, self.rules)
        timeline = shard.placed.timeline()
        entries = entries_in(table, self.rules).take(timeline.rows)
        states_after = np.roll(entries.states, -1, 0)
        if shard.placed.next_states is not None:
            states_after[shard.placed.crossings] = shard.placed.next_states
        return linked(table, self.rules, timeline, entries, states_after)

    def rows(self, shard: _Shard) -> Rows:
        return self._steps(shard).rows(shard.first_episode).counted_by(self.horizon)


def _on_shard(reader: _ShardReader, function: Callable[[Rows], T], shard: _Shard) -> T:
    return function(reader.rows(shard))


class _ShardParts(NamedTuple):
    reader: _ShardReader
    shards: list[_Shard]
    workers: Workers | None

    def map(self, function: Callable[[Rows], T]) -> Iterable[T]:
        task = functools.partial(_on_shard, self.reader, function)
        if self.workers is None:
            yield from map(task, self.shards)
            return
        for index, result in self.workers(task, self.shards, True):
            if isinstance(result, InputError):
                raise result
            if isinstance(result, Exception):
                files = self.shards[index].files
                raise RuntimeError(f"The shard {files} failed on Ray: {result}") from result
            yield result

    def first(self) -> Rows:
        return self.reader.rows(self.shards[0])


class Shards(Source):
    """A log that is a folder of Parquet files, for `train_offline` and `read_tables`.

    One file is in memory at a time. With numbered episodes and steps, a file holds whole episodes, goes on
    where another stopped, or has a `next_state` column. With dates as steps, or no `episode` or `step`
    column, a row may be in any file. Where series run across the files, those two columns are read from all
    of them once, to put the rows in order. Subfolders named `column=value` give their files that column.

    Args:
        folder: Searched with its subfolders. Names that start with a dot or an underscore are passed over.
        columns, dates, timezone: As for `read_tables`.
        ray: Read and reduce the shards as Ray tasks. Every node must see the folder at the same path.
        ray_address: The cluster to use. Without it, Ray starts on this machine.

    Attributes:
        horizon: The number of steps that the log spans.

    Raises:
        InputError: The folder has no Parquet file with rows, or a file is damaged. Faults in the rows show
            when they are read.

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
        dates: DateOrder | None = None,
        timezone: str | None = None,
        ray: bool = False,
        ray_address: str | None = None,
    ) -> None:
        self._folder = Path(folder).resolve()
        self._columns = columns
        self._timing = Timing.checked(dates, timezone)
        self._ray = ray or ray_address is not None
        self._address = ray_address

        found = (outline_of(self._folder, path, columns) for path in files_in(self._folder))
        self._outlines = [outline for outline in found if outline is not None]
        if not self._outlines:
            raise InputError(
                f"{folder} holds no Parquet file with rows. Give the folder of the log's .parquet shards."
            )
        self._ranges = [outline.steps for outline in self._outlines if outline.steps is not None]
        self._first_step = min((steps.start for steps in self._ranges), default=0)
        self._surveys: dict[bool, Survey] = {}

        together: dict[tuple[str, ...], list[Path]] = {}
        for outline in self._outlines:
            together.setdefault(outline.shard, []).append(outline.path)
        self._shards = [ParquetFiles(self._folder, paths) for paths in together.values()]

    def _read_with(self, columns: Renaming, timing: Timing) -> "Shards":
        """These shards, with the options of `read_tables` standing in for any that they were not given."""
        options: dict[str, Any] = {
            "columns": self._columns or columns,
            "dates": self._timing.dates or timing.dates,
            "timezone": self._timing.timezone or timing.timezone,
        }
        if len(self._ranges) == len(self._outlines):  # They have the standard columns, and no dates.
            return self
        if list(options.values()) == [self._columns, self._timing.dates, self._timing.timezone]:
            return self
        return Shards(self._folder, **options, ray=self._ray, ray_address=self._address)

    def _files(self) -> list[ParquetFiles]:
        return [ParquetFiles(self._folder, [outline.path]) for outline in self._outlines]

    def _survey(self, unending: bool) -> Survey | None:
        """None if the shards can be read one by one, each with its own episodes."""
        is_numbered = len(self._ranges) == len(self._outlines) and self._first_step <= 1
        goes_on = len(self._shards) == len(self._outlines) and any(
            outline.steps
            and outline.steps.start > self._first_step
            and (unending or not outline.has_next_state)
            for outline in self._outlines
        )
        if is_numbered and not goes_on:
            return None
        unending = unending and bool(self._ranges)  # It matters only to numbered steps.
        if unending not in self._surveys:
            timing = self._timing._replace(unending=unending)
            self._surveys[unending] = Survey(self._files(), self._columns, timing)
        return self._surveys[unending]

    def _is_one_series(self, unending: bool) -> bool:
        """False may also mean that it would take a pass over the shards to tell."""
        survey = self._survey(unending)
        return unending and len(self._shards) == 1 if survey is None else survey.episodes == 1

    @property
    def horizon(self) -> int:
        survey = self._survey(unending=False)
        return (
            max(steps.stop for steps in self._ranges) - self._first_step if survey is None else survey.steps
        )

    def __repr__(self) -> str:
        is_known = self._ranges and self._first_step <= 1
        horizon = f", horizon={self.horizon}" if is_known else ""
        return f"Shards({str(self._folder)!r}, shards={len(self._shards)}{horizon})"

    def _separate(self) -> list[_Shard]:
        """A shard has no more episodes than rows, so counting those keeps the episodes' numbers apart."""
        rows = {outline.path: outline.rows for outline in self._outlines}
        sizes = (sum(rows[path] for path in files.paths) for files in self._shards)
        firsts = itertools.accumulate(sizes, initial=0)
        return [_Shard(files, first_episode=first) for files, first in zip(self._shards, firsts)]

    @contextlib.contextmanager
    def _parts(self, game: Game) -> Iterator[Parts]:
        horizon = horizon_for(game)
        rules = LogRules.of(game, self._timing._replace(first_step=self._first_step))
        reader = _ShardReader(rules, self._columns, horizon)
        survey = self._survey(horizon.unending)
        if survey is None:
            shards = self._separate()
        else:
            parts = zip(self._files(), survey.placed(reader.entries))
            shards = [_Shard(files, placed) for files, placed in parts if placed.size]
        with on_ray(self._address) if self._ray else contextlib.nullcontext() as workers:
            yield _ShardParts(reader, shards, workers)

    def _fingerprint(self) -> str:
        sizes = [path.stat().st_size for shard in self._shards for path in shard.paths]
        return f"{len(sizes)} shards, sizes {digest([np.array(sizes)])}"
