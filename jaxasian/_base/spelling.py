"""Numbers and dates as people write them. What one cell leaves open, its file may settle."""

import calendar
import contextlib
import datetime
import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[.,]?)(e[+-]?\d+)?(%?)")
_PLAIN = re.compile(r"-?\d+(?:([.,])(?:\d\d?|\d{4,}))?|-?0([.,])\d{3}")
"""The usual numbers, whose one mark cannot separate thousands. They take a quicker way."""
CURRENCY_SIGN = re.compile(r" ?[$\u20ac\u00a3\u00a5\u20b9] ?")
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_TIME_OF_DAY = re.compile(
    r"[t\s]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(:\d\d([.,]\d+)?)?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt|[+-]\d\d:?\d\d)?$"
)
_YEAR_FIRST = re.compile(r"((?:19|2\d)\d\d)(?:([-/.])(\d{1,2})\2(\d{1,2})|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)")
_NAMED = [
    f"{order} {year}"
    for order in (
        "%d %b",
        "%d %B",
        "%b %d",
        "%B %d",
        "%A %B %d",
        "%A %d %B",
        "%a %d %b",
        "%a %b %d",
    )
    for year in ("%Y", "%y")
] + ["%Y %b %d", "%d%b%y", "%d%b%Y"]
_MONTHS = (
    re.compile(r"(?P<year>\d{4})[-/ ]+(?P<month>\d\d?)"),
    re.compile(r"(?P<month>\d\d?)[-/ ]+(?P<year>\d{4})"),
    re.compile(r"(?P<month>[A-Za-z]{3,9}\.?)[-/ ']*(?P<year>\d{4}|\d\d)"),
)
_PART = r"(?P<part>q[1-4]|[1-4]q|h[12]|[12]h|cal(endar)?|cy|sum(mer)?|win(ter)?)"
_PERIODS = (
    re.compile(_PART + r"[-/ '_]*(?P<year>[12]\d{3}|\d\d)"),
    re.compile(r"(?P<year>[12]\d{3})[-/ ]*" + _PART),
)
_PARTS = {f"q{n}": (3 * n - 2, 3) for n in range(1, 5)} | {"h1": (1, 6), "h2": (7, 6)}
_PARTS |= {"cal": (1, 12), "cy": (1, 12), "sum": (4, 6), "win": (10, 6)}
"""The first month of each part of a year, and its number of months."""
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
LONGEST_TIME = 200

Moment = datetime.date | float
"""A calendar date, or years from today."""


class Dialect(NamedTuple):
    """A file's decimal mark and order of day and month; None where they are open.

    An empty mark is the usual point, in a file that shows none: a lone comma is then still open.
    """

    decimal: str | None = "."
    day_first: bool | None = None

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str = ",", majority: float = 1.0) -> "Dialect":
        """Find what a `majority` of the unambiguous `cells` agree on, by default all of them."""
        marks: Counter[str] = Counter()
        orders: Counter[bool] = Counter()
        for cell in set(cells):
            if plain := _PLAIN.fullmatch(cell):
                if mark := plain[1] or plain[2]:
                    marks[mark] += 1
            elif date := _YEAR_LAST.fullmatch(_without_time(cell)):
                first, second = int(date[1]), int(date[3])
                if (first > 12) != (second > 12):
                    orders[first > 12] += 1
            elif (number := _NUMBER.fullmatch(_tidy(cell))) and (mark := _decimal_mark(number[2])):
                marks[mark] += 1
        if not marks and delimiter != ";":
            marks[""] = 1
        return cls(_agreed(marks, majority), _agreed(orders, majority))

    def number(self, text: str) -> float:
        """A number, which may have thousands separators, a decimal comma, a % or a $."""
        if _PLAIN.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
            return value
        match = _NUMBER.fullmatch(_tidy(text))
        if not match:
            raise ValueError(f"{text!r:.60} is not a number" if text else "the cell is empty")
        sign, digits, exponent, percent = match.groups("")
        mark = _decimal_mark(digits) or self.decimal or "."
        unsettled = self.decimal is None or (self.decimal == "" and "," in digits)
        if unsettled and _decimal_mark(digits) is None and not digits.isdigit():
            raise ValueError(
                f"{text!r} could have a decimal mark or a thousands separator: "
                "write it with no separator, or with one more decimal"
            )
        whole, _, fraction = digits.partition(mark)
        if not re.fullmatch(r"(\d*|\d{1,3}([.,]\d{3})+) \d*", f"{whole} {fraction}"):
            raise ValueError(f"{text!r:.60} is not a number: its separators are out of place")
        power = int(exponent[1:] or 0) - 2 * bool(percent)
        value = float(f"{sign}{re.sub('[.,]', '', whole)}.{fraction}e{power}")
        if not math.isfinite(value):
            raise ValueError(f"{text!r:.60} is too large a number")
        return value

    def moment(self, text: str) -> Moment:
        """A date in any unambiguous spelling, or a number of years."""
        if (date := self.date(text)) is not None:
            return date
        if "%" in text or not _NUMBER.fullmatch(_tidy(text)):
            raise ValueError(f"{text!r:.60} is not a date or a time: write 2026-03-31, or years")
        return years(self.number(text))

    def date(self, text: str) -> datetime.date | None:
        """The date that `text` spells, without any time of day, or None if it spells none."""
        text = _without_time(text)
        if match := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in match.groups() if part and part.isdigit())
        elif match := _YEAR_LAST.fullmatch(text):
            day, month, year = int(match[1]), int(match[3]), int(match[4])
            if len(match[4]) == 2:
                raise ValueError(f"{text!r} does not show which part is the year: write 2026-03-31")
            if self.day_first is None and day != month:
                raise ValueError(
                    f"{text!r} is in a file whose dates do not settle whether the day or the month "
                    "comes first: write dates like 2026-03-31"
                )
            day, month = (day, month) if self.day_first else (month, day)
        else:
            words = " ".join(re.sub(r"(?<=\d)(st|nd|rd|th)\b|[-/.,]", " ", text).split())
            for spelling in _NAMED if re.search("[a-z]{3}", words) else ():
                with contextlib.suppress(ValueError):
                    return datetime.datetime.strptime(words, spelling).date()
            return None
        try:
            return datetime.date(year, month, day)
        except ValueError:
            raise ValueError(f"{text!r} is not a date of the calendar") from None


