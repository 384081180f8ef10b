"""A column of dates or timestamps, as moments."""

import datetime
import re
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from torchsne._arrays import Array
from torchsne._config import DateOrder
from torchsne._io.column import Column
from torchsne._io.labels import label
from torchsne._io.notices import notify
from torchsne._io.spellings import DAY, MINUTE, SECOND, day_of, time_of

_DAY_AND_TIME = (
    r"(?is)^\s*(?P<day>.*?)(?:(?:^|[\s\x{a0},]+(?:at )?|[T_])"
    r"(?P<time>\d\d?[:h]\d\d.*?|\d\d?[\s\x{a0}\x{202f}]?[ap]\.?m.*?)|T(?P<compact>\d{2,6}(?:[Z+-].*?)?))?\s*$"
)
_NUMBER = re.compile(r"'?[-+]?[0-9]*(?:[.,' ][0-9]{3})*(?:[.,][0-9]*)?(?:[eE][-+]?[0-9]+)?|\D*")
_MONTH_DOT_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)[0-9]{2}")
_SHORT_DASHED = re.compile(r"[0-9]{2}-[0-9]{2}-[0-9]{2}")
_YEAR_LAST = re.compile(r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2}")
_CHUNK_ROWS = 2**18

_SERIALS = (20_000, 80_000)
"""A spreadsheet's day numbers from 1954 to 2119."""
_SERIAL_OF_1970 = 25_569
_SERIAL_ERROR = 5 * SECOND
"""What writing a day number with four decimals can do to it."""
_RUN_TOGETHER = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_UNIX_SECONDS = (10**8, 10**10)
"""From 1973 to 2286."""


class Moments(NamedTuple):
    """In microseconds since 1970."""

    wall: Int[Array, "n"]
    """What the local clock showed."""
    utc: Int[Array, "n"] | None = None
    """None if the column doesn't say."""


def holds_dates(column: Column) -> bool:
    """Whether the cells are dates or times, and not numbers."""
    if column.is_typed:
        return column.cells.dtype.kind in "mM"
    text = column.text(0)
    return bool(_MONTH_DOT_YEAR.fullmatch(text)) or not _NUMBER.fullmatch(text)


def microseconds(times: pd.DatetimeIndex) -> Int[Array, "n"]:
    """In UTC, if they have a zone."""
    return times.as_unit("us").asi8


def _stored(column: Column) -> Moments:
    cells = column.cells
    if cells.dtype.kind == "m":  # Durations, such as the time since a start.
        return Moments(pd.TimedeltaIndex(cells).as_unit("us").asi8)
    if isinstance(cells.dtype, pd.ArrowDtype):
        cells = pa.array(cells).to_pandas(date_as_object=False)
    times = pd.DatetimeIndex(cells)
    return Moments(microseconds(times.tz_localize(None)), None if times.tz is None else microseconds(times))


class _Texts(NamedTuple):
    """One part of every cell, as the distinct texts and each row's place among them."""

    codes: Int[Array, "n"]
    values: list[str]

    def first_row(self, among: Bool[Array, "k"]) -> int | None:
        rows = among[self.codes]
        return int(rows.argmax()) if rows.any() else None


def _encoded(chunks: list[pa.Array], codes: Int[Array, "n"] | None) -> _Texts:
    joined = pa.chunked_array(chunks).unify_dictionaries().combine_chunks()
    places = joined.indices.to_numpy()
    return _Texts(places if codes is None else places[codes], joined.dictionary.to_pylist())


def _days_and_times(column: Column) -> tuple[_Texts, _Texts]:
    """Millions of timestamps have far fewer days and times of day, so those are read once each."""
    codes = None
    if column.is_bulk_text:
        texts = pa.chunked_array(pa.array(column.cells))
    else:
        codes, cells = column.distinct()
        # A label would drop the time zone of a midnight.
        labels = [str(cell) if isinstance(cell, datetime.datetime) else label(cell) for cell in cells]
        texts = pa.chunked_array([pa.array(labels, pa.string())])
    days = []
    times = []
    for first in range(0, len(texts), _CHUNK_ROWS):
        chunk = texts[first : first + _CHUNK_ROWS].cast(pa.string()).combine_chunks()
        day, time, compact = pc.extract_regex(chunk, _DAY_AND_TIME).flatten()
        days.append(day.dictionary_encode())
        times.append(pc.binary_join_element_wise(time, compact, "").dictionary_encode())
    return _encoded(days, codes), _encoded(times, codes)


def _clock_times(column: Column, times: _Texts) -> tuple[Int[Array, "n"], Int[Array, "n"] | None]:
    """Each row's time of day, and its offset from UTC."""
    since_midnight = np.zeros(len(times.values), np.int64)
    offsets = np.zeros_like(since_midnight)
    zoned = np.zeros(len(times.values), np.bool_)
    for code, text in enumerate(times.values):
        try:
            since_midnight[code], offset = time_of(text)
        except ValueError:
            row = int((times.codes == code).argmax())
            raise column.error(row, f"{text[:80]!r} is not a time. Write 13:30, or 13:30+01:00.") from None
        zoned[code] = offset is not None
        offsets[code] = offset or 0
    if not zoned.any():
        return since_midnight[times.codes], None
    bare = times.first_row(~zoned)
    if bare is not None:
        raise column.error(bare, f"{column.shown(bare)} has no time zone, as others do. Give it one.")
    return since_midnight[times.codes], offsets[times.codes]


