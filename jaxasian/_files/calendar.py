"""A file's valuation date, day count and holidays, and the schedules that they make."""

import bisect
import datetime
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.numerics import SAME_TIME
from jaxasian._base.spelling import LONGEST_TIME, Moment, period_of, timestamp
from jaxasian._contracts.calendars import require_exchange
from jaxasian._contracts.dates import (
    BUSINESS,
    DAY_COUNTS,
    ROLLS,
    business_days,
    business_years,
    closed_days,
)
from jaxasian._contracts.schedules import FREQUENCIES, schedule
from jaxasian._files.document import Section, text
from jaxasian._files.text import canonical, suggestion

MAX_DATES = 20_000
CONTINUOUS = "continuous"
_FREQUENCY_WORDS = {"1m": "monthly", "3m": "quarterly"}
_FREQUENCY_WORDS |= dict.fromkeys(("6m", "semiannually", "halfyearly"), "semiannual")
_FREQUENCY_WORDS |= dict.fromkeys(("1y", "12m", "annually", "yearly"), "annual")
Holidays = tuple[datetime.date | str, ...]
"""Dates, and names of exchanges."""


class Span(NamedTuple):
    """A schedule as a file gives it, before any calendar has made dates of it."""

    start: Moment
    end: Moment
    fixings: float | None = None
    frequency: str | None = None
    roll: str = "following"


class Calendar(NamedTuple):
    """How a file's dates become times.

    Only the expiries of quotes heed the times of day: today's `clock`, and the `expiry_clock` of
    any that is given as a date alone.
    """

    today: datetime.date | None
    day_count: str = "Act/365F"
    holidays: Holidays = ()
    clock: datetime.time | None = None
    expiry_clock: datetime.time | None = None

    @classmethod
    def read(cls, top: Section) -> "Calendar":
        """From the top of a file."""
        now = top.table.get("valuation_date")
        now = timestamp(now, top.dialect) if isinstance(now, str) else now
        return cls(
            top.get("valuation_date", lambda x: _date(top.moment(x)), None),
            top.get("day_count", lambda x: choose(x, DAY_COUNTS, "day count"), "Act/365F"),
            top.get("holidays", lambda x: read_holidays(top, x), ()),
            now.timetz() if isinstance(now, datetime.datetime) else None,
        )

    def place(self, moment: Moment) -> float:
        """Years from today, counted so that no two dates are the same, to order and look up by."""
        if not isinstance(moment, datetime.date):
            return moment
        if self.today is None:
            raise ValueError(f"{moment} is a calendar date, so the file needs a valuation_date")
        return (moment - self.today).days / DAY_COUNTS[self.day_count.replace(BUSINESS, "Act/365F")]

    def places(self, moments: Sequence[Any]) -> np.ndarray:
        """The `place` of each moment."""
        if self.today is None or set(map(type, moments)) != {datetime.date}:
            return np.array(list(map(self.place, moments)), float)
        days = np.array(list(map(datetime.date.toordinal, moments))) - self.today.toordinal()
        return days / DAY_COUNTS[self.day_count.replace(BUSINESS, "Act/365F")]

    def time(self, moment: Moment) -> float:
        """Years from today."""
        if self.day_count != BUSINESS and abs(time := self.place(moment)) <= LONGEST_TIME:
            return time
        return float(self.times([moment])[0])

    def moment(self, time: float) -> Moment:
        """The date at a time, or the time itself where the day count does not settle that."""
        if self.today is None or self.day_count == BUSINESS:
            return time
        return self.today + datetime.timedelta(round(time * DAY_COUNTS[self.day_count]))

    def times(self, moments: Sequence[Moment]) -> np.ndarray:
        """Years from today, for a schedule within the limits. Later dates have later times."""
        _require_within_limit(len(moments))
        times = self.places(moments)
        if len(times) and abs(times).max() > LONGEST_TIME:
            far = moments[int(abs(times).argmax())]
            raise ValueError(f"{far} is not within {LONGEST_TIME} years of today: check the year")
        if self.day_count == BUSINESS:
            dated = [i for i, moment in enumerate(moments) if isinstance(moment, datetime.date)]
            times[dated] = self.business_years([moments[i] for i in dated], ordered=True)
        return times

    def business_years(self, dates: Sequence[Any], *, ordered: bool = False) -> np.ndarray:
        """Count by Business/252, which gives a closed day the time of the next open one.

        If the times must be `ordered` as their dates are, so that the front contract and the
        dividends that have been paid are right, such a day is moved a hair earlier.
        """
        if not dates:
            return np.zeros(0)
        days = np.array([self.today, *dates], "M8[D]")
        closed = np.busdaycalendar(holidays=closed_days(self.holidays, days))
        times = business_years(days, days[0], closed.holidays)
        waits = (np.busday_offset(days, 0, "following", busdaycal=closed) - days).astype(int)
        hair = 2 * SAME_TIME * np.maximum(abs(times), 1 / DAY_COUNTS[BUSINESS])
        return (times - ordered * hair * (waits - waits[0] * (times == 0)))[1:]

    def schedule(self, span: Span) -> list[Moment]:
        """Dates at a frequency, by default every business day, or `count` evenly spaced moments."""
        start, end, count, frequency, roll = span
        if isinstance(start, datetime.date) != isinstance(end, datetime.date):
            raise ValueError("start and end must both be dates or both be times in years")
        if self.place(end) < self.place(start):
            raise ValueError(f"end is {end}, before the start, {start}")
        first, last = self.time(start), self.time(end)  # A mistyped year is named at once.
        if frequency is not None:
            if count is not None or not isinstance(start, datetime.date):
                raise ValueError(f"the frequency {frequency!r} needs calendar dates, and no count")
            return schedule(start, end, frequency, holidays=self.holidays, roll=roll).tolist()
        if count is not None:
            if not (count >= 1 and count % 1 == 0):
                raise ValueError(f"count is {count:g}: give a whole number of at least 1")
            _require_within_limit(count)
        if start == end and count is None:
            return [end]
        if isinstance(start, datetime.date) and isinstance(end, datetime.date):
            years = range(start.year, end.year + 1)
            days = [day for year in years for day in _open_days(year, self.holidays)]
            days = days[bisect.bisect_left(days, start) : bisect.bisect_right(days, end)]
            if len(days) < (count or 1):
                raise ValueError(f"there are only {len(days)} business days from {start} to {end}")
            if count is None:
                return list(days)
            return [
                days[round(x)] for x in np.linspace(len(days) - 1, 0, int(count))[::-1].tolist()
            ]
        if count is None:
            raise ValueError("count is missing: times in years need the number of fixings")
        # Rounded, so that a fixing meant for today is not a hair in the past.
        return np.linspace(last, first, int(count))[::-1].round(14).tolist()


