"""A position on two days: which trades are the same, and how much time lies between."""

import difflib
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.checks import Numbers, as_array, require_type
from jaxasian._base.labels import NamedList, meaningful, split, split_items
from jaxasian._base.names import Names
from jaxasian._base.notices import warn
from jaxasian._base.pytree import field_names
from jaxasian._books.position import Holdings, as_book
from jaxasian._contracts.ageing import TIME_FIELDS
from jaxasian._contracts.asian_basket import ContinuousAsian
from jaxasian._contracts.barrier import Bond
from jaxasian._contracts.knock_out import SAME_TIME
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._markets.market import Market

_A_DAY = "the Trades of read_book, or a pair of options and a market"

_AGEING = *TIME_FIELDS, "fixings", "time_weights"
"""The fields of a contract that change as time passes."""


class Day(NamedTuple):
    """The `holdings` of one day, and its `market`."""

    holdings: Holdings
    market: Market

    @classmethod
    def read(cls, name: str, given: Any, quantities: Numbers | None) -> "Day":
        """Read `Trades` or a pair. Labelled quantities may name the other day's trades too."""
        if hasattr(given, "market") and hasattr(given, "quantities"):
            quantities = given.quantities if quantities is None else quantities
            given = given.options, given.market
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"{name} is {given!r:.80}: give {_A_DAY}")
        require_type(f"the market of {name}", given[1], Market, "a market, such as BlackScholes")
        (options, names), held = split_items(as_book(given[0])), split("quantities", quantities)
        labels = meaningful(held.labels(0))
        if names and labels and set(names) < set(labels):
            quantities = [held.values[labels.index(x)] for x in names]
        return cls(
            Holdings.read(NamedList(options, names) if names else options, quantities), given[1]
        )


def quantities_by_day(quantities: Any) -> tuple[Any, Any]:
    """Take one set of quantities for both days, or a pair with one for each."""
    if isinstance(quantities, tuple | list) and len(quantities) == 2:
        first, second = quantities
        if all(x is None or isinstance(x, Mapping) or np.ndim(x) for x in quantities):
            return first, second
    return quantities, quantities


class Matches(NamedTuple):
    """Each trade's place on either day, or None where it is not held, and their `names`."""

    places: list[tuple[int | None, int | None]]
    names: Names | None

    @classmethod
    def of(cls, before: Holdings, after: Holdings) -> "Matches":
        """Match the trades by name or, without names, by their order and their terms."""
        named = all(not x.options or (x.names and all(x.names)) for x in (before, after))
        found = _by_name(before.names, after.names) if named else _in_order(before, after)
        new = sorted(set(range(len(after.options))) - set(found.values()))
        places: list[Any] = [(i, found.get(i)) for i in range(len(before.options))]
        names = (*(before.names or ()), *((after.names or ())[i] for i in new if named))
        return cls(places + [(None, i) for i in new], names if named and names else None)


def _by_name(before: Names | None, after: Names | None) -> dict[int, int]:
    def numbered(names: Names | None) -> dict[tuple[Any, int], int]:
        seen, found = Counter[Any](), {}
        for place, name in enumerate(names or ()):
            found[name, seen[name]] = place
            seen[name] += 1
        return found

    later = numbered(after)
    return {place: later[name] for name, place in numbered(before).items() if name in later}


def _in_order(before: Holdings, after: Holdings) -> dict[int, int]:
    """Where trades have only changed their terms, they are matched by place."""
    old, new = (list(map(_lasting_terms, day.options)) for day in (before, after))
    runs = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
    return {
        first + i: later + i
        for _, first, stop, later, later_stop in runs
        for i in range(stop - first if stop - first == later_stop - later else 0)
    }


def _last_payment(option: Any) -> Payment | None:
    """The payment of a trade that stays on the book longest, leaving aside any rebate."""
    payments = (x.observer for _, x in option.leaves()) if isinstance(option, Payoff) else ()
    own = [x for x in payments if not isinstance(x, Bond)]
    return max(own, key=lambda x: float(x.paid_at), default=None)


def _lasting_terms(option: Any) -> Any:
    """What tells a trade from others on any day."""
    if (payment := _last_payment(option)) is None:
        return None
    contract = getattr(payment, "note", payment)
    fields = [getattr(contract, x) for x in field_names(type(contract)) if x not in _AGEING]
    terms = (np.asarray(x).tobytes() for x in jax.tree.leaves(fields) if not callable(x))
    return type(option), type(contract), *terms


def time_between(before: Holdings, after: Holdings, matches: Matches) -> float:
    """Find by how much the dates of most trades have drawn nearer."""
    gaps = []
    for first, second in matches.places:
        if first is not None and second is not None:
            old, new = (_last_payment(x) for x in (before.options[first], after.options[second]))
            if old is not None and type(old) is type(new) and new is not None:
                gaps += _gap(old, new)
    if not gaps:
        if before.options:
            warn(
                "the two days have no trade in common that shows the time between them, so it is "
                "taken to be 0: give elapsed"
            )
        return 0.0
    gaps.sort()
    agreeing = np.searchsorted(gaps, np.add(gaps, 2 * SAME_TIME)) - np.arange(len(gaps))
    start = int(agreeing.argmax())
    gap = float(np.median(gaps[start : start + agreeing[start]]))
    return 0.0 if abs(gap) < SAME_TIME else gap


def _gap(old: Payment, new: Payment) -> list[float]:
    """The first date that was still to come is the one that rounding harms least."""
    times = [np.asarray(x.times, np.float64) for x in (old, new)]
    if isinstance(old, ContinuousAsian):
        return [float(old.paid_at) - float(new.paid_at)]
    if len(times[0]) != len(times[1]):
        return []
    place = int(np.argmax(times[0] > 0))
    return [times[0][place] - times[1][place]]


def read_elapsed(elapsed: Any) -> float:
    """Check the years between the two days."""
    as_array("elapsed", elapsed, 0)
    if not 0 <= (years := float(elapsed)) < np.inf:
        raise ValueError(
            f"the time from before to after is {years:.4g} years: give the earlier day first"
        )
    return years
