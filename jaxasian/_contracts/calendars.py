"""The days on which named markets are closed, from the `holidays` package."""

import datetime
import difflib
import functools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from jaxasian._base import extras

_Keep = Callable[[datetime.date, str], bool]
_OPEN_THROUGH_CLOSINGS = 2012
"""Since Hurricane Sandy, commodities have settled on the days that stocks closed for one event."""
_LAWS_KNOWN_UNTIL = 2030
"""A holiday that stops after this year has not been abolished. Its table of dates has run out."""
_LONGEST_GAP = 10
"""No yearly holiday is absent for this many years, even where those on weekends are not listed."""


def _no_settlement(day: datetime.date, name: str) -> bool:
    """US commodities have no settlement price on the stock market's yearly holidays."""
    return day.year < _OPEN_THROUGH_CLOSINGS or not re.search("Mourning|Hurricane", name)


def _national(day: datetime.date, name: str) -> bool:
    """Brazil's exchange also closes on Christmas Eve and the year's last day, but banks do not."""
    return day.month < 12 or day.day == 25


def _all(day: datetime.date, name: str) -> bool:
    return True


# The package's own "CME" lists when trading stops, and not when no settlement price is published.
_DERIVED: dict[str, tuple[str, _Keep]] = {
    **dict.fromkeys(("CME", "XCME", "NYMEX", "COMEX", "CBOT", "IFUS"), ("NYSE", _no_settlement)),
    "ICE": ("IFEU", _all),
    "ANBIMA": ("BVMF", _national),
}


@functools.cache
def exchange_holidays(name: str, year: int) -> tuple[datetime.date, ...]:
    """The days on which a market is closed in a year, and in the two that a date can roll to."""
    code, keep = _look_up(name)
    calendar = _calendar(code, (year - 1, year, year + 1))
    first, last = calendar.start_year, calendar.end_year
    if year > _LAWS_KNOWN_UNTIL:
        last = _last_whole_year(code)
    if not first <= year <= last:
        raise ValueError(
            f"holidays holds {name!r}, which is known from {first} to {last}, not {year}: "
            "list the holidays of that year as dates"
        )
    if set(calendar.weekend) != {5, 6}:
        raise ValueError(f"holidays holds {name!r}, whose weekend is not Saturday and Sunday")
    return tuple(day for day, occasion in calendar.items() if keep(day, occasion))


def require_exchange(name: str) -> None:
    """Raise unless there is a calendar of this name."""
    _look_up(name)


def _look_up(name: str) -> tuple[str, _Keep]:
    known = [*_DERIVED, *extras.require("holidays", "calendars").list_supported_financial()]
    if (code := name.strip().upper()) not in known:
        similar = " or ".join(difflib.get_close_matches(code, known, 2, 0.75))
        close = f"did you mean {similar}? " if similar else ""
        raise ValueError(
            f"holidays holds {name!r}, which is neither a date nor a known exchange: {close}"
            "Give a date such as '2026-03-31', 'NYMEX' for US commodities, 'ICE' for Brent, "
            "'ANBIMA' for Brazil's rates, or a stock exchange such as 'NYSE' or 'LSE'"
        )
    return _DERIVED.get(code, (code, _all))


def _calendar(code: str, years: Any) -> Any:
    library = extras.require("holidays", "calendars")
    with warnings.catch_warnings(action="ignore"):  # It warns of years that are refused here.
        return library.financial_holidays(code, years=years, language="en_US")


@functools.cache
def _last_whole_year(code: str) -> int:
    """Find where the first of a calendar's tables of lunar and other movable holidays ends."""
    end = _calendar(code, ()).end_year
    years = defaultdict(set)
    for day, occasions in _calendar(code, range(_LAWS_KNOWN_UNTIL - _LONGEST_GAP, end + 1)).items():
        for occasion in occasions.split("; "):
            years[occasion.partition(" (")[0]].add(day.year)
    ends = [max(x) for x in years.values() if len(x) >= _LONGEST_GAP]
    ends = [x for x in ends if _LAWS_KNOWN_UNTIL < x < end - _LONGEST_GAP]
    # A holiday that fell on a weekend in its table's last year seems to end a little earlier.
    return max((x for x in ends if x <= min(ends) + 2), default=end)