@functools.lru_cache(maxsize=1024)
def _open_days(year: int, holidays: Holidays) -> list[datetime.date]:
    ends = datetime.date(year, 1, 1), datetime.date(year, 12, 31)
    return business_days(*ends, holidays=holidays).tolist()


def read_holidays(section: Section, value: Any) -> Holidays:
    """Read a date or the name of an exchange, or a list of them."""

    def one(item: Any) -> datetime.date | str:
        if isinstance(item, str) and item.strip()[:1].isalpha() and not section.dialect.date(item):
            require_exchange(item)  # An unknown name fails here, where its key is known.
            return item
        return _date(section.moment(item))

    return tuple(map(one, value if isinstance(value, list) else [value]))


def read_period(value: Any, read: Any) -> tuple[Moment, Moment]:
    """Read the first and the last day of a month or a longer period, or else one moment twice."""
    return period_of(value) or (read(value),) * 2


def read_frequency(value: Any) -> str:
    """Read a frequency in any case and spacing."""
    word = _FREQUENCY_WORDS.get(canonical(text(value)).replace("_", ""), value)
    return choose(word, (*FREQUENCIES, CONTINUOUS), "frequency")


def read_roll(value: Any) -> str:
    """Read the rule for closed days in any case and spacing."""
    return choose(value, ROLLS, "roll")


def choose(value: Any, options: Any, what: str) -> str:
    """Find the option that `value` spells."""
    known = {canonical(option).replace("_", ""): option for option in options}
    if (found := known.get(canonical(text(value)).replace("_", ""))) is None:
        raise ValueError(f"{value!r} is not a {what}; {suggestion(value, options)}")
    return found


def _date(moment: Moment) -> datetime.date:
    if not isinstance(moment, datetime.date):
        raise ValueError(f"{moment} is not a date: write it like 2026-03-31")
    return moment


def _require_within_limit(count: float) -> None:
    if count > MAX_DATES:
        raise ValueError(f"{count:,.0f} dates are past the limit of {MAX_DATES:,}")
