"""Text as people save it: encodings, numbers and labels."""

import codecs
import datetime
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchsne._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")


def decode(path: Path) -> str:
    """The file's text with Unix line ends. Without a mark it is UTF-16, UTF-8 or else Windows-1252."""
    raw = path.read_bytes()
    head = raw[:4096]
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and 4 * head.count(0) > len(head):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    problem = "it holds binary data"
    for encoding in encodings or ["utf-8", "cp1252"]:
        if encoding == "cp1252" and _UTF8_LETTER.search(raw):  # Most of it is UTF-8, so this would garble it.
            break
        try:
            text = raw.decode(encoding)
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            problem = f"line {line} is not valid {encoding}"
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\x00")
        if "\x00" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} cannot be read as text: {problem}. Save it as UTF-8.")


def label(value: Any) -> str:
    """A cell as a label. What a spreadsheet made a number or a date of reads as it was typed."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return (
        unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip(" \t\n\ufeff\u200b\u202f\u3000")
    )


def in_natural_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Sorted, with s2 before s10. It makes results independent of the order of a table's rows."""

    def key(text: str) -> tuple[list[Any], str]:
        return [
            (len(part), part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", text))
        ], text

    return tuple(sorted(set(labels), key=key))


def escape(text: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would take for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def snake(header: Any) -> str:
    """`Leader Action`, `leaderAction` and `LEADER-ACTION` all become `leader_action`."""
    spaced = re.sub(r"(?<=[a-z0-9])(?=(Action|Reward|State)\b)", "_", label(header))
    return re.sub(r"[\W_]+", "_", spaced).strip("_").casefold()
