"""The contract of a trade file."""

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._base.spelling import Moment, month_of, timestamp
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.dates import warn_of_dropped_hours, warn_of_shifted_days
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.contracts import Written
from jaxasian._files.document import Section, text
from jaxasian._files.market import MarketFile
from jaxasian._files.text import canonical

_KEYS = "times", "strike", "weights", "time_weights", "kind", "average", "payment"


def read_contract(file: MarketFile) -> AsianBasket:
    """The `[contract]` of a trade file."""
    section = file.top.section("contract").allow(*_KEYS, "floating", "final", "average_so_far")
    times = _times(section)
    _warn_of_times_of_day(file.top)
    floating = section.get(
        "floating", lambda x: (float(x) or None) if isinstance(x, bool) else section.number(x), None
    )
    written = Written(
        times=times,
        strike=section.get("strike", section.number, *[None] * (floating is not None)),
        weights=section.get("weights", lambda x: section.rows(x, file.assets, 0.0), None),
        time_weights=section.get("time_weights", section.numbers, None),
        kind=canonical(section.get("kind", text, "call")),
        average=canonical(section.get("average", text, "arithmetic")),
        payment=section.get("payment", section.moment, None),
        floating=floating,
        final=section.get("final", section.moment, None),
        so_far=section.get("average_so_far", section.number, None),
        percentage="%" in str(section.table.get("strike")),
    )
    if isinstance(times, Span) and times.frequency != "continuous":
        with section.at("times"):
            file.calendar.schedule(times)  # A fault of the schedule itself is named under its key.
    with section.at():
        option, slips = written.contract(file, in_book=False)
    for slip in slips:
        warn(f"{section.path}: contract: {slip}")
    return option


def _warn_of_times_of_day(top: Section) -> None:
    """A fixing later today would count as due now, since files keep only the date."""
    times = top.table["contract"]["times"]
    given = times.values() if isinstance(times, dict) else np.ravel(np.array(times, dtype=object))
    today, *stamps = (
        timestamp(x, top.dialect) if isinstance(x, str) else x
        for x in (top.table.get("valuation_date"), *given)
    )
    remedy = "give the times in years to keep them"
    warn_of_dropped_hours(f"{top.path}: contract.times", stamps, today, remedy)
    warn_of_shifted_days(f"{top.path}: contract.times", stamps)


def _times(contract: Section) -> list[Moment] | Span:
    if month := month_of(contract.table.get("times")):
        return Span(*month)
    if not isinstance(contract.table.get("times"), dict):
        return list(contract.get("times", contract.moments))
    span = contract.section("times").allow("start", "end", "count", "frequency", "roll")
    start, end = (span.get(key, lambda x: read_period(x, span.moment)) for key in ("start", "end"))
    return Span(
        start[0],
        end[1],
        span.get("count", span.number, None),
        span.get("frequency", read_frequency, None),
        span.get("roll", read_roll, "following"),
    )
