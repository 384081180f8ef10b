"""What a shard holds, as far as that can be told without reading it all."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

from torchsne._io.dates import holds_dates
from torchsne._io.endings import is_end_flag
from torchsne._io.formats.packed import Content
from torchsne._io.formats.parquet import ParquetFiles, header_of, opened, partition_of
from torchsne._io.quantities import step_numbers
from torchsne._io.request import Renaming, Request, is_player_column, whole_of
from torchsne._io.table import Table


class Outline(NamedTuple):
    path: Path
    rows: int
    steps: range | None
    """From its least step to its greatest. None unless it has episodes whose steps are numbers."""
    has_next_state: bool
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


def _step_range(files: ParquetFiles, footer: pq.FileMetaData, column: str, columns: Renaming) -> range | None:
    steps = np.array(_footer_steps(footer, column))
    if len(steps) == 0:
        table = Table(files, Request("shard", ["step"], columns=columns))
        if holds_dates(table["step"]):
            return None
        steps = step_numbers(table)
    return range(int(steps.min()), int(steps.max()) + 1)


def outline_of(folder: Path, path: Path, columns: Renaming) -> Outline | None:
    """None if the file has no rows."""
    partition = partition_of(folder, path)
    with opened(Content(str(path), path)) as file:
        header = header_of(file, partition)
        footer = file.metadata
    request = Request("log", [], optional=("episode", "step").__contains__, columns=columns)
    places = request.places(str(path), header)
    if footer.num_rows == 0:
        return None
    steps = None
    if "episode" in places and "step" in places:
        steps = _step_range(ParquetFiles(folder, [path]), footer, header[places["step"]], columns)

    # A partition by state, say, scatters every episode. Only next_state lets the pieces be read apart.
    scattering = [
        key for key, name in zip(partition, request.names(partition)) if _varies_within_episodes(name)
    ]
    shard: tuple[str, ...] = (str(path),)
    has_next_state = "next_state" in map(whole_of, request.names(header))
    if scattering and not has_next_state:
        shard = tuple(f"{key}={value}" for key, value in partition.items() if key not in scattering)
    return Outline(path, footer.num_rows, steps, has_next_state, shard)
