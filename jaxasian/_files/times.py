"""The schedules of a trade file."""

from typing import Any

import numpy as np

from jaxasian._base.spelling import Moment, period_of, timestamp
from jaxasian._contracts.dates import warn_of_dropped_hours, warn_of_shifted_days
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.document import Section
from jaxasian._files.market import MarketFile


def read_times(section: Section, file: MarketFile, key: str = "times") -> list[Moment] | Span:
    """Read a list of moments, a period or a schedule."""
    times = _written_times(section, key)
    _warn_of_times_of_day(section, key, file.top)
    if isinstance(times, Span) and times.frequency != "continuous":
        with section.at(key):
            file.calendar.schedule(times)  # A fault of the schedule itself is named under its key.
    return times


def _warn_of_times_of_day(section: Section, key: str, top: Section) -> None:
    """A fixing later today would count as due now, since files keep only the date."""
    times = section.table[key]
    given = times.values() if isinstance(times, dict) else np.ravel(np.array(times, dtype=object))

    def stamp(value: Any, owner: Section) -> Any:  # A book spells dates in its own way.
        return timestamp(value, owner.dialect) if isinstance(value, str) else value

    today, stamps = stamp(top.table.get("valuation_date"), top), [stamp(x, section) for x in given]
    place = f"{section.path}: {section.name}.{key}" if section.name else f"{section.path}: {key}"
    warn_of_dropped_hours(place, stamps, today, "give the times in years to keep them")
    warn_of_shifted_days(place, stamps)


def _written_times(contract: Section, key: str) -> list[Moment] | Span:
    if month := period_of(contract.table.get(key)):
        return Span(*month)
    if not isinstance(contract.table.get(key), dict):
        return list(contract.get(key, contract.moments))
    span = contract.section(key).allow("start", "end", "count", "frequency", "roll")
    start, end = (span.get(x, lambda x: read_period(x, span.moment)) for x in ("start", "end"))
    return Span(
        start[0],
        end[1],
        span.get("count", span.number, None),
        span.get("frequency", read_frequency, None),
        span.get("roll", read_roll, "following"),
    )
