"""The terms that notes share on a term sheet: assets, initial levels, schedules and payments."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.periods import business_days_later
from jaxasian._files import slips
from jaxasian._files.calendar import CONTINUOUS, Span
from jaxasian._files.document import Section, match_assets, texts
from jaxasian._files.market import MarketFile
from jaxasian._files.times import read_times

T = TypeVar("T")
_STUB = datetime.timedelta(days=7)
"""A monthly or rarer date that falls this close to the end of its schedule is that end."""


class NoteTerms:
    """Reads the `section` of one note, and collects what looks like a slip in it.

    Attributes:
        used: Marks for the note's assets.
        weights: Their weights, if any are given for the assets, or else equal ones.
        strike_date: When its initial levels are fixed, if that is given.
        slips: The doubts so far.
    """

    def __init__(self, section: Section, file: MarketFile) -> None:
        self.section, self.file, self.slips = section, file, list[str]()
        self.strike_date = section.get("strike_date", section.moment, None)
        ranked = section.table.get("ranked") is True
        weights = None if ranked else section.get("weights", self._by_asset, None)
        marks = [section.get("assets", self._named, None), weights, file.fronts]
        if isinstance(section.table.get("initial"), dict):
            marks.insert(2, section.get("initial", self._by_asset))
        self.used = next((x != 0 for x in marks if x is not None), np.ones(len(file.assets), bool))
        if not self.used.any():
            raise ValueError("no asset has a weight")
        if weights is not None and ((weights != 0) != self.used).any():
            raise ValueError("assets and weights name different assets: keep one")
        self.weights = self.used / self.used.sum() if weights is None else weights
        file.require_correlations(self.used)
        closed = (x.holidays for x, used in zip(file.calendars, self.used, strict=True) if used)
        self._calendar = file.calendar._replace(holidays=tuple(dict.fromkeys(sum(closed, ()))))

    def initial(self) -> np.ndarray:
        """Read the initial levels, or look them up on the strike date."""
        if "initial" in self.section.table:
            levels = self.section.get("initial", self._levels)
            row, used = levels[None], self.used[None]
            self.slips += slips.of_fixings(["its strike date"], row, used, self.file.prices)
            return levels
        if self.strike_date is None:
            raise ValueError("the initial levels are missing: give initial, or a strike_date")
        if not self.is_struck():
            raise ValueError(
                f"strike_date is {self.strike_date}, in the future: give initial levels"
            )
        fixings = self.file.fixings([self.strike_date], self.used[None])
        return np.array(list(self.file.prices.values())) if fixings is None else fixings[0]

    def is_struck(self) -> bool:
        """Whether it has a strike date that is today or past."""
        return self.strike_date is not None and self.file.calendar.place(self.strike_date) <= 0

    def moments(self, key: str) -> list[Moment]:
        """Read a schedule. One that starts on the strike date, as by default, omits that day."""
        section, given = self.section, self.section.table.get(key)
        if isinstance(given, dict) and "start" not in given:
            start = section.table.get("strike_date", given.get("end"))
            section = section._replace(table={key: {"start": start} | given})
        times = read_times(section, self.file, key)
        with section.at(key):
            if not isinstance(times, Span):
                return self._listed(times)
            dates = self.schedule(times)
            struck = key != "initial_times" and times.start == self.strike_date
            if struck and times.fixings is not None:
                return self.schedule(times._replace(fixings=times.fixings + 1))[1:]
            return self._listed([x for x in dates if not struck or x != self.strike_date])

    def schedule(self, span: Span) -> list[Moment]:
        """The days of a schedule on which all the note's assets have a price."""
        if span.frequency == CONTINUOUS:
            raise ValueError("a note is observed on dates: give daily for the closing prices")
        dates: list[Any] = self._calendar.schedule(span)
        if span.frequency in (None, "daily", "weekly", "month-end"):
            return dates
        last = self._calendar.schedule(span._replace(start=span.end))  # It is rolled as the others.
        return [x for x in dates if x < last[0] - _STUB] + last  # type: ignore[operator]

    def payment_times(self, moments: Sequence[Moment]) -> np.ndarray | None:
        """When the cash flows that are fixed at these moments are paid, if that is later."""
        section, calendar = self.section, self.file.calendar
        if (lag := section.get("payment_lag", section.number, None)) is None:
            paid = section.get("payment", section.moments, None)
            if paid is not None and len(paid) != len(moments):
                raise ValueError(
                    f"payment has {len(paid)} dates: give {len(moments)}, or a payment_lag"
                )
        elif "payment" in section.table or not all(isinstance(x, datetime.date) for x in moments):
            raise ValueError("payment_lag needs calendar dates, and no payment")
        else:
            days = np.array(moments, "M8[D]")
            paid = [business_days_later(x, lag, calendar.holidays).item() for x in days]
        times = None if paid is None else calendar.times(paid)
        later = {} if times is None else {"payment": (paid[-1], times[-1])}
        self.slips += slips.of_dates(moments, calendar.time(moments[-1]), later)
        return times

    def with_fixings(self, make: Callable[..., T], *schedules: Iterable[Moment]) -> T:
        """Call `make(fixings=...)` with the past prices. Those after its end may be missing."""
        file, rows, fault = self.file, [], None
        by_place = {round(file.calendar.place(x), 6): x for times in schedules for x in times}
        moments = [by_place[x] for x in sorted(by_place)]
        file.require_within_limit(len(moments), int(self.used.sum()))
        try:
            for moment in moments:
                if (row := file.fixings([moment], self.used[None])) is None:
                    break
                rows.append(row[0])
        except ValueError as error:
            fault = error
        try:
            note = make(fixings=np.array(rows) if rows else None)
        except ValueError as error:
            raise (fault or error) from None
        if rows:
            used = np.tile(self.used, (len(rows), 1))
            self.slips += slips.of_fixings(moments, np.array(rows), used, file.prices)
        return note

    def _listed(self, moments: list[Moment]) -> list[Moment]:
        if not moments:
            raise ValueError("it has no dates")
        if (np.diff(self.file.calendar.places(moments)) < 0).any():
            raise ValueError("give the dates in order")
        return moments

    def _by_asset(self, value: Any) -> np.ndarray:
        numbers, count = self.section.numbers(value, self.file.assets, 0.0), len(self.file.assets)
        if np.shape(numbers) not in ((), (count,)):
            raise ValueError(f"give one number for each of the {count} assets, or a table by name")
        return np.broadcast_to(numbers, count)

    def _levels(self, value: Any) -> np.ndarray:
        if "%" in str(value):
            raise ValueError("it is a percentage: give each asset's price")
        names = self.section.table.get("assets")
        if names is not None and isinstance(value, list):  # They are in the note's own order.
            if len(value) != len(texts(names)):
                raise ValueError(
                    f"give one level for each of the note's {len(texts(names))} assets"
                )
            value = dict(zip(texts(names), value, strict=True))
        levels = self._by_asset(value)
        for place in np.flatnonzero(self.used & ~(levels > 0))[:1]:
            raise ValueError(f"give {self.file.assets[place]} a positive initial level")
        return levels

    def _named(self, value: Any) -> np.ndarray:
        places = match_assets(texts(value), self.file.assets, complete=False)
        return np.array([place is not None for place in places])
