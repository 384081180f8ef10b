"""When each row of a table happens. No other module reads the `episode` and `step` columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._io.notices import notify
from torchsne._io.quantities import steps_in
from torchsne._io.table import Table


def counted_steps(table: Table, horizon: int | None = None, first_step: int | None = None) -> Int[Array, "n"]:
    """Each row's step, from 0. The table counts from `first_step`, or else from its least, 0 or 1."""
    steps = steps_in(table)
    if first_step is None:
        first_step = int(steps.min())
        if first_step > 1:
            raise table["step"].error(
                steps.argmin(), f"the first step is {first_step}. Count the steps from 0 or 1."
            )
    steps -= first_step
    if horizon is not None and steps.max() >= horizon:
        raise table["step"].error(
            steps.argmax(), f"it is past the game's horizon of {horizon} steps. Make them agree."
        )
    return steps


class Timeline(NamedTuple):
    """A log's rows in the order of their episodes and steps, each once."""

    rows: Int[Array, "n"]
    """Their places in the table."""
    episodes: Int[Array, "n"]
    """Numbered from 0."""
    steps: Int[Array, "n"]

    @property
    def is_last(self) -> Bool[Array, "n"]:
        """Whether a row is its episode's last."""
        return np.append(self.episodes[1:] != self.episodes[:-1], True)

    @property
    def is_joined(self) -> Bool[Array, "n"]:
        """Whether the next row is the same episode's next step."""
        return ~self.is_last & np.append(self.steps[1:] == self.steps[:-1] + 1, False)


def _check_ids(table: Table, times: Int[Array, "n"]) -> None:
    """Two episodes whose long ids were rounded to one would pass for a repeat, or for a conflict."""
    ids = table["episode"]
    rounded = np.flatnonzero(ids.lost_digits())
    rounded = rounded[np.argsort(times[rounded], kind="stable")]
    repeated = rounded[1:][np.diff(times[rounded]) == 0]
    if len(repeated):
        raise ids.error(
            repeated[0],
            f"the id {ids.shown(repeated[0])} has lost its last digits, so episodes cannot be told apart. "
            "Store the ids as text or as integers.",
        )


def timeline_of(
    table: Table, contents: Sequence[Array], *, horizon: int | None, first_step: int | None
) -> Timeline:
    """Put a log's rows in order. Rows at the same time must agree in the `contents`, and count once."""
    episodes = table["episode"].groups()
    steps = counted_steps(table, horizon, first_step)
    times = episodes.astype(np.int64) * (int(steps.max()) + 1) + steps
    _check_ids(table, times)
    rows = table.distinct_rows(times, contents, "episode and step")
    if len(rows) < len(table):
        notify(
            f"{table.name}: {len(table) - len(rows):,} row(s) repeat an earlier one exactly, and count once."
        )
    return Timeline(rows, episodes[rows], steps[rows])


def check_no_gaps(table: Table, timeline: Timeline, hint: str = "") -> None:
    """Every row must open its episode at step 0, or follow the step before it."""
    opens = np.roll(timeline.is_last, 1) & (timeline.steps == 0)
    follows = np.roll(timeline.is_joined, 1)
    after_gap = ~opens & ~follows
    if after_gap.any():
        row = timeline.rows[after_gap.argmax()]
        raise table["step"].error(
            row,
            f"episode {table['episode'].shown(row)} has a gap: the step before {table['step'].shown(row)} "
            f"is missing. Add it.{hint}",
        )
