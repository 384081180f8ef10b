"""Local times that have no offset, across the nights on which the clocks change."""

import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from torchsne._arrays import Array
from torchsne._errors import InputError
from torchsne._io.dates import microseconds
from torchsne._io.spellings import DAY, HOUR

_USUAL_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki"),
    *("America/New_York", "Australia/Sydney", "Pacific/Auckland"),
)
"""One for each widespread rule of when the clocks change. All change early on a Sunday."""
_FIRST_SUNDAY = 3 * DAY
_NIGHT = 6 * HOUR


class Localized(NamedTuple):
    utc: Int[Array, "n"]
    skipped: Bool[Array, "n"]
    """Times that the zone's clocks never showed."""
    unplaced: Bool[Array, "n"]
    """Times that they showed twice, where the log doesn't tell which of the two a row is."""


def check_zone(zone: str) -> None:
    try:
        zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"timezone is {zone!r}. Give a name such as 'Europe/London', or 'UTC'.") from None


def _is_in_order(series: Int[Array, "n"], wall: Int[Array, "n"]) -> bool:
    order = np.argsort(series, kind="stable")
    return bool(((np.diff(wall[order]) >= 0) | (np.diff(series[order]) != 0)).all())


def localized(series: Int[Array, "n"], wall: Int[Array, "n"], zone: str) -> Localized:
    """Of two rows in the hour that comes twice, the upper one is the earlier if the log is in order."""
    times = pd.DatetimeIndex(wall.view("datetime64[us]"))
    summer = times.tz_localize(zone, ambiguous=np.ones(len(wall), np.bool_), nonexistent="NaT")
    winter = times.tz_localize(zone, ambiguous=np.zeros(len(wall), np.bool_), nonexistent="NaT")
    utc = np.minimum(microseconds(summer), microseconds(winter))
    later = np.maximum(microseconds(summer), microseconds(winter))
    twice = utc != later

    rows = np.flatnonzero(twice)
    namesakes = pd.Series(rows).groupby([series[rows], wall[rows]])
    second = rows[namesakes.cumcount().to_numpy() % 2 == 1]
    utc[second] = later[second]
    unplaced = twice.copy()
    if len(rows) and _is_in_order(series[~twice], wall[~twice]):
        unplaced[rows] = namesakes.transform("size").to_numpy() != 2
    return Localized(utc, summer.isna(), unplaced)


def _regular_pairs(series: Int[Array, "n"], times: Int[Array, "n"], step: float) -> int:
    order = np.lexsort((times, series))
    is_step = np.abs(np.diff(times[order]) - step) < step / 4
    return int((is_step & (np.diff(series[order]) == 0)).sum())


def zone_shown_by(series: Int[Array, "n"], wall: Int[Array, "n"], step: float) -> str | None:
    """A zone whose clock changes explain an hour that the log skips or repeats, if the rest fits it too."""
    at_night = (wall - _FIRST_SUNDAY + HOUR) % (7 * DAY) < _NIGHT
    series = series[at_night]
    wall = wall[at_night]
    best = None
    most = _regular_pairs(series, wall, step)
    for zone in _USUAL_ZONES:
        local = localized(series, wall, zone)
        regular = 0 if local.skipped.any() else _regular_pairs(series, local.utc, step)
        if regular > most:
            best = zone
            most = regular
    return best
