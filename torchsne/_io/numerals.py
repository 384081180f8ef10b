"""Numbers as people write them: decimal commas, thousands, percentages and money."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from torchsne._io.labels import label

EXACT_PLACES = 15
"""The decimal places of a number that was not rounded for writing."""

_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = re.compile(r"(?=\.?[0-9])[0-9]*(?:\.(?P<decimals>[0-9]*))?(?:[eE](?P<exponent>[+-]?[0-9]{1,4}))?")
_UNADORNED = re.compile(r"-?[0-9]+([.,][0-9]+)?")
_WITH_POINT = re.compile(r"-?[0-9]+\.(?P<decimals>[0-9]+)")
_FRACTION = re.compile(r"([0-9]{1,15}) ?/ ?([1-9][0-9]{0,14})")
# Groups of three, or India's groups of two before the last three.
_GROUPED = {
    mark: re.compile(rf"[1-9][0-9]{{0,2}}([{mark} '’][0-9]{{3}})+|[1-9][0-9]?(,[0-9]{{2}})+,[0-9]{{3}}")
    for mark in ".,"
}
_ONE_GROUP = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_PARTS = re.compile(
    r"(?P<before>[^0-9]*?)(?P<digits>(?:(?<![^\W\d])[.,])?[0-9](?:.*[0-9])?\.?)(?P<after>[^0-9]*)"
)
_NO_CENTS = re.compile(r"(?<=[0-9][.,])--?(?=[^0-9]*$)")  # 12.- and 12,--
_LOOKALIKES = str.maketrans({**dict.fromkeys("−–—‒‐‑", "-"), **dict.fromkeys("\u202f\u2009\u2007", " ")})
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # As East Asian keyboards type ASCII.
_CURRENCY_WORD = re.compile(
    "AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|GHS|HKD|HUF|IDR|ILS|INR|ISK|JPY|KES|KRW"
    "|MAD|MXN|MYR|NGN|NOK|NZD|PEN|PHP|PKR|PLN|QAR|RMB|RON|RSD|RUB|SAR|SEK|SGD|THB|TRY|TWD|TZS|UAH|USD|VND|ZAR"
    r"|([Kk]r|S?Fr|Rs|Rp|руб|лв|грн)\.?|zł|Kč|Ft|lei|RM|TL|R|元|円|원"
)


class NumeralError(ValueError):
    """A text is no number, or could be two. The message is for the user."""


def _not_a_number(text: str) -> NumeralError:
    return NumeralError(f"{text[:80]!r} is not a number. Write a plain, finite one.")


class Numeral(NamedTuple):
    value: float
    places: int = EXACT_PLACES
    """The decimal places to which it was written."""
    currency: str = ""


class Written(NamedTuple):
    """A number's text, taken apart."""

    digits: str
    """With their marks and any exponent. A dash that stands for zero has none."""
    negative: bool = False
    percent: bool = False
    currency: str = ""
    currency_first: bool = False
    bracketed: bool = False


def _is_currency(text: str) -> bool:
    if _CURRENCY_WORD.fullmatch(text):
        return True
    return unicodedata.category(text[-1]) == "Sc" and bool(re.fullmatch("[A-Z]{0,3}", text[:-1]))  # $, US$


def take_apart(text: str) -> Written | None:
    """None if what surrounds the digits is not one sign and one currency or percent sign."""
    if _UNADORNED.fullmatch(text):
        return Written(text.removeprefix("-"), negative=text.startswith("-"))
    text = label(text).translate(_LOOKALIKES).translate(_FULL_WIDTH).removeprefix("'")
    text = _NO_CENTS.sub("00", text)
    parts = _PARTS.fullmatch(text)
    if parts is None:
        currency = text.replace("-", "", 1).strip()
        is_dash = "-" in text and (not currency or _is_currency(currency))
        return Written("", currency=currency) if is_dash else None

    signs = re.sub(r"[^-+()]", "", parts["before"]) + "0" + re.sub(r"[^-+()]", "", parts["after"])
    if signs not in ("0", "+0", "-0", "0-", "(0)"):
        return None
    before = re.sub(r"[-+() ]", "", parts["before"])
    after = re.sub(r"[-+() ]", "", parts["after"])
    unit = before or after
    percent = after == "%"
    if (before and after) or (unit and not percent and not _is_currency(unit)):
        return None
    return Written(
        parts["digits"],
        negative=signs not in ("0", "+0"),
        percent=percent,
        currency="" if percent else unit,
        currency_first=bool(before),
        bracketed=signs == "(0)",
    )


