"""Calendar dates to times in years."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxasian._base.checks import require_one_of
from jaxasian._base.notices import warn
from jaxasian._contracts.calendars import exchange_holidays

DAY_COUNTS = {"Act/365F": 365.0, "Act/360": 360.0, "Business/252": 252.0}
BUSINESS = "Business/252"
ROLLS = ("following", "preceding", "modifiedfollowing", "modifiedpreceding")


_FRIDAY = 4
_SUNDAY = 6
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

    Examples:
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
        _warn_of_shared_times(every := np.unique(np.append(days, first)), holidays)
        return business_years(days, first, closed_days(holidays, every))
    if day_count == BUSINESS:
        raise ValueError(f"day_count is {BUSINESS!r}, which counts whole days: leave intraday out")
    if any((stamp.tzinfo is None) != (today.tzinfo is None) for stamp in stamps.flat):
        raise ValueError("some of the dates have a time zone and some do not: give all of them one")
    # Python subtracts times in one zone by the clock on the wall, which jumps in spring and autumn.
    zone = datetime.UTC if today.tzinfo else None
    start, *ends = (x.astimezone(zone) if zone else x for x in (today, *stamps.flat))
    spans = np.reshape([(end - start) / datetime.timedelta(days=1) for end in ends], stamps.shape)
    return spans / DAY_COUNTS[day_count]


def business_years(days: np.ndarray, today: np.datetime64, closed: Any) -> np.ndarray:
    """Count the business days from the earlier date until the later, in years of 252."""
    count = np.busday_count(np.minimum(days, today), np.maximum(days, today), holidays=closed)
    return np.where(days < today, -count, count) / DAY_COUNTS[BUSINESS]


def _warn_of_shared_times(days: np.ndarray, holidays: Any) -> None:
    shared = np.busday_count(days[:-1], days[1:], holidays=closed_days(holidays, days)) == 0
    if shared.any():
        warn(
            f"{BUSINESS} gives {days[shared.argmax()]} and {days[shared.argmax() + 1]} the same "
            "time, so a fixing, an expiry or a dividend on one counts as being on the other. Move "
            "such a time a little yourself, or give the dates in a file, which keeps their order"
        )


def business_days(start: Any, end: Any, *, holidays: Any = ()) -> np.ndarray:
    """List every Monday to Friday from `start` to `end`, both included, that is no holiday.

    Dates are given as for `year_fractions`, and the result is an array of NumPy dates. The
    `holidays` are dates, names of exchanges such as `"NYSE"` or `"NYMEX"`, or a list of both. Names
    need the `calendars` extra.

    Examples:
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

    Examples:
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
        warn(
            f"{name}: {stamp} is read as {stamp.date()}, but it looks like midnight of the next "
            "day in a time zone east of UTC, so every date may be a day early. Convert the "
            "timestamps to the exchange's own time zone, or give plain dates"
        )


def warn_of_dropped_hours(name: str, stamps: Iterable[Any], today: Any, remedy: str) -> None:
    """Warn of a time later on the day of a valuation that has a time of day of its own."""
    if not isinstance(today, datetime.datetime) or today.time() == datetime.time():
        return
    for stamp in stamps:
        same_day = isinstance(stamp, datetime.datetime) and stamp.date() == today.date()
        if same_day and stamp.time() > today.time():
            message = f"the hours from {today} to {stamp} are dropped, which makes that time 0"
            warn(f"{name}: {message}; {remedy}")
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
    if getattr(date, "freqstr", None) in ("D", "B"):  # A pandas Period of one day
        stamp = getattr(date, "start_time", date)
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
