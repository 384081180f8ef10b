"""When each row of a table happens. No other module reads the `episode` and `step` columns."""

from typing import NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._config import DateOrder
from torchsne._errors import InputError
from torchsne._io.clock import Pace, counted_pace, dated_pace
from torchsne._io.column import Column
from torchsne._io.dates import Moments, holds_dates, numbers_as_moments, readings_of
from torchsne._io.notices import notify
from torchsne._io.quantities import step_numbers, steps_in, whole_steps
from torchsne._io.table import Table
from torchsne._io.zones import check_zone

_SHOWN_GAPS = 3


def _from_zero(column: Column, steps: Int[Array, "n"], horizon: int | None, first: int | None) -> Array:
    if first is None:
        first = int(steps.min())
        if first > 1:
            raise column.error(steps.argmin(), f"the first step is {first}. Count the steps from 0 or 1.")
    steps = steps - first
    if horizon is not None and steps.max() >= horizon:
        raise column.error(
            steps.argmax(), f"it is past the game's horizon of {horizon} steps. Make them agree."
        )
    return steps


def counted_steps(table: Table, horizon: int | None = None) -> Int[Array, "n"]:
    """Each row's step, from 0. The table counts from 0 or 1."""
    return _from_zero(table["step"], steps_in(table), horizon, None)


class Timing(NamedTuple):
    """How a log's times are to be read."""

    dates: DateOrder | None = None
    timezone: str | None = None
    unending: bool = False
    """An unending game's episodes may start at any step, and have gaps."""
    horizon: int | None = None
    """What numbered steps may not pass."""
    first_step: int | None = None
    """Given for a shard, whose own least step need not be the log's."""

    @classmethod
    def checked(cls, dates: DateOrder | None, timezone: str | None) -> "Timing":
        if dates not in (None, *get_args(DateOrder)):
            raise InputError(f"dates is {dates!r}. Use 'day-first', 'month-first' or 'year-first'.")
        if timezone is not None:
            check_zone(timezone)
        return cls(dates, timezone)


class Timeline(NamedTuple):
    """A log's rows in the order of their episodes and steps, each once."""

    rows: Int[Array, "n"]
    """Their places in the table."""
    episodes: Int[Array, "n"]
    """Numbered from 0."""
    steps: Int[Array, "n"]
    is_joined: Bool[Array, "n"]
    """Whether the log has the same episode's next step. It is then the next row."""
    is_last: Bool[Array, "n"]
    """Whether a row is its episode's last."""


class Repeats(NamedTuple):
    """Pairs of rows at one time of one episode. The timeline leaves out the later."""

    earlier: Int[Array, "k"]
    later: Int[Array, "k"]
    what: str
    hint: str

    def report(self, table: str) -> None:
        if len(self.later):
            notify(f"{table}: {len(self.later):,} row(s) repeat an earlier one exactly, and count once.")


def _same_timeline(first: Pace, second: Pace, series: Int[Array, "n"]) -> bool:
    within = np.diff(series[first.order]) == 0
    return (
        np.array_equal(first.order, second.order)
        and np.array_equal(first.advances[within], second.advances[within])
        and np.array_equal(first.is_step[within], second.is_step[within])
    )


def _agreed_pace(column: Column, series: Array, readings: dict[DateOrder, Moments], zone: str | None) -> Pace:
    """The pace, which must not depend on which way round day and month are read."""
    if len(readings) == 1:
        return dated_pace(column, series, next(iter(readings.values())), zone)
    try:
        first, *others = (dated_pace(column, series, moments, zone) for moments in readings.values())
        if all(_same_timeline(first, other, series) for other in others):
            return first
    except InputError:
        pass  # It may be the fault of the wrong reading.
    one, other = list(readings.values())[:2]
    row = (one.wall != other.wall).argmax()
    raise column.error(
        row,
        f"the day and month of {column.shown(row)} could be either way round, which changes which rows "
        f"follow each other. Say which: {' or '.join(f'--dates {order}' for order in readings)} (dates= in "
        "Python).",
    )


def _pace_of(table: Table, series: Int[Array, "n"], timing: Timing) -> tuple[Pace, Int[Array, "n"] | None]:
    """The pace, and each row's step if all episodes count from one first step."""
    if "step" not in table:
        order = np.argsort(series, kind="stable")
        return Pace(order, np.ones(len(order) - 1, np.int32), np.ones(len(order) - 1, np.bool_)), None
    column = table["step"]
    if holds_dates(column):
        return _agreed_pace(column, series, readings_of(column, timing.dates), timing.timezone), None
    numbers = step_numbers(table)
    moments = numbers_as_moments(column, numbers) if timing.first_step is None else None
    if moments is not None:
        return dated_pace(column, series, moments, timing.timezone), None
    steps = whole_steps(column, numbers)
    if "episode" not in table or (timing.unending and timing.first_step is None):
        return counted_pace(series, steps), None
    steps = _from_zero(column, steps, timing.horizon, timing.first_step)
    return counted_pace(series, steps), steps


