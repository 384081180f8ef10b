"""Cells as labels: their spelling, their order, and which known label a spelling means."""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

UNCALCULATED = "#UNCALCULATED!"
"""Stands in for a workbook's formula that was saved without its value."""

SPACES = " \t\n\ufeff\u200b\u202f\u3000"
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_WHOLE_AS_FLOAT = re.compile(r"(-?[0-9]+)[.,]0{1,2}")  # Three zeros could be a thousand.
_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,30})([.,][0-9]{1,30})?([eE][+-]?[0-9]{1,2})?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_ERROR_VALUE = re.compile(
    r"#[¡¿]?[^\W\da-z_]{3,}[!?]"  # #REF!, #NAME?, #WERT!, #¡VALOR!
    r"|#¡?DIV/0!|#N/[AD]( N/A)?|#N\.A\.|#NV|#N/B|#GETTING_DATA"
    r"|Err:[0-9]{3}"  # LibreOffice
    r"|#{4,}"  # A column that was too narrow when it was exported.
)


def label(value: Any) -> str:
    """A cell as a label. What a spreadsheet made a number or a date of reads as it was typed."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # 0.1, and not 0.10000000149.
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip(SPACES)


def snake(header: Any) -> str:
    """`Leader Action`, `leaderAction` and `LEADER-ACTION` all become `leader_action`."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=(Action|Reward|State)\b)", "_", label(header))
    return re.sub(r"[\W_]+", "_", spaced).strip("_").casefold()


def spreadsheet_fault(text: str) -> str | None:
    """What is wrong, if this is what a spreadsheet shows in place of a value."""
    if text == UNCALCULATED:
        return "the formula has no calculated value. Open the file in a spreadsheet program and save it."
    if _ERROR_VALUE.fullmatch(text):
        return f"{text!r} is a spreadsheet's error, not a value. Correct the cell."
    return None


def natural_key(text: str) -> tuple[list[Any], str]:
    parts: list[Any] = re.split(r"([0-9]+)", text)
    parts[1::2] = [(len(digits), digits) for digits in parts[1::2]]
    return parts, text


def in_natural_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Sorted, with s2 before s10. It makes results independent of the order of a table's rows."""
    return tuple(sorted(set(labels), key=natural_key))


def escape(text: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def without_zero_decimals(text: str) -> str:
    """`2.0` as `2`. pandas writes whole numbers so in a column that has an empty cell."""
    match = _WHOLE_AS_FLOAT.fullmatch(text)
    return match[1] if match else text


def _loosely(text: str) -> str | decimal.Decimal:
    """What the spellings of one label share: its value if it is a number, else its folded letters."""
    text = unicodedata.normalize("NFKC", text)
    if not _PLAIN_NUMBER.fullmatch(text) or _MAYBE_THOUSANDS.fullmatch(text):
        return " ".join(text.casefold().split())
    text = text.replace(",", ".")
    value = float(text)
    if abs(value) < 2**24 and float(np.float32(value)) == value:
        text = str(np.float32(value))  # It may be a float32 that was widened before it was written.
    return decimal.Decimal(text)


def lookalikes(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two labels that differ only in letter case, character width or a final full stop, if there are any."""
    first_spelling: dict[str, str] = {}
    for text in labels:
        other = first_spelling.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if other != text:
            return other, text
    return None


class Match(NamedTuple):
    place: int
    """Among the known labels; -1 if none fits, or several."""
    respelled: bool = False
    """Whether the user should hear of it."""


class Vocabulary:
    """The labels that exist. Another spelling means one of them if it fits no other.

    Args:
        escaped: The texts come from a file that `write_frame` may have written, so a leading apostrophe is
            more likely its escape than part of the label.
    """

    def __init__(self, known: Sequence[str], *, escaped: bool = False) -> None:
        self.known = known
        self._escaped = escaped
        self._exact = {text: place for place, text in enumerate(known)}
        self._loose: dict[str | decimal.Decimal, int] = {}

    def find(self, text: str) -> Match:
        spellings = (unescape(text), text) if self._escaped else (text, unescape(text))
        for spelling in spellings:
            if spelling in self._exact:
                return Match(self._exact[spelling])
        if not text:
            return Match(-1)
        if not self._loose:
            for place, known in enumerate(self.known):
                key = _loosely(known)
                self._loose[key] = -1 if key in self._loose else place
        text = unescape(text)
        place = self._loose.get(_loosely(text), -1)
        if place < 0:
            return Match(-1)
        return Match(place, without_zero_decimals(text) != without_zero_decimals(self.known[place]))
