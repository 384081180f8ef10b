"""Heat maps as PNG files. Every run draws one, and Pillow does so in less time than matplotlib's import."""

import functools
import importlib.util
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageDraw, ImageFont

from torchsne._arrays import Array

Colour = tuple[int, int, int]
BLUES: tuple[Colour, ...] = (247, 251, 255), (107, 174, 214), (8, 48, 107)
REDS: tuple[Colour, ...] = (255, 245, 240), (251, 106, 74), (103, 0, 13)
_NO_VALUE = 200, 200, 200
_INK = 28, 36, 48

# Sizes in pixels.
_TEXT = 13
_HEADING = 17
_LINE = 22
_GAP = 20
_TICK = 4
_PANEL = 300
_WIDE_PANEL = 720
_KEY = 200

_PANELS_ACROSS = 4
_MOST_ROW_LABELS = 30
_LONGEST_LABEL = 40  # Characters.


class Scale(NamedTuple):
    """From values to colours."""

    title: str
    colours: tuple[Colour, ...]
    top: float = 1.0
    counts: bool = False
    """It is then logarithmic, and starts at 1."""

    def shares(self, values: Array) -> Array:
        if self.counts:
            return np.log(np.maximum(values, 1)) / math.log(self.top)
        return values / self.top

    def ends(self) -> tuple[str, str]:
        return ("1", f"{self.top:,.0f}") if self.counts else ("0", f"{self.top:.2g}")


class Panel(NamedTuple):
    title: str
    values: Float[Array, "rows columns"]
    """NaN is drawn grey."""
    scale: Scale
    peaks: bool = False
    """Where a pixel stands for several values, show the greatest and not the mean."""


class HeatMaps(NamedTuple):
    """Panels that share their rows and columns."""

    title: str
    panels: Sequence[Panel]
    rows: Sequence[str]
    columns: Sequence[str]
    across: str
    """What the columns are."""


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """matplotlib's DejaVu Sans, which has far more scripts than Pillow's own font."""
    spec = importlib.util.find_spec("matplotlib")
    if spec is not None and spec.origin is not None:
        path = Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
        if path.is_file():
            return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(size)


