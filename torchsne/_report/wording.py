"""Numbers and labels as the page prints them. The template escapes them."""

import math
import re
from typing import Any

_LONGEST_LABEL = 120
_DIGITS = 4
_LONG_NUMBER = re.compile(r"\d+\.\d{7,}(?:e[-+]?\d+)?")


def is_number(value: Any) -> bool:
    """Whether a stored figure is finite. JSON holds infinity as text, and NaN as null."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def number(value: Any, signed: bool = False) -> str:
    """Four digits, with a real minus sign."""
    if not is_number(value):
        return {"inf": "∞", "-inf": "−∞"}.get(str(value), "not known")
    sign = "+" if signed and value != 0 else ""
    whole = isinstance(value, int) or 10 ** (_DIGITS - 1) <= abs(value) < 1e15
    text = f"{value:{sign},.0f}" if whole else f"{value + 0.0:{sign}.{_DIGITS}g}"
    return text.replace("-", "−")


def percent(share: float) -> str:
    """Whole percents, which never round to none or to all unless it is so."""
    if 1e-6 < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1 - 1e-6:
        return ">99%"
    return f"{abs(share):.0%}"


def model_name(name: Any) -> str:
    """A follower model's name, such as `logit:0.961`, with fitted parameters rounded."""
    return _LONG_NUMBER.sub(lambda match: f"{float(match[0]):.3g}", str(name))


def clipped(text: Any, longest: int = _LONGEST_LABEL) -> str:
    """Text of any length, cut in the middle, as labels often differ only at one end."""
    text = str(text)
    if len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-(longest // 2) :]}"
