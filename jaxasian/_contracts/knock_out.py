"""One payment under a barrier."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.checks import Check
from jaxasian._base.numerics import epsilon
from jaxasian._base.pytree import evolve, is_traced, record, static
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.padding import on_rows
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
        watched, side, level = map(xp.asarray, (self.watched, self.side, self.level))
        weights = xp.broadcast_to(1 / assets if self.weights is None else self.weights, (assets,))
        underlying, until = inner.underlying, xp.asarray(self.until)
        if isinstance(underlying, CashFlows):  # A hit spares the flows that were fixed before it.
            fixed = underlying.fixed_at
            until = xp.where(fixed < fixed[-1], fixed + SAME_TIME, until)[:, None]
        counts, seen = watched <= until, xp.asarray(self.seen) > 0
        alive = xp.ones(counts.shape[:-1])
        if self.past is not None:
            parts = xp.asarray(self.past) * weights
            beyond = side * (parts.sum(axis=1) - level) >= -_rounding(parts)
            alive = 1.0 - (beyond & seen & counts).any(axis=-1)

        coming = (watched <= xp.asarray(self.until)) & ~seen
        times: Any
        if self.own_dates:
            times = inner.times
        elif is_traced((inner.times, watched, coming)):
            times = xp.sort(xp.append(inner.times, xp.where(coming, watched, inner.times[-1])))
        else:
            times = np.union1d(inner.times, watched[coming])
        first = xp.diff(times, prepend=-1.0) > 0  # A repeated date is watched once.
        marks = first & ((times[:, None] == watched) & coming).any(axis=1)
        watch = Watch(side * marks[:, None] * weights, side * level, alive)
        rows = xp.searchsorted(times, inner.times)
        if isinstance(underlying, CashFlows):
            closure = underlying, SomeDates(rows), 1.0 * (times <= until), watch
            return evolve(
                inner, times=times, underlying=evolve(underlying, function=_flows, closure=closure)
            )
        assert isinstance(underlying, Contingent)
        if not self.own_dates:
            moved = underlying.averages and on_rows(underlying, rows, len(times))
            underlying = moved or compose(underlying, SomeDates(rows))
        knocked = evolve(
            underlying, function=_values, closure=(underlying, watch), conditional=True
        )
        return evolve(inner, times=times, underlying=knocked, continuous=False)


def _rounding(parts: Array) -> Array:
    """How far short of the level rounding can leave each row's basket, if it is at the level."""
    return _ROUNDINGS * epsilon() * abs(parts).sum(axis=1)


class Watch(NamedTuple):
    """A barrier on the dates that are still to come, mirrored if need be so that it lies above.

    Attributes:
        table: The basket's weights on each date, which are 0 where it is not watched.
        level: The barrier.
        alive: 0 if it has been hit already, and otherwise 1.
    """

    table: Array
    level: Array
    alive: Array

    def room(self, prices: Array) -> Array:
        """How far the basket is short of the level on each date, or 1 if it is not watched then."""
        table = beside(self.table, prices)
        # Only the first date can be today, on which the basket may stand exactly at the level.
        level = self.level - lax.stop_gradient(_rounding(table[:1] * prices[:1])[0])
        return jnp.where((table != 0).any(axis=1), level - sum_over_assets(table, prices), 1.0)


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
    survives = jax.vmap(conditions.hold)(jnp.where(matters[..., None], watch.room(prices), 1.0))
    discounts = discounts * watch.alive[:, None] * survives
    return inner.discounted(own_dates(prices), conditions, discounts)
