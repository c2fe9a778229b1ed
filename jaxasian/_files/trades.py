"""The contract of a trade file."""

import numpy as np

from jaxasian._base.notices import warn
from jaxasian._base.spelling import Moment, period_of, timestamp
from jaxasian._contracts.dates import warn_of_dropped_hours, warn_of_shifted_days
from jaxasian._contracts.payoff import Payoff
from jaxasian._files.calendar import Span, read_frequency, read_period, read_roll
from jaxasian._files.contracts import Written
from jaxasian._files.document import Section, text
from jaxasian._files.market import MarketFile
from jaxasian._files.structures import (
    Structure,
    WrittenBarrier,
    read_barrier_kind,
    read_kind,
    read_settlement,
    unsaid_settlement,
    usual_settlement,
)
from jaxasian._files.text import canonical

_LEG_KEYS = (
    *("times", "strike", "weights", "time_weights", "kind", "average", "payment"),
    *("floating", "final", "average_so_far"),
)


def read_contract(file: MarketFile) -> Payoff:
    """The `[contract]` of a trade file."""
    section = file.top.section("contract")
    section.allow(*_LEG_KEYS, "settlement", "payment_lag", "legs", "barrier")
    legs = [section]
    if "legs" in section.table:  # Each leg takes what it does not give from the contract.
        shared = {key: value for key, value in section.table.items() if key in _LEG_KEYS}
        legs = [x.allow(*_LEG_KEYS, "quantity") for x in section.sections("legs")]
        legs = [leg._replace(table=shared | leg.table) for leg in legs]
    written = [(x.get("quantity", x.number, 1.0), _leg(x, file)) for x in legs]
    given = [x.table["times"] for x in legs]
    ends = [x for times in given for x in (times.values() if isinstance(times, dict) else [times])]
    structure = Structure(
        legs=written,
        settlement=section.get("settlement", read_settlement, usual_settlement(*ends)),
        lag=section.get("payment_lag", section.number, None),
        barrier=_barrier(section.section("barrier"), file) if "barrier" in section.table else None,
    )
    with section.at():
        option, slips, _ = structure.contract(file, in_book=False)
    if structure.settlement == "once" and "settlement" not in section.table:
        slips += unsaid_settlement([x.table.get("kind", "") for x in legs], written[0][1])
    for slip in slips:
        warn(f"{section.path}: contract: {slip}")
    return option


def _leg(section: Section, file: MarketFile) -> Written:
    times = _times(section, file)
    floating = section.get(
        "floating", lambda x: (float(x) or None) if isinstance(x, bool) else section.number(x), None
    )
    return Written(
        times=times,
        strike=section.get("strike", section.number, *[None] * (floating is not None)),
        weights=section.get("weights", lambda x: section.rows(x, file.assets, 0.0), None),
        time_weights=section.get("time_weights", section.numbers, None),
        kind=section.get("kind", read_kind, "call"),
        average=canonical(section.get("average", text, "arithmetic")),
        payment=section.get("payment", section.moment, None),
        floating=floating,
        final=section.get("final", section.moment, None),
        so_far=section.get("average_so_far", section.number, None),
        percentage="%" in str(section.table.get("strike")),
    )


def _barrier(section: Section, file: MarketFile) -> WrittenBarrier:
    section.allow("level", "kind", "times", "weights", "rebate")
    for key in "level", "rebate":
        if "%" in str(section.table.get(key)):
            with section.at(key):
                raise ValueError("it is a percentage: give it as a price")
    return WrittenBarrier(
        level=section.get("level", section.number),
        kind=section.get("kind", read_barrier_kind),
        times=_times(section, file) if "times" in section.table else None,
        weights=section.get("weights", lambda x: section.numbers(x, file.assets, 0.0), None),
        rebate=section.get("rebate", section.number, 0.0),
    )


def _times(section: Section, file: MarketFile) -> list[Moment] | Span:
    times = _written_times(section)
    _warn_of_times_of_day(section, file.top)
    if isinstance(times, Span) and times.frequency != "continuous":
        with section.at("times"):
            file.calendar.schedule(times)  # A fault of the schedule itself is named under its key.
    return times


def _warn_of_times_of_day(section: Section, top: Section) -> None:
    """A fixing later today would count as due now, since files keep only the date."""
    times = section.table["times"]
    given = times.values() if isinstance(times, dict) else np.ravel(np.array(times, dtype=object))
    today, *stamps = (
        timestamp(x, top.dialect) if isinstance(x, str) else x
        for x in (top.table.get("valuation_date"), *given)
    )
    remedy = "give the times in years to keep them"
    warn_of_dropped_hours(f"{top.path}: {section.name}.times", stamps, today, remedy)
    warn_of_shifted_days(f"{top.path}: {section.name}.times", stamps)


def _written_times(contract: Section) -> list[Moment] | Span:
    if month := period_of(contract.table.get("times")):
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
