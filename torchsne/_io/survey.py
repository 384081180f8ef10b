"""The timeline of series that run across shards.

The episode and step columns of all the files are put in order once. What stays in memory is each shard's part
of that order, compressed, which for files in the order of time is next to nothing.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.endings import ends_game, is_end_flag, stops_episode
from torchsne._io.formats.cells import Cells, check_rows
from torchsne._io.formats.parquet import ParquetFiles
from torchsne._io.log import Entries
from torchsne._io.request import Renaming, Request
from torchsne._io.table import Table, differing
from torchsne._io.timeline import Ordering, Timeline, Timing


class Placed(NamedTuple):
    """A shard's part of the timeline."""

    size: int
    packed: tuple[bytes, ...]
    """The differences of each of its arrays, compressed."""
    crossings: Int[Array, "k"]
    """The places in it whose next step is in another shard."""
    next_states: Array | None = None
    """The states of those next steps, once a game has said how to read them."""

    @classmethod
    def of(cls, timeline: Timeline, crossings: Int[Array, "k"]) -> "Placed":
        differences = (np.diff(part.astype(np.int64), prepend=0) for part in timeline)
        return cls(
            len(timeline.rows), tuple(zlib.compress(part.tobytes(), 1) for part in differences), crossings
        )

    def timeline(self) -> Timeline:
        rows, episodes, steps, is_joined, is_last = (
            np.frombuffer(zlib.decompress(part), np.int64).cumsum() for part in self.packed
        )
        return Timeline(rows, episodes, steps, is_joined > 0, is_last > 0)


def _is_needed(name: str) -> bool:
    """The actions tell which rows are data, as they will when the shard is read."""
    return name in ("episode", "step") or name.endswith("_action") or is_end_flag(name)


def _concatenated(parts: list[pd.Series]) -> pd.Series:
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        kinds = {part.cat.categories.dtype for part in parts}
        if len(kinds) == 1:
            return pd.Series(pd.api.types.union_categoricals(parts, ignore_order=True))
    return pd.concat(parts, ignore_index=True)


def _times(shards: Sequence[ParquetFiles], columns: Renaming) -> tuple[Table, Bool[Array, "n"], list[int]]:
    """All the episodes and steps as one table, the rows that stop an episode, and each shard's size."""
    request = Request("log", ["leader_action"], optional=_is_needed, columns=columns)
    name = str(shards[0].folder)
    cells: dict[str, list[pd.Series]] = {"episode": [], "step": []}
    headers = {}
    stops = []
    for shard in shards:
        table = Table(shard, request)
        stops.append(stops_episode(table, ends_game(table)))
        check_rows(name, sum(map(len, stops)), remedy="Give it numbered episodes, or a part of the files.")
        for column in cells.keys() & table.columns.keys():
            cells[column].append(table[column].cells)
            headers[column] = table[column].header
    for column in headers:
        if len(cells[column]) < len(shards):
            raise InputError(f"Only some of the files in {name} have the column {headers[column]!r}. Add it.")

    sizes = list(map(len, stops))
    frame = pd.DataFrame({column: _concatenated(cells.pop(column)) for column in headers}, copy=False)
    numbers = pd.RangeIndex(1, sum(sizes) + 1)
    frame = frame.set_axis(numbers) if headers else pd.DataFrame(index=numbers)
    return Table(Cells(name, frame, headers), request), np.concatenate(stops), sizes


class Survey:
    """Where the rows of these shards lie in time. Its messages number the rows through all the files."""

    def __init__(self, shards: Sequence[ParquetFiles], columns: Renaming, timing: Timing) -> None:
        table, stops, sizes = _times(shards, columns)
        self._shards = shards
        self._starts = np.cumsum([0, *sizes])
        ordering = Ordering(table, timing, stops)
        ordering.check_gaps()
        self._repeats = ordering.repeats
        timeline = ordering.timeline
        self.steps = int(timeline.steps.max()) + 1
        self.episodes = int(timeline.episodes[-1]) + 1

        homes = self._shard_of(timeline.rows).astype(np.int32)
        crosses = timeline.is_joined & (np.roll(homes, -1) != homes)
        by_shard = np.split(
            np.argsort(homes, kind="stable"), np.bincount(homes, minlength=len(sizes)).cumsum()
        )
        self._placed = []
        self._successors = []
        for start, places in zip(self._starts[:-1], by_shard):
            own = Timeline(*(part[places] for part in timeline))
            crossings = np.flatnonzero(crosses[places])
            self._placed.append(Placed.of(own._replace(rows=own.rows - start), crossings))
            self._successors.append(timeline.rows[places[crossings] + 1])

    def _shard_of(self, rows: Int[Array, "k"]) -> Int[Array, "k"]:
        return np.searchsorted(self._starts, rows, side="right") - 1

    def _where(self, row: int) -> str:
        shard = self._shard_of(np.array([row]))[0]
        return f"{self._shards[shard]}, row {row - self._starts[shard] + 1}"

    def _fetched(self, rows: Int[Array, "k"], read: Callable[[ParquetFiles], Entries]) -> Entries:
        """What these rows say. They are in ascending order."""
        homes = self._shard_of(rows)
        parts = [
            read(self._shards[shard]).take(rows[homes == shard] - self._starts[shard])
            for shard in np.unique(homes)
        ]
        return Entries(*map(np.concatenate, zip(*parts)))

    def placed(self, read: Callable[[ParquetFiles], Entries]) -> list[Placed]:
        """Each shard's part, with the states that it needs of other shards. Rows at one time must agree."""
        earlier, later, what, hint = self._repeats
        needed = np.unique(np.concatenate([earlier, later, *self._successors]))
        if len(needed) == 0:
            return self._placed
        entries = self._fetched(needed, read)
        differs = differing(entries, np.searchsorted(needed, earlier), np.searchsorted(needed, later))
        if differs.any():
            pair = differs.argmax()
            raise InputError(
                f"{self._where(later[pair])}: it conflicts with {self._where(earlier[pair])}, which has the "
                f"same {what}. Keep one.{hint}"
            )
        self._repeats.report(str(self._shards[0].folder))
        return [
            placed._replace(next_states=entries.states[np.searchsorted(needed, successors)])
            for placed, successors in zip(self._placed, self._successors)
        ]