def one_line(label: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's label, shortened, with nothing in it that cannot be printed."""
    if len(label) > longest:
        label = f"{label[: longest - 1]}…"
    return "".join(letter if letter.isprintable() else " " for letter in label)


def _width(text: str, size: int = _TEXT) -> int:
    return math.ceil(_font(size).getlength(text))


def _fitted(label: str, room: float) -> str:
    longest = _LONGEST_LABEL
    while longest > 2 and _width(one_line(label, longest)) > room:
        longest -= 1
    return one_line(label, longest)


def _shrunk(values: Array, pixels: int, peaks: bool) -> Array:
    """At most one row for each pixel."""
    if len(values) <= pixels:
        return values
    starts = np.arange(pixels) * len(values) // pixels
    if peaks:
        return np.fmax.reduceat(values, starts)
    known = np.add.reduceat(~np.isnan(values), starts, dtype=float)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(known > 0, known, np.nan)


def _coloured(shares: Float[Array, "h w"], colours: tuple[Colour, ...]) -> UInt8[Array, "h w 3"]:
    stops = np.linspace(0, 1, len(colours))
    pixels = np.stack([np.interp(shares, stops, channel) for channel in zip(*colours)], -1)
    pixels[np.isnan(shares)] = _NO_VALUE
    return pixels.round().astype(np.uint8)


class _Sheet:
    """The picture: a heading, the panels in rows, and a key for each scale."""

    def __init__(self, maps: HeatMaps) -> None:
        self.maps = maps
        self.scales = list(dict.fromkeys(panel.scale for panel in maps.panels))
        self.across = min(len(maps.panels), _PANELS_ACROSS)
        self.labelled = range(0, len(maps.rows), math.ceil(len(maps.rows) / _MOST_ROW_LABELS))
        self.left = 2 * _GAP + max(_width(one_line(maps.rows[row])) for row in self.labelled)
        self.panel_width = _WIDE_PANEL if len(maps.panels) == 1 else _PANEL
        self.panel_height = _LINE * max(min(len(maps.rows), _MOST_ROW_LABELS), 2)
        self.band = self.panel_height + 3 * _LINE + _GAP  # With the panel's title and its axis.
        self.keys_top = 2 * _LINE + math.ceil(len(maps.panels) / self.across) * self.band
        width = self.left + self.across * (self.panel_width + _GAP)
        width = max(width, _width(maps.title, _HEADING) + 2 * _GAP)
        self.image = Image.new("RGB", (width, self.keys_top + 3 * _LINE), "white")
        self.pen = ImageDraw.Draw(self.image)

    def write(self, x: float, y: float, text: str, anchor: str, size: int = _TEXT) -> None:
        """`anchor` is Pillow's: `lm`, `mm` or `rm` put the text's left, middle or right at x."""
        self.pen.text((round(x), round(y)), text, _INK, _font(size), anchor)

    def fill(self, x: int, y: int, width: int, height: int, pixels: UInt8[Array, "h w 3"]) -> None:
        self.image.paste(Image.fromarray(pixels).resize((width, height), Image.Resampling.NEAREST), (x, y))
        self.pen.rectangle((x - 1, y - 1, x + width, y + height), outline=_INK)

    def label_rows(self, top: int) -> None:
        for row in self.labelled:
            y = top + (row + 0.5) * self.panel_height / len(self.maps.rows)
            self.pen.line((self.left - _TICK, y, self.left, y), _INK)
            self.write(self.left - _GAP / 2, y, one_line(self.maps.rows[row]), "rm")

    def label_columns(self, left: int, bottom: int) -> None:
        """As many labels as fit, each with a tick at its column."""
        columns = self.maps.columns
        pitch = self.panel_width / len(columns)
        longest = one_line(max(columns, key=len))
        room = min(_width(longest), _PANEL / 4) + _TEXT
        stride = math.ceil(room / pitch)
        for column in range(0, len(columns), stride):
            x = left + (column + 0.5) * pitch
            self.pen.line((x, bottom, x, bottom + _TICK), _INK)
            self.write(x, bottom + 0.6 * _LINE, _fitted(columns[column], stride * pitch - _TEXT / 2), "mm")
        self.write(left + self.panel_width / 2, bottom + 1.5 * _LINE, self.maps.across, "mm")

    def draw_panel(self, place: int, panel: Panel) -> None:
        row, column = divmod(place, self.across)
        left = self.left + column * (self.panel_width + _GAP)
        top = 3 * _LINE + row * self.band
        values = _shrunk(panel.values, self.panel_height, panel.peaks)
        values = _shrunk(values.T, self.panel_width, panel.peaks).T
        pixels = _coloured(panel.scale.shares(values), panel.scale.colours)
        self.fill(left, top, self.panel_width, self.panel_height, pixels)
        self.write(left + self.panel_width / 2, top - _LINE / 2, _fitted(panel.title, self.panel_width), "mm")
        self.label_columns(left, top + self.panel_height)
        if column == 0:
            self.label_rows(top)

    def draw_key(self, place: int, scale: Scale) -> None:
        left = self.left + place * (self.panel_width + _GAP) + (self.panel_width - _KEY) // 2
        self.fill(left, self.keys_top, _KEY, _TEXT, _coloured(np.linspace(0, 1, _KEY)[None], scale.colours))
        low, high = scale.ends()
        self.write(left - _TEXT / 2, self.keys_top + _TEXT / 2, low, "rm")
        self.write(left + _KEY + _TEXT / 2, self.keys_top + _TEXT / 2, high, "lm")
        self.write(left + _KEY / 2, self.keys_top + 1.3 * _LINE, scale.title, "mm")


def as_png(maps: HeatMaps) -> bytes:
    sheet = _Sheet(maps)
    sheet.write(_GAP, _LINE, maps.title, "lm", _HEADING)
    for place, panel in enumerate(maps.panels):
        sheet.draw_panel(place, panel)
    for place, scale in enumerate(sheet.scales):
        sheet.draw_key(place, scale)
    buffer = io.BytesIO()
    sheet.image.save(buffer, format="png")
    return buffer.getvalue()
