"""Where the marks of the page's charts go, in percent of the chart. The template draws them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torchsne._arrays import Array
from torchsne._report.wording import is_number, number

_MARGIN = 0.08
"""The share of the values' range that is left free at each end of an axis."""
_MOST_TICKS = 5  # What a phone has room for.
_CURVE_POINTS = 200


class Axis(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(cls, values: Sequence[float]) -> "Axis":
        low = min(values)
        high = max(values)
        room = _MARGIN * (high - low)
        if room <= 1e-9 * abs(high):
            room = _MARGIN * abs(high) or 1.0
        return cls(low - room, high + room)

    def place(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(100 * min(max(share, 0.0), 1.0), 2)

    def ticks(self) -> list[tuple[float, str]]:
        """The places and labels of round values: multiples of 1, 2 or 5 times a power of ten."""
        least = (self.high - self.low) / _MOST_TICKS
        power = 10.0 ** np.floor(np.log10(least))
        gap = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        multiples = range(int(np.ceil(self.low / gap)), int(np.floor(self.high / gap)) + 1)
        return [(self.place(k * gap), f"{k * gap:,.10g}".replace("-", "−")) for k in multiples]


class Quantity(NamedTuple):
    """A figure to draw. `interval` has its `estimate`, and may have `low` and `high`."""

    title: str
    interval: Mapping[str, Any]
    note: str = ""


class Whisker(NamedTuple):
    title: str
    note: str
    estimate: str
    ends: str
    """Empty for a figure with no interval."""
    at: float
    start: float
    end: float
    tone: str


class Whiskers(NamedTuple):
    rows: list[Whisker]
    ticks: list[tuple[float, str]]
    zero: float | None


def _tone(low: float, high: float) -> str:
    if low > 0:
        return "good"
    return "bad" if high < 0 else "open"


def whiskers(quantities: Sequence[Quantity], gains: bool = False) -> Whiskers | None:
    """The known ones of these figures, on one axis. Gains are signed, and are drawn against zero."""
    known = [each for each in quantities if is_number(each.interval.get("estimate"))]
    if not known:
        return None
    values = [value for each in known for value in each.interval.values() if is_number(value)]
    axis = Axis.around([*values, 0.0] if gains else values)
    rows = []
    for title, interval, note in known:
        estimate = interval["estimate"]
        has_ends = interval.get("low") is not None and interval.get("high") is not None
        low = float(interval["low"]) if has_ends else estimate
        high = float(interval["high"]) if has_ends else estimate
        rows.append(
            Whisker(
                title,
                note,
                estimate=number(estimate, gains),
                ends=f"{number(low, gains)} to {number(high, gains)}" if has_ends else "",
                at=axis.place(estimate),
                start=axis.place(low),
                end=axis.place(high),
                tone=_tone(low, high) if gains else "plain",
            )
        )
    return Whiskers(rows, axis.ticks(), axis.place(0.0) if gains else None)


class Curve(NamedTuple):
    title: str
    note: str
    points: str
    across: list[tuple[float, str]]
    up: list[tuple[float, str]]


def curve(title: str, note: str, values: Float[Array, "episodes"]) -> Curve | None:
    """A line over the episodes, which count from 1. One episode makes no line."""
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    episodes = np.unique(np.linspace(1, len(values), _CURVE_POINTS).astype(int))
    shown = values[episodes - 1]
    across = Axis(0, max(len(values), _MOST_TICKS))
    up = Axis.around(shown.tolist())
    points = " ".join(f"{across.place(x)},{100 - up.place(y):.2f}" for x, y in zip(episodes, shown))
    return Curve(title, note, points, across.ticks(), up.ticks())