def _repeats(table: Table, order: Int[Array, "n"], repeated: Int[Array, "k"]) -> Repeats:
    later = order[repeated + 1]
    if "episode" not in table:
        hint = " If they belong to different series, name the column that tells: --columns episode=NAME."
        return Repeats(order[repeated], later, "time", hint)
    ids = table["episode"]
    rounded = later[ids.lost_digits()[later]] if len(later) else later
    if len(rounded):  # Two episodes whose long ids became one would pass for a repeat, or for a conflict.
        raise ids.error(
            rounded[0],
            f"the id {ids.shown(rounded[0])} has lost its last digits, so episodes cannot be told apart. "
            "Store the ids as text or as integers.",
        )
    return Repeats(order[repeated], later, "episode and step", "")


def _steps_from_first(advances: Int[Array, "n-1"], opens: Bool[Array, "n"], episodes: Array) -> Array:
    steps = np.zeros(len(opens), np.int64)
    np.cumsum(np.where(opens[1:], 0, advances), out=steps[1:])
    steps -= steps[opens][episodes]
    return steps.astype(np.int32) if steps.max() <= np.iinfo(np.int32).max else steps


def _report_assumptions(table: Table, pace: Pace, episodes: int) -> None:
    if "episode" not in table:
        reading = "one series" if episodes == 1 else f"{episodes:,} episodes, which its flags end"
        notify(
            f"{table.name} has no episode column, so it is read as {reading}. If it holds several series, "
            "name the column that tells them apart: --columns episode=NAME."
        )
    if "step" not in table:
        notify(
            f"{table.name} has no step column, so the order of its rows is taken as the order in time, with "
            "no gaps. If a column gives the time, name it: --columns step=NAME."
        )
    for remark in pace.remarks:
        notify(f"{table.name}: {remark}")


def _report_gaps(table: Table, timeline: Timeline, step: str) -> None:
    gaps = np.flatnonzero(~timeline.is_joined & ~timeline.is_last)
    if len(gaps) == 0:
        return
    column = table["step"]
    places = [
        f"{column.shown(timeline.rows[gap])} (row {table.number_of(timeline.rows[gap])}) to "
        f"{column.shown(timeline.rows[gap + 1])}"
        for gap in gaps[:_SHOWN_GAPS]
    ]
    more = ", ..." if len(gaps) > _SHOWN_GAPS else ""
    notify(
        f"{table.name} has {len(gaps):,} gap(s) in its steps of {step}: from {', from '.join(places)}{more}. "
        "The series is cut there, and no transition is counted across a gap."
    )


def _refuse_gaps(table: Table, timeline: Timeline, hint: str) -> None:
    """Every row must open its episode at step 0, or follow the step before it."""
    opens = np.roll(timeline.is_last, 1) & (timeline.steps == 0)
    after_gap = ~opens & ~np.roll(timeline.is_joined, 1)
    if after_gap.any():
        row = timeline.rows[after_gap.argmax()]
        raise table["step"].error(
            row,
            f"episode {table['episode'].shown(row)} has a gap: the step before {table['step'].shown(row)} "
            f"is missing. Add it.{hint}",
        )


class Ordering:
    """Puts a log's rows in order. Check its `repeats` before its gaps, since a wrong time causes both.

    Args:
        stops: The rows whose flags end an episode. Without an episode column, the next row starts another.
    """

    def __init__(self, table: Table, timing: Timing, stops: Bool[Array, "n"]) -> None:
        self._table = table
        self._timing = timing
        series = table["episode"].groups() if "episode" in table else np.zeros(len(table), np.int32)
        pace, counted = _pace_of(table, series, timing)
        moves_on = np.diff(series[pace.order]) != 0
        kept = moves_on | (pace.advances != 0)
        self.repeats = _repeats(table, pace.order, np.flatnonzero(~kept))

        rows = pace.order[np.append(True, kept)]
        is_last = np.append(moves_on[kept], True)
        if "episode" not in table:
            is_last |= stops[rows]
        opens = np.roll(is_last, 1)
        episodes = opens.cumsum(dtype=np.int32) - 1
        steps = _steps_from_first(pace.advances[kept], opens, episodes) if counted is None else counted[rows]
        self.timeline = Timeline(
            rows, episodes, steps, np.append(pace.is_step[kept], False) & ~is_last, is_last
        )
        self._is_counted = counted is not None
        self._step = pace.step
        _report_assumptions(table, pace, int(episodes[-1]) + 1)

    def check_gaps(self) -> None:
        """A gap cuts the series, but is an error in numbered episodes of a game with a last step."""
        is_shard = self._timing.first_step is not None
        if is_shard and "next_state" in self._table:
            return  # Its episodes may be pieces.
        if self._is_counted and not self._timing.unending:
            hint = " Keep each episode in one shard, or add a next_state column." if is_shard else ""
            _refuse_gaps(self._table, self.timeline, hint)
        else:
            _report_gaps(self._table, self.timeline, self._step)
