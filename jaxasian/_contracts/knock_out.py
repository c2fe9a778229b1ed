"""One payment under a barrier."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.autodiff import only_once
from jaxasian._base.checks import Check
from jaxasian._base.numerics import epsilon
from jaxasian._base.pytree import evolve, is_traced, record, static
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.padding import on_rows, used_assets
from jaxasian._contracts.payoff import Payment
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import (
    CashFlows,
    Contingent,
    SomeDates,
    beside,
    compose,
    sum_over_assets,
)

SAME_TIME = 1e-6
"""Half a minute in years, which is more than float32 rounds a time by."""
_ROUNDINGS = 4
"""A price, its weight, their sum and the level have each been rounded."""
_SENSES = {"worst": -1.0, "best": 1.0}


@record
class KnockOut(Payment):
    """A `leg` that is paid only if a basket stays on one side of a level. `Barrier` makes these.

    Attributes:
        leg: The payment.
        watched: The `W` times at which the basket is watched.
        until: The time after which a hit no longer matters to this leg.
        weights: The basket's weights, or None for equal ones.
        level: The barrier.
        side: 1 for a barrier above the basket, and -1 for one below.
        seen: 1 for each watched time whose prices are known.
        past: Those prices, of shape `(W, M)`, or None if no time has any.
        own_dates: Whether the watched times are the leg's own.
        on: Whether the `"basket"` is watched, or its `"worst"` or `"best"` term.
    """

    leg: Payment
    watched: Array
    until: Array
    weights: Any
    level: Array
    side: Array
    seen: Array
    past: Array | None
    own_dates: bool = static()
    on: str = static()

    @property
    def times(self) -> Array:
        xp = self._namespace()
        own, watched, until = map(xp.asarray, (self.leg.times, self.watched, self.until))
        return xp.append(own[:-1], xp.maximum(own[-1], xp.minimum(watched.max(), until)))

    @property
    def observer(self) -> Payment:
        return self.leg.observer

    @property
    def paid_at(self) -> Array:
        return self.leg.paid_at

    def amount(self, prices: Array) -> Array:
        raise NotImplementedError("a barrier's table of prices is on dates of its own")

    def checks(self) -> Iterator[Check]:
        return self.leg.checks()

    def check_shapes(self, assets: int) -> None:
        self.leg.check_shapes(assets)
        if np.shape(self.weights) not in ((), (assets,)):
            shape = np.shape(self.weights)
            raise ValueError(f"the barrier's weights have shape {shape}: give one for each asset")
        if self.past is not None and self.past.shape[1] != assets:
            raise ValueError(f"the barrier's fixings need a column for each of {assets} assets")
        if self.weights is None and assets > 1 and not hasattr(self.observer, "weights"):
            raise ValueError("option has no weights, so give the barrier weights of its own")

    def terms(self, assets: int) -> Terms:
        xp, inner = self._namespace(), self.leg.terms(assets).contingent()
        underlying, until = inner.underlying, xp.asarray(self.until)
        if isinstance(underlying, CashFlows):  # A hit spares the flows that were fixed before it.
            fixed = underlying.fixed_at
            until = xp.where(fixed < fixed[-1], fixed + SAME_TIME, until)[:, None]
        times, watch = self._watch(inner.times, until, assets)
        rows, used = xp.searchsorted(times, inner.times), used_assets(inner)
        used = None if used is None else 1.0 * (used | watch.table.any(axis=0))[None]
        if isinstance(underlying, CashFlows):
            closure = underlying, SomeDates(rows), 1.0 * (times <= until)[..., None], watch
            flows = evolve(underlying, function=_flows, closure=closure, used=used)
            return evolve(inner, times=times, underlying=flows)
        assert isinstance(underlying, Contingent)
        if not self.own_dates:
            moved = underlying.averages and on_rows(underlying, rows, len(times))
            underlying = moved or compose(underlying, SomeDates(rows))
        averages = underlying.averages and self.on == "basket"
        knocked = evolve(
            underlying, function=_values, closure=(underlying, watch), conditional=True
        )
        knocked = evolve(knocked, averages=averages, used=None if averages else used)
        return evolve(inner, times=times, underlying=knocked, continuous=False)

    def _watch(self, own: Array, until: Array, assets: int) -> tuple[Array, "Watch"]:
        """Join the coming watched times to the leg's `own`, and put the barrier on those."""
        xp, watched = self._namespace(), self._namespace().asarray(self.watched)
        coming = (watched <= xp.asarray(self.until)) & (xp.asarray(self.seen) == 0)
        times: Any
        if self.own_dates:
            times = own
        elif is_traced((own, watched, coming)):
            times = xp.sort(xp.append(own, xp.where(coming, watched, own[-1])))
        else:
            times = np.union1d(own, watched[coming])
        first = xp.diff(times, prepend=-1.0) > 0  # A repeated date is watched once.
        marks = first & ((times[:, None] == watched) & coming).any(axis=1)
        alive = 1.0 - (self._past_hits(assets) & (watched <= until)).any(axis=-1)
        side, level = xp.asarray(self.side), xp.asarray(self.level)
        sense = None if self.on == "basket" else side * _SENSES[self.on]
        return times, Watch(
            side * marks[:, None] * self._weights(assets), side * level, alive, sense
        )

    def _past_hits(self, assets: int) -> Array:
        """Mark the watched times whose fixings have hit the barrier."""
        xp = self._namespace()
        if self.past is None:
            return xp.zeros(len(self.watched), bool)
        weights, side, level = self._weights(assets), xp.asarray(self.side), xp.asarray(self.level)
        parts = xp.asarray(self.past) * weights
        if sense := _SENSES.get(self.on):
            parts = sense * xp.where(weights != 0, sense * parts, -np.inf).max(axis=1)[:, None]
        beyond = side * (parts.sum(axis=1) - level) >= -_rounding(parts)
        return beyond & (xp.asarray(self.seen) > 0)

    def _weights(self, assets: int) -> Array:
        usual = 1 / assets if self.on == "basket" else 1.0
        return self._namespace().broadcast_to(
            usual if self.weights is None else self.weights, assets
        )