def _could_be_either(digits: str) -> bool:
    """Whether the one mark in these digits could be decimal, or could separate thousands: 1,250."""
    return bool(_ONE_GROUP.fullmatch(digits))


def _mark_shown_by(digits: str) -> str | None:
    """The decimal mark, if these digits can be read only one way."""
    last = "," if digits.rfind(",") > digits.rfind(".") else "."
    if last not in digits or _could_be_either(digits):
        return None
    if digits.count(last) == 1:
        return last
    return _OTHER_MARK[last] if _GROUPED[last].fullmatch(digits) else None


class Habits(NamedTuple):
    """What a table's numbers show about how they are written."""

    examples: dict[str, str]
    """For each decimal mark, a number that surely has it."""
    groups_thousands: bool
    accounting: bool
    """Whether any is written as money."""

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Habits":
        examples: dict[str, str] = {}
        groups_thousands = False
        accounting = False
        for text in texts:
            if "." in examples and _WITH_POINT.fullmatch(text):
                continue  # It can show nothing new.
            written = take_apart(text)
            if written is None:
                continue
            accounting |= bool(written.currency) or written.bracketed
            mark = _mark_shown_by(written.digits)
            if mark is not None:
                examples.setdefault(mark, text)
                groups_thousands |= _OTHER_MARK[mark] in written.digits
        return cls(examples, groups_thousands, accounting)


class Notation(NamedTuple):
    """How to read one column's numbers."""

    mark: str | None
    """The decimal mark; None if neither the user nor any number tells it."""
    groups_thousands: bool = False
    """Whether the other mark is known to separate thousands."""
    accounting: bool = False
    """Whether a lone dash is zero."""
    semicolons: bool = False
    """Whether they part the file's cells, which suggests a decimal comma."""
    probabilities: bool = False
    """Whether the numbers are at most 1. They then have no thousands, and may be fractions."""

    def _mark_in(self, written: Written, text: str) -> str:
        """The decimal mark to read this number with."""
        if not _could_be_either(written.digits):
            return self.mark or _mark_shown_by(written.digits) or "."
        own = "," if "," in written.digits else "."
        if self.probabilities or own == self.mark:
            return own
        if self.mark is not None:
            if self.groups_thousands or written.currency:
                return self.mark
            raise NumeralError(
                f"{text!r} is ambiguous beside numbers with a decimal {self.mark!r}. Correct it, or "
                f"confirm: --decimal {self.mark}"
            )
        usual = "," if self.semicolons else "."
        if own == usual and not written.currency:
            return own
        if own == "," and usual == "." and written.currency_first:
            return "."  # $1,250
        raise NumeralError(
            f"{text!r} could have a decimal mark or a thousands separator. Say which: --decimal , or "
            "--decimal ."
        )

    def read(self, text: str) -> Numeral:
        """The number that `text` spells. Raises NumeralError if it is none, or could be two."""
        text = text.strip()
        usual = _WITH_POINT.fullmatch(text) if self.mark == "." else None
        if usual:  # Nearly all are, and a table may have millions.
            return Numeral(float(text), len(usual["decimals"]))
        fraction = _FRACTION.fullmatch(text)
        if fraction and self.probabilities:
            return Numeral(int(fraction[1]) / int(fraction[2]))
        written = take_apart(text)
        if written is None or (written.currency and self.probabilities):
            raise _not_a_number(text)
        if not written.digits:
            if not self.accounting:
                raise _not_a_number(text)
            return Numeral(0.0, currency=written.currency)

        mark = self._mark_in(written, text)
        whole, has_mark, decimals = written.digits.partition(mark)
        if _GROUPED[_OTHER_MARK[mark]].fullmatch(whole):
            whole = re.sub("[^0-9]", "", whole)
        plain = _PLAIN.fullmatch(f"{whole}.{decimals}" if has_mark else whole)
        if plain is None or _OTHER_MARK[mark] in whole + decimals:
            raise _not_a_number(text)

        value = -float(plain[0]) if written.negative else float(plain[0])
        places = len(plain["decimals"] or "") - int(plain["exponent"] or 0)
        if written.percent:
            return Numeral(value / 100, places + 2)
        return Numeral(value, places, written.currency)
