"""Bytes as text, in the encodings and with the line ends that people save."""

import codecs
import re

from torchsne._errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16's, with which it begins.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")
_SNIFFED_BYTES = 4096


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return [encoding]
    head = raw[:_SNIFFED_BYTES]
    if head.count(0) > len(head) / 4:  # In UTF-16, every other byte of Latin text is zero.
        little_endian = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if little_endian else "utf-16-be"]
    return ["utf-8", "cp1252"]


def decode(raw: bytes, name: str) -> str:
    """The text with Unix line ends. Without a byte order mark it is UTF-16, UTF-8 or else Windows-1252."""
    problem = "it holds binary data"
    for encoding in _likely_encodings(raw):
        if encoding == "cp1252" and _UTF8_LETTER.search(raw):
            break  # Most of it is UTF-8, so this would garble it.
        try:
            text = raw.decode(encoding)
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            problem = f"line {line} is not valid {encoding}"
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\x00")
        if "\x00" not in text:
            del raw  # A large file need not be in memory three times.
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name} cannot be read as text: {problem}. Save it as UTF-8.")
