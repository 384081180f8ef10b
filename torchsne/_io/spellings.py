"""One day, or one time of day, as people and spreadsheets spell it."""

import datetime
import re
import unicodedata

from torchsne._config import DateOrder

SECOND = 10**6
"""Times are counted in microseconds, which reach far beyond any calendar in use."""
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_MONTHS = (  # In English, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
_WEEKDAYS = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
    "montag",
    "dienstag",
    "mittwoch",
    "donnerstag",
    "freitag",
    "samstag",
    "sonntag",
    "lundi",
    "mardi",
    "mercredi",
    "jeudi",
    "vendredi",
    "samedi",
    "dimanche",
]
_FILLERS = ("st", "nd", "rd", "th", "of", "the", "de", "er", "m", "年", "月", "日", "년", "월", "일")
_WEEK_WORDS = ("w", "wk", "week", "kw", "cw")
_QUARTER_WORDS = ("q", "qtr", "quarter")
_CENTURY_TURNS = 69
"""Years of two digits are 1969 to 2068, as in POSIX."""

_TIME = re.compile(
    r"(?P<hour>\d{1,2})(?:[:h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)? ?(?P<zone>.*)"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?(?P<sign>[-+−])(?P<hours>\d{1,2})(?::?(?P<minutes>\d\d))?(?: ?[\[(].*)?")
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_SPAN = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")  # How pandas writes a week.
_EPOCH = datetime.date(1970, 1, 1)


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError(digits)
    return int(digits) + (1900 if int(digits) >= _CENTURY_TURNS else 2000)


def _month_named(word: str) -> int | None:
    months = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(word) >= 3 and len(months) == 1 else None


def _year_and_count(numbers: list[str]) -> tuple[int, int]:
    """From `2024 5`, `5 2024` or `5 24`."""
    first, second = numbers
    return (int(first), int(second)) if len(first) == 4 else (_year(second), int(first))


def _with_month_name(numbers: list[str], month: int) -> datetime.date:
    if len(numbers) == 1:
        return datetime.date(_year(numbers[0]), month, 1)
    year, day = _year_and_count(numbers)
    return datetime.date(year, month, day)


def _in_digits(numbers: list[str], order: DateOrder) -> datetime.date:
    if len(numbers) == 1 and len(numbers[0]) == 8:
        return datetime.date.fromisoformat(numbers[0])
    if len(numbers) == 2 and 4 in map(len, numbers):
        return datetime.date(*_year_and_count(numbers), 1)
    first, second, third = numbers
    if len(first) == 4 or (order == "year-first" and len(third) <= 2):
        return datetime.date(_year(first), int(second), int(third))
    if order == "year-first":
        raise ValueError(third)
    day, month = (first, second) if order == "day-first" else (second, first)
    return datetime.date(_year(third), int(month), int(day))


def _date(text: str, order: DateOrder) -> datetime.date:
    letters = unicodedata.normalize("NFKD", text.casefold())
    plain = unicodedata.normalize("NFC", "".join(part for part in letters if not unicodedata.combining(part)))
    numbers = re.findall(r"[0-9]+", plain)
    words = [word for word in re.findall(r"[^\W\d_]+", plain) if word not in _FILLERS]
    if len(words) > 1 or len(numbers) == 3:
        weekdays = [word for word in words[:1] if any(name.startswith(word) for name in _WEEKDAYS)]
        words = [word for word in words if word not in weekdays or word in _WEEK_WORDS]
    if not words:
        return _in_digits(numbers, order)
    (word,) = words
    if word in _WEEK_WORDS:
        weekday = int(numbers[2]) if len(numbers) == 3 else 1
        return datetime.date.fromisocalendar(*_year_and_count(numbers[:2]), weekday)
    if word in _QUARTER_WORDS:
        year, quarter = _year_and_count(numbers)
        return datetime.date(year, 3 * quarter - 2, 1)
    month = _month_named(word)
    if month is None or (len(numbers) == 1 and plain.startswith(numbers[0]) and len(numbers[0]) < 4):
        raise ValueError(text)  # 05-Jan has no year.
    return _with_month_name(numbers, month)


def day_of(text: str, order: DateOrder) -> int | None:
    """The days since 1970, or None if it is no date. A week, month or quarter gives its first day."""
    try:
        if _SPAN.fullmatch(text):
            text = text[:10]
        is_iso = len(text) == 10 and text[4] == "-"
        date = datetime.date.fromisoformat(text) if is_iso and text[5] != "w" else _date(text, order)
    except (ValueError, OverflowError):
        return None
    return (date - _EPOCH).days


def _offset(zone: str) -> int:
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * HOUR
    match = _OFFSET.fullmatch(zone)
    if match is None:
        raise ValueError(zone)
    size = int(match["hours"]) * HOUR + int(match["minutes"] or 0) * MINUTE
    return size if match["sign"] == "+" else -size


def time_of(text: str) -> tuple[int, int | None]:
    """The time since midnight, and its offset from UTC if it has one. Raises ValueError if it is no time."""
    match = _TIME.fullmatch(" ".join(text.casefold().split()) or "0")
    if match is None:
        raise ValueError(text)
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    time = hour * HOUR + minute * MINUTE + round(second * SECOND)
    if minute > 59 or second >= 61 or time > DAY:  # Meters write the day's end as 24:00.
        raise ValueError(text)
    return time, _offset(match["zone"]) if match["zone"] else None