def _day_numbers(column: Column, days: _Texts, stated: DateOrder | None) -> dict[DateOrder, Int[Array, "k"]]:
    """The distinct days, under each order of day and month that fits them all and gives other days."""
    if not any(days.values):  # Times of day alone, as where each day is an episode.
        return {"day-first": np.zeros(1, np.int64)}
    orders: tuple[DateOrder, ...] = get_args(DateOrder) if stated is None else (stated,)
    readings: dict[DateOrder, Array] = {}
    faults = {}
    for order in orders:
        if order == "year-first" and stated is None and not any(map(_SHORT_DASHED.fullmatch, days.values)):
            continue
        numbers = np.array([day_of(text, order) for text in days.values], np.float64)
        faults[order] = days.first_row(np.isnan(numbers))
        numbers = np.nan_to_num(numbers).astype(np.int64)
        if faults[order] is None and not any(np.array_equal(numbers, other) for other in readings.values()):
            readings[order] = numbers
    if readings:
        return readings

    row = max(fault or 0 for fault in faults.values())
    problem = "is not a date or a step. Write it as 2024-01-31 or 2024-01-31 13:30."
    if any(day_of(days.values[days.codes[row]], order) is not None for order in get_args(DateOrder)[:2]):
        rule = "the rows above it" if stated is None else f"--dates {stated}"
        problem = f"has its day and month the other way round from {rule}. Write them all one way."
    raise column.error(row, f"{column.shown(row)} {problem}")


def _check_not_half_converted(column: Column) -> None:
    """A spreadsheet that expects the other order misreads days 1 to 12, and leaves the rest as text."""
    if column.cells.dtype != object:
        return
    cells = column.distinct().values
    converted = [cell for cell in cells if isinstance(cell, datetime.date)]
    if not converted or max(cell.day for cell in converted) > 12:
        return
    texts = column.where(_YEAR_LAST.match)
    if texts.any():
        raise column.error(
            texts.argmax(),
            f"{column.shown(texts.argmax())} is text, among date cells whose days are all 12 or less. The "
            "spreadsheet has probably swapped day and month in those. Use the file that it was opened from.",
        )


def readings_of(column: Column, order: DateOrder | None) -> dict[DateOrder, Moments]:
    """The column's moments. There are several readings if day and month could be either way round."""
    column.check_filled()
    if column.cells.dtype.kind in "mM":
        return {"year-first": _stored(column)}
    _check_not_half_converted(column)
    days, times = _days_and_times(column)
    readings = _day_numbers(column, days, order)
    since_midnight, offsets = _clock_times(column, times)
    moments = {}
    for fitting, numbers in readings.items():
        wall = (numbers * DAY)[days.codes]
        wall += since_midnight
        moments[fitting] = Moments(wall, None if offsets is None else wall - offsets)
    del days, times
    pa.default_memory_pool().release_unused()  # Arrow would keep it, where NumPy cannot use it.
    return moments


def _from_serials(serials: Float[Array, "n"]) -> Moments:
    wall = np.rint((serials - _SERIAL_OF_1970) * (DAY / SECOND)).astype(np.int64) * SECOND
    minutes = (wall + MINUTE // 2) // MINUTE * MINUTE
    rounded = np.abs(wall - minutes).max() <= _SERIAL_ERROR and np.ptp(minutes) > 0
    return Moments(minutes if rounded else wall)


def _run_together(numbers: Float[Array, "n"]) -> Moments | None:
    """Such as 20240131."""
    least = str(int(numbers.min()))
    if len(least) not in _RUN_TOGETHER or least[:2] not in ("19", "20") or (numbers % 1).any():
        return None
    codes, distinct = pd.factorize(numbers.astype(np.int64))
    times = pd.to_datetime(distinct.astype(str), format=_RUN_TOGETHER[len(least)], errors="coerce")
    return None if times.hasnans else Moments(microseconds(times)[codes])


def numbers_as_moments(column: Column, numbers: Float[Array, "n"]) -> Moments | None:
    """The moments that these numbers stand for, if they lie where only dates do. The user is told."""
    low = numbers.min()
    high = numbers.max()
    moments = _run_together(numbers)
    kind = "dates with their digits run together"
    if _SERIALS[0] <= low and high <= _SERIALS[1]:
        moments = _from_serials(numbers)
        kind = "a spreadsheet's day numbers"
    for per_second in (1, 10**3, 10**6, 10**9):
        if moments is None and _UNIX_SECONDS[0] <= low / per_second and high / per_second < _UNIX_SECONDS[1]:
            utc = np.rint(numbers * (SECOND / per_second)).astype(np.int64)
            moments = Moments(utc, utc)
            kind = "Unix times"
    if moments is not None:
        first = np.datetime64(int(moments.wall[0]) // SECOND, "s")
        notify(f"{column.table}: {column.header!r} is read as {kind}, so {column.shown(0)} is {first}.")
    return moments
