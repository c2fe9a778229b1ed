"""Making strips, collars and barriers from the terms that a trade file or a row of a book gives."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment, month_of, period_of
from jaxasian._contracts.asian_basket import ContinuousAsian
from jaxasian._contracts.barrier import Barrier
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.periods import business_days_later, cut_term
from jaxasian._contracts.strip import Strip
from jaxasian._files.barriers import WrittenBarrier
from jaxasian._files.calendar import CONTINUOUS, Span, choose
from jaxasian._files.contracts import Paid, Written
from jaxasian._files.document import text
from jaxasian._files.market import MarketFile
from jaxasian._files.text import canonical
from jaxasian._files.units import lasts_several_months, multiples

_SETTLEMENTS = {"monthly": "month", "quarterly": "quarter", "yearly": "year", "once": None}
_KINDS = {"c": "call", "cap": "call", "p": "put", "floor": "put", "swap": "forward"}
_PERIODIC = "swap", "cap", "floor", "collar"
"""These usually settle each month."""


class Summary(NamedTuple):
    """How a trade's terms were understood.

    Attributes:
        kind: The kind of each leg.
        strike: The strike of each leg.
        periods: The number of periods that each pay, with any that have been paid.
        start: The first day of the term.
        end: Its last day.
        fixings: The number of fixings in the periods that are still to be paid.
        barrier_dates: The number of dates on which a barrier is watched.
        barrier_start: The first of them, or None.
        barrier_end: The last of them, or None.
        total_volume: The volume of all periods together.
    """

    kind: str
    strike: str
    periods: int
    start: Moment
    end: Moment
    fixings: int
    barrier_dates: int
    barrier_start: Moment | None
    barrier_end: Moment | None
    total_volume: float


class Built(NamedTuple):
    """A contract, what looks like a slip in it, and its summary for a quantity of 1."""

    option: Payoff
    slips: list[str]
    summary: Summary


class Structure(NamedTuple):
    """Contracts on one schedule, as a file writes them.

    Attributes:
        legs: The quantity and the terms of each.
        settlement: Whether the term is paid `"once"`, or is cut into periods that each pay.
        lag: The business days from a period's last fixing to its payment, or None.
        barrier: A barrier on the whole, or None.
        per: The stretch of time that a quantity is for, as `units.multiples` takes it.
    """

    legs: list[tuple[float, Written]]
    settlement: str
    lag: float | None
    barrier: WrittenBarrier | None
    per: str = "period"

    def contract(self, file: MarketFile, *, in_book: bool) -> Built:
        """Build it. The periods that are paid drop out."""
        parts, held, found, paid, fixings = {}, [], [], None, {}
        for number, (quantity, leg) in enumerate(self.legs, start=1):
            periods = self._periods(leg, file)
            sizes = multiples([_whole(x.times) for x in periods.values()], self.per)
            for (period, written), size in zip(periods.items(), sizes, strict=True):
                try:
                    option, own = written.contract(file, in_book=in_book and not self.barrier)
                except Paid as error:
                    paid = error
                    continue
                name = f"{period} {leg.kind}".strip() if len(self.legs) > 1 else period
                parts[f"{name} {number}" if name in parts else name] = option
                held.append(quantity * size)
                fixings[period] = 0 if isinstance(option, ContinuousAsian) else len(option.times)
                found += own
        if paid and not parts:
            raise paid
        whole: Payoff = parts[""] if held == [1.0] and "" in parts else Strip(parts, held)
        watched: list[Moment] = []
        if self.barrier is not None:
            whole, watched = self._with_barrier(whole, self.barrier, file, found)
        legs, term = [leg for _, leg in self.legs], _whole(self.legs[0][1].times)
        summary = Summary(
            kind=" / ".join(leg.kind for leg in legs),
            strike=" / ".join("floating" if leg.floating else f"{leg.strike:.7g}" for leg in legs),
            periods=len(sizes),
            start=term.start,
            end=term.end,
            fixings=sum(fixings.values()),
            barrier_dates=len(watched),
            barrier_start=watched[0] if watched else None,
            barrier_end=watched[-1] if watched else None,
            total_volume=sum(sizes),
        )
        return Built(whole, list(dict.fromkeys(found)), summary)

    def used(self, file: MarketFile) -> np.ndarray:
        """Mark the assets of its first leg."""
        return self.legs[0][1].used(file)

    def _periods(self, leg: Written, file: MarketFile) -> dict[str, Written]:
        """Cut a leg into its periods by name. One that is paid once has no name."""
        if self.settlement == "once":
            return {"": self._lagged(leg, file)}
        if not isinstance(span := leg.times, Span):
            raise ValueError(f"{self.settlement} settlement needs a schedule between two dates")
        given = {"payment": leg.payment, "final": leg.final, "count": span.fixings}
        given |= {"time_weights": leg.time_weights, "average_so_far": leg.so_far}
        if clash := [name for name, value in given.items() if value is not None]:
            raise ValueError(
                f"{clash[0]} is given, but each period of a strip has its own: leave it out, or "
                "give settlement as once for a single average over the whole term"
            )
        file.calendar.times([span.start, span.end])  # A mistyped year is named at once.
        periods = periods_of(span, self.settlement)
        return {name: self._lagged(leg._replace(times=x), file) for name, x in periods.items()}

    def _lagged(self, leg: Written, file: MarketFile) -> Written:
        if self.lag is None:
            return leg
        last = leg.final or leg.moments(file)[-1]
        if leg.payment is not None or not isinstance(last, datetime.date):
            raise ValueError("payment_lag needs calendar dates, and no payment")
        paid = business_days_later(np.datetime64(last), self.lag, file.calendar.holidays)
        return leg._replace(payment=paid.item())

    def _with_barrier(
        self, option: Payoff, barrier: WrittenBarrier, file: MarketFile, found: list[str]
    ) -> tuple[Barrier, list[Moment]]:
        """Make the barrier and list its dates, among which are those of the paid periods."""
        legs = [leg for _, leg in self.legs]
        if barrier.weights is None and any(
            not np.array_equal(x.weights, legs[0].weights) for x in legs
        ):
            raise ValueError("the legs have different weights, so give the barrier its own")
        owner = legs[0] if barrier.weights is None else legs[0]._replace(weights=barrier.weights)
        weights = owner._replace(time_weights=None).asset_weights(file, "a barrier")
        if barrier.times is not None:
            watchers = [owner._replace(times=barrier.times)]
        elif any(getattr(leg.times, "frequency", None) == CONTINUOUS for leg in legs):
            raise ValueError("a continuous average has no fixing dates, so give the barrier's")
        else:
            watchers = [x for leg in legs for x in self._periods(leg, file).values()]
        used = weights != 0
        moments = {x for watcher in watchers for x in watcher.shared_moments(file, used)}
        dates = sorted(moments, key=file.calendar.place)
        file.require_correlations(used | np.any([leg.used(file) for leg in legs], axis=0))
        knocked, own = barrier.around(option, file, dates, weights)
        found += own
        return knocked, dates


def periods_of(span: Span, settlement: str) -> dict[str, Span]:
    """Cut a term into the periods that each pay, by name. One that is paid once has no name."""
    if (every := _SETTLEMENTS[settlement]) is None:
        return {"": span}
    if not (isinstance(span.start, datetime.date) and isinstance(span.end, datetime.date)):
        raise ValueError(f"{settlement} settlement needs a schedule between two dates")
    periods = cut_term(span.start, span.end, every)
    return {name: span._replace(start=first, end=last) for name, (first, last) in periods.items()}


def unsaid_settlement(words: list[str], leg: Written) -> list[str]:
    """Warn of a swap or a cap that is paid once only because nothing says how it settles.

    The `words` are those that the file has for its kind.
    """
    named = next((x for word in words for x in canonical(word).split("_") if x in _PERIODIC), None)
    span = _whole(leg.times)
    if not named or leg.payment or span.fixings or not lasts_several_months(span):
        return []
    return [
        f"this {named} lasts several months, and is read as one average that is paid once: say so "
        "with a settlement of once, or give monthly"
    ]


def _whole(times: list[Moment] | Span) -> Span:
    if isinstance(times, Span):
        return times
    return Span(times[0], times[-1], len(times)) if times else Span(0.0, 0.0)


def read_kind(value: Any) -> str:
    """Read the kind of a contract, also in the words of trading systems."""
    return _KINDS.get(word := canonical(text(value)), word)


def read_settlement(value: Any) -> str:
    """Read how often a term pays."""
    words = {"single": "once", "bullet": "once", "annual": "yearly", "annually": "yearly"}
    return choose(words.get(canonical(text(value)), value), _SETTLEMENTS, "settlement")


def usual_settlement(*ends: Any) -> str:
    """A term whose ends are named like `Cal-27` or `Q1-27` is a strip of months."""
    return "monthly" if any(period_of(x) and not month_of(x) for x in ends) else "once"
