"""A payment once some time has passed: its dates drawn nearer, its new fixings, and its cash."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import as_array
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import evolve, field_names
from jaxasian._contracts.asian_basket import ContinuousAsian
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.continuous import midpoint_schedule
from jaxasian._contracts.knock_out import SAME_TIME, KnockOut
from jaxasian._contracts.note import Note
from jaxasian._contracts.payoff import Payment
from jaxasian._contracts.performance_basket import Performances
from jaxasian._contracts.redeemable import NoteFlows
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows, payoff

TIME_FIELDS = "times", "initial_times", "knock_in_times", "periods", "payment_time", "payment_times"
"""The fields of any contract that hold years from today."""


class PricesAt(Protocol):
    """The prices that contracts see at some times, of which 0 is the later day."""

    def __call__(self, times: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
        """A row for each time. Any table `otherwise` stands in for those that are not known."""


class KnownFixings(NamedTuple):
    """A table of `prices` at some `times`. Those that are not `used` may be mere stand-ins."""

    times: np.ndarray
    prices: np.ndarray
    used: Any = True


def nearer(times: Any, elapsed: float) -> np.ndarray:
    """Count times from a later day, on which those that only rounding keeps from it fall."""
    times = np.asarray(times, np.float64) - elapsed
    return np.where(abs(times) < SAME_TIME, 0.0, times)


@functools.singledispatch
def aged(payment: Any, elapsed: float, prices: PricesAt) -> Any:
    """The same payment on a later day, with a fixing for each date up to and on that day."""
    later = _with_nearer_dates(payment, elapsed)
    return _with_fixings(later, np.asarray(later.times), prices)


@aged.register
def _(payment: NoteFlows | Performances, elapsed: float, prices: PricesAt) -> Any:
    note: Note = _with_nearer_dates(payment.note, elapsed)
    return _with_fixings(note, np.asarray(note.distinct_times()), prices).payments()[0][1]


@aged.register
def _(payment: KnockOut, elapsed: float, prices: PricesAt) -> Any:
    watched, seen = nearer(payment.watched, elapsed), np.asarray(payment.seen) > 0
    past: Any = payment.past
    if (new := (watched <= 0) & ~seen).any():
        rows = prices(watched[new])
        past = np.zeros((len(watched), rows.shape[1])) if past is None else np.array(past)
        past[new] = rows
    fields = {"watched": watched, "until": np.asarray(payment.until) - elapsed, "past": past}
    fields = jax.tree.map(lambda x: np.asarray(as_array("times", x)), fields)
    return evolve(
        payment, leg=aged(payment.leg, elapsed, prices), seen=1.0 * (seen | new), **fields
    )


@aged.register
def _(payment: ContinuousAsian, elapsed: float, prices: PricesAt) -> Any:
    times, begun = np.asarray(payment.times, np.float64), payment.fixings is not None
    cells = times[begun:]
    half = (cells[-1] - cells[0]) / (len(cells) - 1) / 2
    start, end = nearer([times[0] if begun else cells[0] - half, cells[-1] + half], elapsed)
    so_far = None
    if start < 0:
        first, last = max(start, -elapsed), min(end, 0.0)
        # The last price is the only one that is sure to be known.
        old = new = prices(np.array([last if last == 0 else first]))
        old = np.asarray(payment.fixings) if begun else old
        share = (last - first) / (last - start)
        mixed = old ** (1 - share) * new**share if payment.geometric else old + share * (new - old)
        so_far = prices(np.array([start]), mixed)[0]
    times, weights, fixings = midpoint_schedule(start, end, so_far)
    fields = {"times": as_array("times", times), "time_weights": as_array("weights", weights)}
    later = _with_nearer_dates(payment, elapsed)
    return evolve(later, fixings=None if fixings is None else fixings.values, **fields)


def _with_nearer_dates(contract: Any, elapsed: float) -> Any:
    fields = {x: getattr(contract, x) for x in TIME_FIELDS if x in field_names(type(contract))}
    return evolve(contract, **jax.tree.map(lambda x: as_array("times", nearer(x, elapsed)), fields))


def _with_fixings(contract: Any, times: np.ndarray, prices: PricesAt) -> Any:
    known = 0 if contract.fixings is None else len(contract.fixings)
    if not len(new := times[known:][times[known:] <= 0]):
        return contract
    if "fixings" not in field_names(type(contract)):
        if new[0] == 0:  # It is the spot.
            return contract
        raise ValueError(f"a date has passed, but {type(contract).__name__} has no field fixings")
    rows = prices(new)
    old = np.reshape(contract.fixings, (known, -1)) if known else rows[:0]
    return evolve(contract, fixings=as_array("fixings", np.vstack([old, rows])))


def known_fixings(payment: Payment) -> Iterator[KnownFixings]:
    """Yield what a payment holds of past prices. A continuous average so far lies at its start."""
    if isinstance(payment, KnockOut):
        yield from known_fixings(payment.leg)
        if payment.past is not None:
            seen, used = np.asarray(payment.seen) > 0, _weighted(payment.weights)
            yield KnownFixings(
                np.asarray(payment.watched)[seen], np.asarray(payment.past)[seen], used
            )
    elif payment.fixings is not None and (count := len(payment.fixings)):
        note, used = getattr(payment, "note", None), _weighted(getattr(payment, "weights", None))
        used = note.assets_in_use() if isinstance(note, Note) else used
        times, prices = np.asarray(payment.times)[:count], np.reshape(payment.fixings, (count, -1))
        yield KnownFixings(times, np.asarray(prices), used[:count] if np.ndim(used) == 2 else used)


def _weighted(weights: Any) -> Any:
    return True if weights is None else np.asarray(weights) != 0


def cash_paid(terms: Terms, elapsed: float, prices: PricesAt, *, whole: bool) -> float:
    """What some terms have paid before a later day, or all that they pay if they are `whole`."""
    paid = np.array(whole)
    if isinstance(terms.underlying, CashFlows):
        paid = paid | (nearer(terms.underlying.paid_at, elapsed) < 0)
    if not paid.any():
        return 0.0
    # No flow that has been paid depends on a later date, so the day's own prices serve for those.
    table = prices(np.minimum(nearer(terms.times, elapsed), 0.0))
    return float(_paid(terms.contingent(), table, 1.0 * paid))


@jax.jit
def _paid(terms: Terms, table: Array, paid: Array) -> Array:
    terms, table, paid = as_floats((terms, table, paid))
    if isinstance(terms.underlying, CashFlows):
        return terms.underlying.discounted(table[..., None], Conditions(), paid[:, None])[0]
    return jnp.asarray(payoff(terms, table, digital=True))
