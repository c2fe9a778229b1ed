"""Calendar dates to times in years."""

import contextlib
import datetime
import difflib
import functools
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.checks import require_one_of

DAY_COUNTS = {"Act/365F": 365.0, "Act/360": 360.0, "Business/252": 252.0}
BUSINESS = "Business/252"
ROLLS = ("following", "preceding", "modifiedfollowing", "modifiedpreceding")


_FRIDAY, _SUNDAY = 4, 6
_EASTERN_MIDNIGHTS = {*(datetime.time(h) for h in range(11, 24)), datetime.time(18, 30)}
"""The times in UTC at which a day begins somewhere east of Greenwich."""
_AFTER_EVERY_CLOSE = datetime.time(22)


def year_fractions(
    dates: Any,
    valuation_date: Any,
    *,
    day_count: str = "Act/365F",
    intraday: bool = False,
    holidays: Any = (),
) -> np.ndarray:
    """Convert dates to times in years from the valuation date. Past dates come out negative.

    Args:
        dates: One date or an array of them, as `datetime.date`s, ISO strings, or NumPy or pandas
            dates.
        valuation_date: The date that is time 0.
        day_count: `"Act/365F"` or `"Act/360"`, which divide the days by 365 or by 360, or
            `"Business/252"`, which counts business days from the earlier date until the later.
        intraday: Whether to count the time of day, as an option that expires today needs. By
            default it is dropped. With it, either all dates have a time zone or none has.
        holidays: The days that `"Business/252"` skips, as for `business_days`.

    Example:
        >>> import jaxasian as ja
        >>> ja.year_fractions(["2026-03-01", "2026-07-01"], "2026-04-02", day_count="Act/360") * 360
        array([-32.,  90.])
        >>> print(ja.year_fractions("2026-04-02 16:00", "2026-04-02 10:00", intraday=True) * 365)
        0.25
    """
    require_one_of("day_count", day_count, DAY_COUNTS)
    stamps, today = _as_stamps("dates", dates), as_stamp("valuation_date", valuation_date)
    if not intraday:
        warn_of_dropped_hours("dates", list(stamps.flat), today, "give intraday=True to keep them")
        days, first = _days_of("dates", stamps), np.datetime64(today.date())
        if day_count != BUSINESS:
            return (days - first).astype(float) / DAY_COUNTS[day_count]
        closed = closed_days(holidays, np.append(days, first))
        count = np.busday_count(np.minimum(days, first), np.maximum(days, first), holidays=closed)
        return np.where(days < first, -count, count) / DAY_COUNTS[day_count]
    if day_count == BUSINESS:
        raise ValueError(f"day_count is {BUSINESS!r}, which counts whole days: leave intraday out")
    if any((stamp.tzinfo is None) != (today.tzinfo is None) for stamp in stamps.flat):
        raise ValueError("some of the dates have a time zone and some do not: give all of them one")
    # Python subtracts times in one zone by the clock on the wall, which jumps in spring and autumn.
    zone = datetime.UTC if today.tzinfo else None
    start, *ends = (x.astimezone(zone) if zone else x for x in (today, *stamps.flat))
    spans = np.reshape([(end - start) / datetime.timedelta(days=1) for end in ends], stamps.shape)
    return spans / DAY_COUNTS[day_count]


def business_days(start: Any, end: Any, *, holidays: Any = ()) -> np.ndarray:
    """List every Monday to Friday from `start` to `end`, both included, that is no holiday.

    Dates are given as for `year_fractions`, and the result is an array of NumPy dates. The
    `holidays` are dates, names of exchanges such as `"NYSE"` or `"IFEU"`, or a list of both. Names
    need the `calendars` extra.

    Example:
        >>> import jaxasian as ja
        >>> print(ja.business_days("2026-04-02", "2026-04-07", holidays=["2026-04-03"]))
        ['2026-04-02' '2026-04-06' '2026-04-07']
    """
    first, last = as_day("start", start), as_day("end", end)
    if last < first:
        raise ValueError(f"end is {last}: give a date on or after the start, {first}")
    days = np.arange(first, last + np.timedelta64(1, "D"))
    return days[np.is_busday(days, holidays=closed_days(holidays, days))]


def roll_dates(dates: Any, *, holidays: Any = (), roll: str = "following") -> np.ndarray:
    """Move dates off weekends and holidays. Two may land on one day, which then counts twice.

    Args:
        dates: One date or an array of them, as for `year_fractions`.
        holidays: The weekdays on which the market is closed, as for `business_days`.
        roll: `"following"` or `"preceding"` for the next or the last open day. With
            `"modifiedfollowing"` or `"modifiedpreceding"`, a date that would leave its month goes
            the other way.

    Example:
        >>> import jaxasian as ja
        >>> print(ja.roll_dates(["2026-05-16", "2026-05-30"], roll="modifiedfollowing"))
        ['2026-05-18' '2026-05-29']
    """
    require_one_of("roll", roll, ROLLS)
    days = _as_days("dates", dates)
    rule: Any = roll
    return np.busday_offset(days, 0, roll=rule, holidays=closed_days(holidays, days))


