"""How long a step is, and which of a series' moments are one step apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import counted
from torchsne._io.column import Column
from torchsne._io.dates import Moments
from torchsne._io.spellings import DAY, HOUR, MINUTE, SECOND
from torchsne._io.zones import localized, zone_shown_by

_LEEWAY = 0.25
"""By how much of a step an interval may miss it. That covers months of 28 to 31 days, days of 23 to 25 hours
and a logger that is a little late, and stays far from two steps."""
_SHORT_SHARE = 0.1
"""The step is the shortest interval that is this common. So gaps don't lengthen it, however many they are,
and a stray row doesn't shorten it."""
_MOST_IRREGULAR = 0.3
"""Of intervals drawn at random, half would pass for whole numbers of steps."""
_MONTH = 365.2425 / 12 * DAY
_UNITS = {"year": 12 * _MONTH, "month": _MONTH, "week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE}
_THURSDAY = 3
"""The weekday of day 0, with Monday as 0."""
_WEEKEND = [5, 6]
_WEEKS_FOR_A_HABIT = 3
_LEAST_OPEN_DAYS = 4


class Pace(NamedTuple):
    """Rows in the order of their series and times. The intervals lie between neighbours in that order."""

    order: Int[Array, "n"]
    advances: Int[Array, "n-1"]
    """By how many steps time moves on: 0 only between rows at the same time. Meaningless between series."""
    is_step: Bool[Array, "n-1"]
    """Whether the later row directly follows the earlier."""
    step: str = "1"
    """In words."""
    remarks: tuple[str, ...] = ()


def in_order(series: Int[Array, "n"], times: Int[Array, "n"]) -> Int[Array, "n"]:
    """By series and time. Most logs already are, which is far quicker to check than to sort."""
    moves_on = np.diff(series)
    if ((moves_on > 0) | ((moves_on == 0) & (times[1:] >= times[:-1]))).all():
        return np.arange(len(times), dtype=np.int32)
    return np.lexsort((times, series)).astype(np.int32)


def counted_pace(series: Int[Array, "n"], steps: Int[Array, "n"]) -> Pace:
    order = in_order(series, steps)
    advances = np.diff(steps[order])
    return Pace(order, advances, advances == 1)


def _usual_step(intervals: Int[Array, "k"]) -> float:
    intervals = intervals[intervals > 0]
    if len(intervals) == 0:
        return DAY
    short = np.quantile(intervals, _SHORT_SHARE, method="lower")
    alike = intervals[(intervals >= short) & (intervals <= short * (1 + _LEEWAY) / (1 - _LEEWAY / 2))]
    step = float(np.quantile(alike, 0.5, method="lower"))
    months = round(step / _MONTH)
    in_months = months > 0 and abs(step - months * _MONTH) < 3 * DAY
    in_weeks = not (alike % (7 * DAY)).any() and np.ptp(alike) == 0
    return months * _MONTH if in_months and not in_weeks else step


def _in_words(step: float) -> str:
    for unit, length in _UNITS.items():
        count = round(step / length)
        if count > 0 and abs(step / length - count) < 0.01:
            return counted(count, unit)
    return f"{step / SECOND:g} s"


def _working_days(wall: Int[Array, "n"]) -> Int[Array, "n"] | None:
    """A count of the days on which the log is kept, if each week it leaves out the same ones."""
    days = (wall - wall[0] % DAY + DAY // 2) // DAY
    seen = np.bincount((np.unique(days) + _THURSDAY) % 7, minlength=7)
    is_open = seen > 0
    if is_open.sum() < _LEAST_OPEN_DAYS or seen[is_open].min() < _WEEKS_FOR_A_HABIT:
        if is_open[_WEEKEND].any():
            return None  # Too short to tell a day off from a day that is missing.
        is_open = ~np.isin(np.arange(7), _WEEKEND)
    if is_open.all():
        return None
    weeks, weekdays = np.divmod(days + _THURSDAY, 7)
    return weeks * is_open.sum() + is_open.cumsum()[weekdays]


def _check_regular(column: Column, pace: Pace, irregular: Bool[Array, "n-1"], intervals: int) -> None:
    if irregular.sum() <= _MOST_IRREGULAR * intervals:
        return
    earlier, later = pace.order[irregular.argmax() :][:2]
    raise column.error(
        later,
        f"the times keep no regular step: {column.shown(later)} follows {column.shown(earlier)}, and "
        f"{irregular.sum():,} of {intervals:,} intervals are no multiple of {pace.step}. If each row follows "
        "the one before whenever it comes, sort the rows and leave out the step column.",
    )


def _pace(column: Column, series: Int[Array, "n"], moments: Moments, order: Array, step: float) -> Pace:
    within = np.diff(series[order]) == 0
    lengths = np.diff((moments.wall if moments.utc is None else moments.utc)[order]) / step
    moves = lengths > 0
    words = _in_words(step)
    if moments.utc is not None and step > HOUR * (1 + _LEEWAY):  # Long steps may keep to the local clock.
        local = np.diff(moments.wall[order]) / step
        np.copyto(lengths, local, where=np.abs(local - 1) < np.abs(lengths - 1))
        del local
    days = _working_days(moments.wall[order]) if abs(step / DAY - 1) < _LEEWAY else None
    if days is not None:
        over_days_off = (np.diff(days) < lengths - 0.5) & (lengths > 1)
        lengths[over_days_off] = np.diff(days)[over_days_off]
        words = "1 working day" if (over_days_off & within).any() else words

    advances = np.rint(lengths, out=np.empty(len(lengths), np.int64), casting="unsafe")
    np.maximum(advances, 1, out=advances)
    lengths -= advances
    on_time = (lengths >= -_LEEWAY) & (lengths <= _LEEWAY)
    advances[~moves] = 0
    remarks: tuple[str, ...] = ()
    if words == "1 working day":
        remarks = ("The steps are working days: the weekdays on which it has no rows are no gaps.",)
    pace = Pace(order, advances, on_time & (advances == 1), words, remarks)
    _check_regular(column, pace, ~on_time & moves & within, int((moves & within).sum()))
    return pace


def _local_pace(
    column: Column, series: Int[Array, "n"], wall: Int[Array, "n"], zone: str, step: float
) -> Pace:
    local = localized(series, wall, zone)
    if local.skipped.any():
        row = local.skipped.argmax()
        raise column.error(row, f"the clocks of {zone} skipped {column.shown(row)}. Check the time zone.")
    pace = _pace(column, series, Moments(wall, local.utc), in_order(series, local.utc), step)
    unplaced = local.unplaced[pace.order]
    if not unplaced.any():
        return pace
    remark = (
        f"{unplaced.sum():,} row(s) lie in an hour that came twice, and nothing tells in which of the two, "
        "so they are not linked to their neighbours. Give the times their offsets from UTC."
    )
    is_step = pace.is_step & ~unplaced[1:] & ~unplaced[:-1]
    return pace._replace(is_step=is_step, remarks=(*pace.remarks, remark))


def dated_pace(column: Column, series: Int[Array, "n"], moments: Moments, zone: str | None) -> Pace:
    """`zone` is that of local times. Without it, their clock changes may show it."""
    times = moments.wall if moments.utc is None else moments.utc
    order = in_order(series, times)
    intervals = np.diff(times[order])[np.diff(series[order]) == 0]
    step = _usual_step(intervals)
    feels_clock_changes = moments.utc is None and step <= HOUR * (1 + _LEEWAY)
    skips_or_repeats = ((intervals == 0) | (intervals > HOUR + step / 2)).any()
    del intervals

    if feels_clock_changes and zone is not None:
        return _local_pace(column, series, moments.wall, zone, step)
    shown = zone_shown_by(series, moments.wall, step) if feels_clock_changes and skips_or_repeats else None
    if shown is None:
        return _pace(column, series, moments, order, step)
    pace = _local_pace(column, series, moments.wall, shown, step)
    remark = (
        f"Its times skip or repeat an hour when the clocks change in {shown}, so that is read as a clock "
        "change. If it is none, pass --timezone UTC (timezone= in Python)."
    )
    return pace._replace(remarks=(remark, *pace.remarks))
