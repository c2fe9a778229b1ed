"""The units that the headings and cells of a book give, and volumes over a term."""

import datetime
import functools
import re
from typing import NamedTuple

from jaxasian._contracts.periods import PERIODS
from jaxasian._files.calendar import Span

_WORDS = {
    "share": {"%": "% pct percent"},
    "money": {"USD": "$ usd", "EUR": "\u20ac eur", "GBP": "\u00a3 gbp", "JPY": "\u00a5 jpy"},
    "measure": {
        "bbl": "bbl barrel",
        "gal": "gal gallon",
        "tonne": "mt t tonne ton",
        "bushel": "bu bushel",
        **{x: x for x in ("mmbtu", "therm", "mwh", "oz", "lb", "share")},
    },
    "per": {
        "day": "d day daily",
        "month": "mo mth month monthly",
        "quarter": "qtr quarter quarterly",
        "year": "yr year yearly annual annum",
    },
}
_MEANINGS = {
    word + plural: (field, value)
    for field, values in _WORDS.items()
    for value, words in values.items()
    for word in words.split()
    for plural in ("", "s")
}
_DAYS_IN_A_MONTH = 365.25 / 12
_SEVERAL_MONTHS = 45
"""A term of more days than this is more than one month's average, wherever it starts."""


class Unit(NamedTuple):
    """A percent sign, a currency, a measure such as barrels, and a period, each of them or None."""

    share: str | None = None
    money: str | None = None
    measure: str | None = None
    per: str | None = None


@functools.lru_cache(maxsize=1024)
def split_unit(text: str) -> tuple[str, Unit]:
    """Take the unit out of a text like `Volume (bbl/d)`, and leave the letters of the rest."""
    text = re.sub(
        r"\bbpd\b|\bb/d\b", "bbl/d", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    )
    rest: list[str] = []
    parts: dict[str, str] = {}
    for word in re.findall(r"[%$\u20ac\u00a3\u00a5]|[^\W_]+", text.replace("mm btu", "mmbtu")):
        field, value = _MEANINGS.get(word, ("", ""))
        if field and parts.setdefault(field, value) == value:
            continue
        rest += [word] * (word != "per")
    return "".join(rest), Unit(**parts)


def lasts_several_months(span: Span) -> bool:
    """Whether a term between two dates does."""
    dated = isinstance(span.start, datetime.date) and isinstance(span.end, datetime.date)
    return dated and _days(span) > _SEVERAL_MONTHS


def multiples(periods: list[Span], per: str) -> list[float]:
    """Count how often each period holds a volume.

    That is given `per` `"period"`, `"term"`, `"day"`, `"month"`, `"quarter"` or `"year"`. Days are
    those of the calendar, and a month that is cut short counts in full.
    """
    if per in ("period", "term"):
        return [1.0 if per == "period" else 1 / len(periods)] * len(periods)
    if per == "day":
        return [float(_days(x)) for x in periods]
    return [max(1, round(_days(x) / _DAYS_IN_A_MONTH)) / PERIODS[per] for x in periods]


def _days(span: Span) -> float:
    if isinstance(span.start, datetime.date) and isinstance(span.end, datetime.date):
        return (span.end - span.start).days + 1
    if isinstance(span.start, datetime.date) or isinstance(span.end, datetime.date):
        raise ValueError("start and end must both be dates or both be times in years")
    return max(1.0, 365 * (span.end - span.start))
