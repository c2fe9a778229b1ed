"""Calendar dates to times in years."""

import datetime
import re
from typing import Any

import numpy as np

from jaxasian._base.checks import require_one_of

DAY_COUNTS = {"Act/365F": 365.0, "Act/360": 360.0}
_ROLLS = ("following", "preceding", "modifiedfollowing", "modifiedpreceding")


def year_fractions(dates: Any, valuation_date: Any, *, day_count: str = "Act/365F") -> np.ndarray:
    """The times of `dates` in years from `valuation_date`, past ones negative.

    Dates are `datetime.date`s, ISO strings, or NumPy or pandas dates; a time of day is dropped.
    `day_count` is `"Act/365F"` or `"Act/360"`.
    """
    require_one_of("day_count", day_count, DAY_COUNTS)
    days = _as_days("dates", dates) - _as_day("valuation_date", valuation_date)
    return days.astype(float) / DAY_COUNTS[day_count]


def business_days(start: Any, end: Any, *, holidays: Any = ()) -> np.ndarray:
    """Every Monday to Friday from `start` to `end` inclusive that is not in `holidays`."""
    first, last = _as_day("start", start), _as_day("end", end)
    if last < first:
        raise ValueError(f"end is {last}: give a date on or after the start, {first}")
    days = np.arange(first, last + np.timedelta64(1, "D"))
    return days[np.is_busday(days, holidays=_as_days("holidays", holidays).ravel())]


def roll_dates(dates: Any, *, holidays: Any = (), roll: str = "following") -> np.ndarray:
    """Move dates off weekends and `holidays`. Two may land on one day, which then counts twice.

    `roll` is `"following"`, `"preceding"`, `"modifiedfollowing"` or `"modifiedpreceding"`.
    """
    require_one_of("roll", roll, _ROLLS)
    closed = _as_days("holidays", holidays).ravel()
    rule: Any = roll
    return np.busday_offset(_as_days("dates", dates), 0, roll=rule, holidays=closed)


def _as_days(name: str, dates: Any) -> np.ndarray:
    items = np.asarray(list(dates) if isinstance(dates, set | frozenset) else dates)
    return np.array([_as_day(name, item) for item in items.flat], "M8[D]").reshape(items.shape)


def _as_day(name: str, date: Any) -> np.datetime64:
    # NumPy alone would read "today" from the clock, "2026" as 1 January and 5 as a day of 1970.
    try:
        if isinstance(date, str) and re.match(r"\s*(\d{4}-\d\d-\d\d|\d{8})", date):
            date = datetime.datetime.fromisoformat(date.strip())
        if isinstance(date, datetime.date) and date == date:
            return np.datetime64(datetime.date(date.year, date.month, date.day))
        if isinstance(date, np.datetime64) and not np.isnat(date):
            return date.astype("M8[D]")
    except ValueError:
        pass
    raise ValueError(f"{name} holds {str(date)!r}: give a date, such as '2026-03-31'")
