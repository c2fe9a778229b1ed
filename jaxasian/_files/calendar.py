"""A file's valuation date, day count and holidays, and the schedules that they make."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.dates import DAY_COUNTS, business_days
from jaxasian._files.document import Section, text
from jaxasian._files.text import canonical, suggestion

MAX_DATES = 20_000


class Calendar(NamedTuple):
    """How a file's dates become times."""

    today: datetime.date | None
    days_a_year: float
    holidays: list[datetime.date]

    @classmethod
    def read(cls, top: Section) -> "Calendar":
        """From the top of a file."""

        def day_count(value: str) -> float:
            known = {canonical(name): days for name, days in DAY_COUNTS.items()}
            if canonical(text(value)) not in known:
                raise ValueError(f"{value!r} is not a day count; {suggestion(value, DAY_COUNTS)}")
            return known[canonical(value)]

        return cls(
            top.get("valuation_date", lambda x: _date(top.moment(x)), None),
            top.get("day_count", day_count, DAY_COUNTS["Act/365F"]),
            top.get("holidays", lambda x: [_date(day) for day in top.moments(x)], []),
        )

    def time(self, moment: Moment) -> float:
        """Years from today."""
        if not isinstance(moment, datetime.date):
            return moment
        if self.today is None:
            raise ValueError(f"{moment} is a calendar date, so the file needs a valuation_date")
        return (moment - self.today).days / self.days_a_year

    def times(self, moments: Sequence[Moment]) -> list[float]:
        """Years from today, for a schedule within the limit."""
        _require_within_limit(len(moments))
        return [self.time(moment) for moment in moments]

    def schedule(self, start: Moment, end: Moment, count: float | None) -> list[Moment]:
        """Every business day from `start` to `end`, or `count` evenly spaced dates or times."""
        if isinstance(start, datetime.date) != isinstance(end, datetime.date):
            raise ValueError("start and end must both be dates or both be times in years")
        if self.time(end) < self.time(start):
            raise ValueError(f"end is {end}, before the start, {start}")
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


def _date(moment: Moment) -> datetime.date:
    if not isinstance(moment, datetime.date):
        raise ValueError(f"{moment} is not a date: write it like 2026-03-31")
    return moment


def _require_within_limit(count: float) -> None:
    if count > MAX_DATES:
        raise ValueError(f"{count:,.0f} dates are past the limit of {MAX_DATES:,}")