@record
class Touch(KnockOut):
    """A payment of 1 on the date on which the barrier is first hit. Its `leg` is a bond."""

    def terms(self, assets: int) -> Terms:
        xp, terms = self._namespace(), self.leg.terms(assets)
        times, watch = self._watch(terms.times, xp.asarray(self.until), assets)
        hits = self._past_hits(assets)
        today = hits.any() & ~(hits & (xp.asarray(self.watched) < 0)).any()
        dates, used = xp.append(0.0, times), 1.0 * watch.table.any(axis=0)[None]
        flows = CashFlows(_hits, (watch, 1.0 * today), dates, dates, used=used)
        return Terms(times, flows, xp.zeros(()), xp.ones(()), terms.payment_time, digital=False)


def _rounding(parts: Array) -> Array:
    """How far short of the level rounding can leave each row's basket, if it is at the level."""
    return _ROUNDINGS * epsilon() * abs(parts).sum(axis=1)


class Watch(NamedTuple):
    """A barrier on the dates that are still to come, mirrored if need be so that it lies above.

    Attributes:
        table: The basket's weights on each date, which are 0 where it is not watched.
        level: The barrier.
        alive: 0 if it has been hit already, and otherwise 1.
        sense: 1 to watch the basket's largest term, -1 for its least, or None for its sum.
    """

    table: Array
    level: Array
    alive: Array
    sense: Array | None

    def room(self, prices: Array) -> Array:
        """How far the basket is short of the level on each date, or 1 if it is not watched then."""
        table = beside(self.table, prices)
        # Only the first date can be today, on which the basket may stand exactly at the level.
        level = self.level - lax.stop_gradient(_rounding(table[:1] * prices[:1])[0])
        if self.sense is None:
            watched = sum_over_assets(table, prices)
        else:
            terms = jnp.where(table != 0, self.sense * table * prices, -1 / epsilon() ** 2)
            watched = self.sense * only_once(terms).max(axis=1)
        return jnp.where((table != 0).any(axis=1), level - watched, 1.0)


def without_watch(underlying: Any) -> tuple[Any, Watch | None]:
    """Take the barrier off a payment on averages, if that leaves it no condition that jumps."""
    if underlying.function is _values and underlying.averages:
        inner, watch = underlying.closure
        if inner.function is not _values and (inner.struck or not inner.conditional):
            return inner, watch
    return underlying, None


def _values(prices: Array, inner: Contingent, watch: Watch) -> Array:
    values = inner.values(prices)
    return jnp.concatenate([watch.alive * values[:1], values[1:], watch.room(prices)])


def _flows(
    prices: Array,
    conditions: Conditions,
    discounts: Array,
    inner: CashFlows,
    own_dates: SomeDates,
    matters: Array,
    watch: Watch,
) -> Array:
    """The flows of a contract, given whether a hit on each date `matters` to each of them."""
    survives = jax.vmap(conditions.hold)(jnp.where(matters, watch.room(prices), 1.0))
    discounts = discounts * watch.alive[:, None] * survives
    return inner.discounted(own_dates(prices), conditions, discounts)


def _hits(
    prices: Array, conditions: Conditions, discounts: Array, watch: Watch, today: Array
) -> Array:
    """The value of 1 at the first hit, which may have been among the fixings of `today`."""
    survived = conditions.hold_so_far(watch.room(prices))
    hits = -jnp.diff(survived, axis=0, prepend=1.0)
    return today * discounts[0] + watch.alive * (discounts[1:] * hits).sum(axis=0)