def month_of(text: Any) -> tuple[datetime.date, datetime.date] | None:
    """The first and the last day of a contract month like `2027-03` or `Mar-27`, or else None."""
    words = text.strip().lstrip("'") if isinstance(text, str) else ""
    match = next(filter(None, (spelling.fullmatch(words) for spelling in _MONTHS)), None)
    if match is None:
        return None
    year = int(match["year"]) + 2000 * (len(match["year"]) == 2)
    month = int(match["month"]) if match["month"].isdigit() else month_number(match["month"])
    if not (year and month and month <= 12):
        return None
    return datetime.date(year, month, 1), datetime.date(
        year, month, calendar.monthrange(year, month)[1]
    )


def period_of(text: Any) -> tuple[datetime.date, datetime.date] | None:
    """The same for a month, or for a period like `Q1-27`, `2H27`, `Win-27` or `Cal-27`."""
    words = text.strip().lstrip("'").casefold() if isinstance(text, str) else ""
    match = next(filter(None, (spelling.fullmatch(words) for spelling in _PERIODS)), None)
    if match is None:
        return month_of(text)
    part = match["part"][::-1] if match["part"][0].isdigit() else match["part"][:3]
    first, count = _PARTS[part]
    start = 12 * (int(match["year"]) + 2000 * (len(match["year"]) == 2)) + first - 1
    begins, follows = (datetime.date(x // 12, x % 12 + 1, 1) for x in (start, start + count))
    return begins, follows - datetime.timedelta(1)


def month_number(name: str) -> int | None:
    """The number of a month whose English name is written in full or cut short, or else None."""
    start = name.strip().rstrip(".").lower()
    fitting = (i for i, month in enumerate(_MONTH_NAMES.split(), 1) if month.startswith(start))
    return next(fitting, None) if len(start) >= 3 else None


def may_start_with_day(cell: str) -> bool:
    """Whether a cell is a date like `03/04/2026`, which needs the order of day and month."""
    return _YEAR_LAST.fullmatch(_without_time(cell)) is not None


def looks_like_value(cell: str) -> bool:
    """Whether a cell is spelt like a number or a date, rather than like a name."""
    try:
        return bool(
            _NUMBER.fullmatch(_tidy(cell)) or Dialect(day_first=True).date(cell) or month_of(cell)
        )
    except ValueError:  # It is spelt like a date, though not a clear one.
        return True


def timestamp(text: str, dialect: Dialect) -> datetime.datetime | None:
    """The date in `text` with its time of day and zone, or None if it has no time of day."""
    clock, day = _TIME_OF_DAY.search(text.strip().lower()), dialect.date(text)
    if clock is None or day is None:
        return None
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    zone = None
    if offset := clock["zone"]:
        minutes = 0 if offset.isalpha() else 60 * int(offset[1:3]) % 1440 + int(offset[-2:]) % 60
        zone = datetime.timezone(datetime.timedelta(minutes=-minutes if "-" in offset else minutes))
    time = datetime.time(hour % 24, int(clock["minute"]) % 60, tzinfo=zone)
    return datetime.datetime.combine(day, time)


def years(value: float) -> float:
    """A time in years, unless it looks like a spreadsheet's day number or a calendar year."""
    if not abs(value) <= LONGEST_TIME:
        raise ValueError(
            f"{value:g} is not a time within {LONGEST_TIME} years of today: "
            "if it stands for a date, write it like 2026-03-31"
        )
    return value


def _agreed(votes: Counter[Any], majority: float) -> Any:
    return next((x for x, count in votes.items() if count >= majority * votes.total()), None)


def _tidy(text: str) -> str:
    text = _GROUPING.sub("", text.strip().lower().replace("\u2212", "-").lstrip("'"))
    text = re.sub(r"^\((.*)\)$", r"-\1", CURRENCY_SIGN.sub("", text))
    return re.sub(r"\s+%$", "%", text)


def _without_time(text: str) -> str:
    return _TIME_OF_DAY.sub("", text.strip().lower()[:100])


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark, if these digits alone show it."""
    marks = [character for character in digits if character in ".,"]
    if not marks or re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]
