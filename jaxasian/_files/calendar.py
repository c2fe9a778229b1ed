"""A file's valuation date, day count and holidays, and the schedules that they make."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment, month_of, timestamp
from jaxasian._contracts.dates import (
    BUSINESS,
    DAY_COUNTS,
    ROLLS,
    business_days,
    exchange_holidays,
    year_fractions,
)
from jaxasian._contracts.schedules import FREQUENCIES, schedule
from jaxasian._files.document import Section, text
from jaxasian._files.text import canonical, suggestion

MAX_DATES = 20_000
CONTINUOUS = "continuous"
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
    """How a file's dates become times. Only the expiries of quotes heed today's `clock`."""

    today: datetime.date | None
    day_count: str = "Act/365F"
    holidays: Holidays = ()
    clock: datetime.time | None = None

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

    def time(self, moment: Moment) -> float:
        """Years from today."""
        return self.times([moment])[0]

    def times(self, moments: Sequence[Moment]) -> list[float]:
        """Years from today, for a schedule within the limit."""
        _require_within_limit(len(moments))
        times = np.array(list(map(self.place, moments)))
        dated = [i for i, moment in enumerate(moments) if isinstance(moment, datetime.date)]
        if dated and self.day_count == BUSINESS:
            dates = [moments[i] for i in dated]
            times[dated] = year_fractions(
                dates, self.today, day_count=BUSINESS, holidays=self.holidays
            )
        return times.tolist()

    def schedule(self, span: Span) -> list[Moment]:
        """Dates at a frequency, by default every business day, or `count` evenly spaced moments."""
        start, end, count, frequency, roll = span
        if isinstance(start, datetime.date) != isinstance(end, datetime.date):
            raise ValueError("start and end must both be dates or both be times in years")
        if self.place(end) < self.place(start):
            raise ValueError(f"end is {end}, before the start, {start}")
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
            days = business_days(start, end, holidays=self.holidays).tolist()
            if len(days) < (count or 1):
                raise ValueError(f"there are only {len(days)} business days from {start} to {end}")
            places = np.linspace(len(days) - 1, 0, int(count or len(days)))[::-1]
            return [days[round(place)] for place in places]
        if count is None:
            raise ValueError("count is missing: times in years need the number of fixings")
        # Rounded, so that a fixing meant for today is not a hair in the past.
        return np.linspace(self.time(end), self.time(start), int(count))[::-1].round(14).tolist()


def read_holidays(section: Section, value: Any) -> Holidays:
    """Read a date or the name of an exchange, or a list of them."""

    def one(item: Any) -> datetime.date | str:
        if isinstance(item, str) and item.strip()[:1].isalpha() and not section.dialect.date(item):
            exchange_holidays(item, 2026)  # An unknown name fails here, where its key is known.
            return item
        return _date(section.moment(item))

    return tuple(map(one, value if isinstance(value, list) else [value]))


def read_period(value: Any, read: Any) -> tuple[Moment, Moment]:
    """Read the first and the last day of a contract month, or else one moment twice."""
    return month_of(value) or (read(value),) * 2


def read_frequency(value: Any) -> str:
    """Read a frequency in any case and spacing."""
    return choose(value, (*FREQUENCIES, CONTINUOUS), "frequency")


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