def closed_days(holidays: Any, days: np.ndarray) -> np.ndarray:
    """List holidays as dates, with those of any named exchange for the years of `days`."""
    items = list(holidays) if isinstance(holidays, list | tuple | set | frozenset) else [holidays]
    names = [item for item in items if isinstance(item, str) and item.strip()[:1].isalpha()]
    given = (
        _as_days("holidays", x).ravel() for x in items if not (isinstance(x, str) and x in names)
    )
    years = (days.astype("M8[Y]").astype(int).ravel() + 1970).tolist()
    years = list(range(min(years), max(years) + 1)) if years else []
    listed = [day for name in names for year in years for day in exchange_holidays(name, year)]
    return np.concatenate([np.array(listed, "M8[D]"), *given])


@functools.cache
def exchange_holidays(name: str, year: int) -> tuple[datetime.date, ...]:
    """The days on which an exchange is closed in a year, and in the two that a date can roll to."""
    library = extras.require("holidays", "calendars")
    known = list(library.list_supported_financial())
    if (code := name.strip().upper()) not in known:
        close = difflib.get_close_matches(code, known, 3) or ["NYSE", "CME", "IFEU", "LSE"]
        raise ValueError(
            f"holidays holds {name!r}, which is neither a date nor a known exchange: give a date "
            f"such as '2026-03-31', or a name such as {' or '.join(close)}"
        )
    calendar = library.financial_holidays(code, years=(year - 1, year, year + 1))
    if not calendar.start_year <= year <= calendar.end_year:
        known_years = f"{calendar.start_year} to {calendar.end_year}"
        raise ValueError(f"holidays holds {name!r}, which is known from {known_years}, not {year}")
    if set(calendar.weekend) != {5, 6}:
        raise ValueError(f"holidays holds {name!r}, whose weekend is not Saturday and Sunday")
    return tuple(calendar)


def warn_of_shifted_days(name: str, stamps: Iterable[Any]) -> None:
    """Warn of timestamps that look like midnight in an eastern market, converted to UTC.

    Each then shows the day before the one that it stands for. A stamp on a Sunday is evidence for
    that, and one on a Friday, which would stand for a Saturday, is evidence against.
    """
    late = [
        x for x in stamps if isinstance(x, datetime.datetime) and x.time() in _EASTERN_MIDNIGHTS
    ]
    weekdays = {stamp.weekday() for stamp in late}
    in_utc = [stamp for stamp in late if stamp.utcoffset() == datetime.timedelta(0)]
    after_close = any(stamp.time() >= _AFTER_EVERY_CLOSE for stamp in in_utc)
    if after_close or (_FRIDAY not in weekdays and (in_utc or _SUNDAY in weekdays)):
        stamp = (in_utc or late)[0]
        warnings.warn(
            f"{name}: {stamp} is read as {stamp.date()}, but it looks like midnight of the next "
            "day in a time zone east of UTC, so every date may be a day early. Convert the "
            "timestamps to the exchange's own time zone, or give plain dates",
            stacklevel=2,
        )


def warn_of_dropped_hours(name: str, stamps: Iterable[Any], today: Any, remedy: str) -> None:
    """Warn of a time later on the day of a valuation that has a time of day of its own."""
    if not isinstance(today, datetime.datetime) or today.time() == datetime.time():
        return
    for stamp in stamps:
        same_day = isinstance(stamp, datetime.datetime) and stamp.date() == today.date()
        if same_day and stamp.time() > today.time():
            message = f"the hours from {today} to {stamp} are dropped, which makes that time 0"
            warnings.warn(f"{name}: {message}; {remedy}", stacklevel=3)
            return


def _as_days(name: str, dates: Any) -> np.ndarray:
    return _days_of(name, _as_stamps(name, dates))


def _days_of(name: str, stamps: np.ndarray) -> np.ndarray:
    warn_of_shifted_days(name, stamps.flat)
    return np.array([stamp.date() for stamp in stamps.flat], "M8[D]").reshape(stamps.shape)


def as_day(name: str, date: Any) -> np.datetime64:
    return np.datetime64(as_stamp(name, date).date())


def _as_stamps(name: str, dates: Any) -> np.ndarray:
    items = np.asarray(list(dates) if isinstance(dates, set | frozenset) else dates)
    return np.array([as_stamp(name, item) for item in items.flat], object).reshape(items.shape)


def as_stamp(name: str, date: Any) -> datetime.datetime:
    # NumPy alone would read "today" from the clock, "2026" as 1 January and 5 as a day of 1970.
    stamp = date
    with contextlib.suppress(ValueError):
        if isinstance(date, str) and re.match(r"\s*(\d{4}-\d\d-\d\d|\d{8})", date):
            stamp = datetime.datetime.fromisoformat(date.strip())
        if isinstance(date, np.datetime64):
            stamp = date.astype("M8[us]").item()
    if isinstance(stamp, datetime.date) and stamp == stamp:
        if isinstance(stamp, datetime.datetime):
            return stamp
        return datetime.datetime.combine(stamp, datetime.time())
    raise ValueError(f"{name} holds {str(date)!r}: give a date, such as '2026-03-31'")
