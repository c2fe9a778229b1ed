"""Making autocallables, performance baskets and target redemptions from their term sheets."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.autocallable import Autocallable
from jaxasian._contracts.note import Note
from jaxasian._contracts.performance_basket import PerformanceBasket
from jaxasian._contracts.target_redemption import LAST_PAYMENTS, TargetRedemption
from jaxasian._files import slips
from jaxasian._files.barriers import read_barrier, read_watched
from jaxasian._files.calendar import Span, choose, read_frequency
from jaxasian._files.contracts import LOOKBACK, Paid
from jaxasian._files.document import flag, text
from jaxasian._files.note_terms import NoteTerms
from jaxasian._files.shares import read_level, read_rate
from jaxasian._files.structures import Built, Summary, periods_of, read_kind, read_settlement
from jaxasian._files.text import canonical, suggestion
from jaxasian._files.times import read_times

_PRODUCTS = {
    "autocallable": "autocall(able)?|phoenix|athena",
    "performance": "performance|rainbow",
    "target redemption": "target_?redemption|tarf|tarn",
    LOOKBACK: "look_?back",
}
_SHARED_KEYS = (
    "product",
    "notional",
    "times",
    "assets",
    "weights",
    "payment",
    "payment_lag",
    "barrier",
)
_PER_YEAR = re.compile(r"\s*(p\.?\s?a\.?|per (annum|year))$", re.IGNORECASE)
_WHOLE_MONTHS = 8 / 365
"""A period within so many years of a whole number of months accrues that number, as 30/360 does."""


class Reading(NamedTuple):
    """A note, its last date of each period, what to show of its strike, and any initial levels."""

    note: Note
    dates: list[Moment]
    strike: float
    initial: np.ndarray | None


@lru_cache
def product_in(words: str) -> str | None:
    """Find the product that some words name, such as `Worst-of Phoenix Note`."""
    found = (x for x, y in _PRODUCTS.items() if re.search(f"(^|_)({y})(_|$)", canonical(words)))
    return next(found, None)


def read_product(value: Any) -> str:
    """Read the name of a product."""
    if (product := product_in(text(value))) is None:
        raise ValueError(f"{value!r} is not a product; {suggestion(value, list(_PRODUCTS))}")
    return product


def read_note(product: str, terms: NoteTerms) -> Built:
    """Build a note for a notional of 1, with any barrier around it."""
    (read, keys), file = NOTES[product], terms.file
    terms.section.allow(*_SHARED_KEYS, *keys)
    note, dates, strike, initial = read(terms)
    if (end := float(note.ended_at())) < np.inf:
        ended = dates[int(abs(file.calendar.times(dates) - end).argmin())]
        terms.slips.append(f"it ended on {ended}, so it is worth only what is still to be paid")
    option: Any = note
    watched: list[Moment] = []
    if barrier := read_barrier(terms.section, file, initial):
        if initial is None and isinstance(note, PerformanceBasket):
            raise ValueError("a barrier needs initial levels: give them in place of their dates")
        own = barrier.times or dates
        watched = terms.schedule(own) if isinstance(own, Span) else own
        weights = terms.weights if barrier.weights is None else np.asarray(barrier.weights)
        option, found = barrier.around(note, file, watched, weights * np.ones(len(file.assets)))
        terms.slips += found
    periods = 1 if isinstance(note, PerformanceBasket) else len(dates)
    summary = Summary(
        kind=product,
        strike=f"{strike:.7g}",
        periods=periods,
        start=terms.strike_date or dates[0],
        end=dates[-1],
        fixings=len(note.dates().times),
        barrier_dates=len(watched),
        barrier_start=watched[0] if watched else None,
        barrier_end=watched[-1] if watched else None,
        total_volume=periods if isinstance(note, TargetRedemption) else 1.0,
    )
    return Built(option, list(dict.fromkeys(terms.slips)), summary)


def _autocallable(terms: NoteTerms) -> Reading:
    section, times = terms.section, terms.file.calendar.times
    dates, initial, level = terms.moments("times"), terms.initial(), partial(read_level, section)
    watched, triggers = _knock_in_dates(terms, dates), _triggers(terms, dates)
    make = partial(
        Autocallable,
        times(dates),
        initial,
        triggers,
        coupon=_coupons(terms, dates),
        coupon_barrier=section.get("coupon_barrier", _each(level), None),
        memory=section.get("memory", _yes_or_no, False),
        knock_in=section.get("knock_in", level, None),
        knock_in_times=None if watched is None else times(watched),
        on=section.get("on", read_watched, "worst"),
        weights=terms.weights,
        payment_times=terms.payment_times(dates),
    )
    return Reading(terms.with_fixings(make, dates, watched or ()), dates, triggers[-1], initial)


def _triggers(terms: NoteTerms, dates: list[Moment]) -> np.ndarray:
    """The trigger of each date, which is infinite before the first call."""
    section, places = terms.section, terms.file.calendar.places
    first = section.get("first_call", section.moment, dates[0])
    count = int(np.sum(places(dates) >= places([first])))
    if not count:
        raise ValueError(f"first_call is {first}, after the last date, {dates[-1]}")
    levels = np.asarray(section.get("trigger", _each(partial(read_level, section))))
    step = section.get("step_down", partial(read_rate, section), 0.0)
    if levels.ndim and (step or len(levels) != count):
        raise ValueError(
            f"trigger has {len(levels)} levels: give one for each of the {count} dates on which "
            "the note can be called, or one level with any step_down"
        )
    return np.append(np.full(len(dates) - count, np.inf), levels - abs(step) * np.arange(count))


def _coupons(terms: NoteTerms, dates: list[Moment]) -> Any:
    """The coupon of each date. A yearly rate accrues from the date before."""
    section, rate = terms.section, partial(read_rate, terms.section)
    given = section.table.get("coupon")
    if not (isinstance(given, str) and _PER_YEAR.search(given)):
        return section.get("coupon", _each(rate), 0.0)
    if terms.strike_date is None:
        raise ValueError("a yearly coupon accrues from the strike_date, which is missing")
    years = np.diff(terms.file.calendar.places([terms.strike_date, *dates]))
    months = np.round(12 * years) / 12
    whole = (abs(years - months) < _WHOLE_MONTHS) & (months > 0)
    return section.get("coupon", lambda x: rate(_PER_YEAR.sub("", x))) * np.where(
        whole, months, years
    )


def _knock_in_dates(terms: NoteTerms, dates: list[Moment]) -> list[Moment] | None:
    given = terms.section.table.get("knock_in_times", "final")
    word = canonical(given) if isinstance(given, str) else ""
    if word in ("final", "maturity", "at_maturity", "european"):
        return None
    if word == "observations":
        return dates
    if not word.replace("_", "").isalpha():
        return terms.moments("knock_in_times")
    frequency = terms.section.get("knock_in_times", read_frequency)
    if terms.strike_date is None:
        raise ValueError(
            f"a {frequency} knock-in is watched from the strike_date, which is missing"
        )
    with terms.section.at("knock_in_times"):
        days = terms.schedule(Span(terms.strike_date, dates[-1], None, frequency))
    return [x for x in days if x != terms.strike_date]


def _performance(terms: NoteTerms) -> Reading:
    section, calendar, level = (
        terms.section,
        terms.file.calendar,
        partial(read_level, terms.section),
    )
    dates, first, initial = terms.moments("times"), [], None
    if "initial_times" in section.table:
        if "initial" in section.table:
            raise ValueError("initial and initial_times are both given: keep one")
        first = terms.moments("initial_times")
    elif terms.strike_date is None or terms.is_struck() or "initial" in section.table:
        initial = terms.initial()
    else:
        first = [terms.strike_date]
    paid = terms.payment_times(dates[-1:])
    if (calendar.time(dates[-1]) if paid is None else paid[0]) < 0:
        raise Paid(f"its last fixing, {dates[-1]}, and its payment are past")
    ranks = _ranks(terms)
    make = partial(
        PerformanceBasket,
        calendar.times(dates),
        strike := section.get("strike", level, 1.0),
        initial=initial,
        initial_times=calendar.times(first) if first else None,
        weights=terms.weights if ranks is None else ranks,
        ranked=ranks is not None,
        members=None if ranks is None else 1.0 * terms.used,
        floor=section.get("floor", level, None),
        cap=section.get("cap", level, None),
        kind=section.get("kind", read_kind, "call"),
        payment_time=None if paid is None else paid[0],
    )
    return Reading(terms.with_fixings(make, first, dates), dates, strike, initial)


def _ranks(terms: NoteTerms) -> Any:
    """The weights from the worst performance to the best, or None if they go to the assets."""
    section, count = terms.section, int(terms.used.sum())
    on, ranked = section.get("on", read_watched, "basket"), section.get("ranked", flag, False)
    if on == "basket":
        return section.get("weights", section.numbers) if ranked else None
    if ranked or len(set(terms.weights[terms.used])) > 1:
        raise ValueError(f"the {on} asset has all the weight: leave out the weights, or on")
    return np.eye(count)[0 if on == "worst" else -1]


def _target_redemption(terms: NoteTerms) -> Reading:
    section, times = terms.section, terms.file.calendar.times
    for key in "strike", "target":
        if "%" in str(section.table.get(key)):
            with section.at(key):
                raise ValueError("it is a percentage: give it in the units of the prices")
    periods = _periods(terms)
    sign = (
        1
        if section.get("gains", partial(choose, options=_SIDES, what="side"), "above") == "above"
        else -1
    )
    ends, strikes = [x[-1] for x in periods], np.asarray(section.get("strike", section.numbers))
    parts = terms.weights * list(terms.file.prices.values())
    terms.slips += slips.of_strike(float(strikes.flat[0]), parts, percentage=False)
    make = partial(
        TargetRedemption,
        list(map(times, periods)),
        sign * strikes,
        section.get("target", section.number),
        leverage=section.get("leverage", section.number, 1.0),
        last=section.get(
            "last", partial(choose, options=LAST_PAYMENTS, what="last payment"), "part"
        ),
        weights=sign * terms.weights,
        payment_times=terms.payment_times(ends),
    )
    return Reading(terms.with_fixings(make, *periods), ends, float(strikes.flat[0]), None)


def _periods(terms: NoteTerms) -> list[list[Moment]]:
    """The fixings of each period, from a term that is cut up, or from a list with one of each."""
    section, given = terms.section, terms.section.table.get("times")
    if isinstance(given, list) and given:
        if "settlement" in section.table:
            raise ValueError("settlement is given, but times lists the periods: leave it out")
        return section.get("times", lambda x: [section.moments(each or None) for each in x])
    span = read_times(section, terms.file)
    if not isinstance(span, Span) or span.fixings is not None:
        raise ValueError(
            "give times as a term with no count, or as a list of each period's fixings"
        )
    settlement = section.get("settlement", read_settlement, "monthly")
    if span.frequency in (None, "daily"):
        return list(map(terms.schedule, periods_of(span, settlement).values()))
    dates: list[Any] = terms.schedule(span)
    starts: list[Any] = [x.start for x in periods_of(span, settlement).values()]
    owners = np.searchsorted(starts, dates, "right")
    return [[x for x, y in zip(dates, owners, strict=True) if y == i] for i in np.unique(owners)]


def _each(read: Callable[[Any], float]) -> Callable[[Any], Any]:
    return lambda value: list(map(read, value)) if isinstance(value, list) else read(value)


def _yes_or_no(value: Any) -> bool:
    words = {"yes": True, "y": True, "true": True, "1": True}
    words |= {"no": False, "n": False, "false": False, "0": False}
    return flag(words.get(canonical(value), value) if isinstance(value, str) else value)


_SIDES = "above", "below"
NOTES: dict[str, tuple[Callable[[NoteTerms], Reading], tuple[str, ...]]] = {
    "autocallable": (
        _autocallable,
        (
            *("initial", "strike_date", "trigger", "step_down", "first_call", "coupon"),
            *("coupon_barrier", "memory", "knock_in", "knock_in_times", "on"),
        ),
    ),
    "performance": (
        _performance,
        (
            "initial",
            "strike_date",
            "initial_times",
            "strike",
            "kind",
            "floor",
            "cap",
            "ranked",
            "on",
        ),
    ),
    "target redemption": (
        _target_redemption,
        ("settlement", "strike", "target", "leverage", "last", "gains"),
    ),
}
"""The reader of each note, and its keys beyond those that all share."""
