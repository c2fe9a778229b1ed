"""The payments of a trade, put on one timeline so that one set of paths serves them all."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.knock_out import Watch, without_watch
from jaxasian._contracts.padding import map_tables, on_rows, padded_length, used_fixings
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows, Contingent, is_averages


def on_one_timeline(payments: Sequence[tuple[Any, Terms]]) -> Terms:
    """Join payments, each after the number of times that it counts, into one set of cash flows."""
    xp: Any = jnp if is_traced(payments) else np
    times, paid_at = _all_dates([terms.times for _, terms in payments]), list[Array]()
    under = defaultdict(list)  # Payments under one barrier, such as its rebate, share its answer.
    for index, (number, terms) in enumerate(payments):
        first = sum(map(len, paid_at))
        paid_at.append(getattr(terms.underlying, "paid_at", xp.reshape(terms.payment_time, 1)))
        underlying, rows, watch = _on_dates(terms, times)
        payment = _Payment(number, underlying, rows, first + np.arange(len(paid_at[-1])))
        barrier = index if watch is None or is_traced(watch) else _key(watch)
        under[barrier].append((watch, payment))
    groups = defaultdict(list)  # Those of one shape share their code.
    for watches, parts in (zip(*x, strict=True) for x in under.values()):
        leaves, structure = jax.tree.flatten(group := (watches[0], parts))
        groups[structure, *map(np.shape, leaves)].append(group)
    stacked = tuple(jax.tree.map(lambda *x: xp.asarray(x), *group) for group in groups.values())
    smooth = all(is_averages(terms.underlying) for _, terms in payments)
    flows = CashFlows(_joined, stacked, xp.concatenate(paid_at), smooth=smooth)
    return Terms(times, flows, xp.zeros(()), xp.ones(()), flows.paid_at.max(), digital=False)


def _key(watch: Watch) -> tuple[bytes, ...]:
    return tuple(x.tobytes() for x in jax.tree.leaves(watch))


def _all_dates(dates: list[Array]) -> Any:
    # Traced dates cannot be compared, so they may repeat. A period of no length takes no steps.
    times = jnp.sort(jnp.concatenate(dates)) if is_traced(dates) else np.unique(np.hstack(dates))
    return times[np.minimum(np.arange(padded_length(len(times))), len(times) - 1)]


def _on_dates(terms: Terms, times: Any) -> tuple[Any, Any, Watch | None]:
    """A payment's underlying, the rows of the timeline that it reads, and any barrier around it."""
    underlying = terms.contingent().underlying
    rows = (jnp if is_traced(times) else np).searchsorted(times, terms.times)
    if not is_averages(underlying):
        return underlying, rows, None
    underlying, watch = without_watch(on_rows(underlying, rows, len(times)))
    if is_traced(underlying) or used_fixings(evolve(terms, underlying=underlying), 0).any():
        return underlying, None, watch
    return map_tables(lambda x: x[:1], underlying), np.zeros(1, int), watch  # It is known cash.


def bare_timeline(times: Array) -> Terms:
    """Terms that observe every price at these times, from which a market makes paths alone."""
    zero = jnp.zeros(())
    return Terms(
        times, CashFlows(_mean_price, (), times[-1:]), zero, zero + 1, times[-1], digital=False
    )


def _mean_price(prices: Array, conditions: Conditions, discounts: Array) -> Array:
    return prices.mean(axis=(0, 1))


class _Payment(NamedTuple):
    """A `number` of times an `underlying`, which is on some `rows` of the timeline or on all.

    Its cash flows are at these `places` among those of the timeline.
    """

    number: Array
    underlying: CashFlows | Contingent
    rows: Array | None
    places: Any

    def discounted(self, prices: Array, conditions: Conditions, discounts: Array) -> Array:
        prices = prices if self.rows is None else prices[self.rows.astype(int)]
        underlying, discounts = self.underlying, self.number * discounts[self.places.astype(int)]
        if isinstance(underlying, CashFlows):
            return underlying.discounted(prices, conditions, discounts)
        values = underlying.on_paths(prices)
        amount = conditions.positive_part(values[0]) if underlying.struck else values[0]
        margins = values[1 + underlying.struck :]
        return discounts[0] * amount * (conditions.hold(margins) if len(margins) else 1.0)


def _joined(prices: Array, conditions: Conditions, discounts: Array, *groups: Any) -> Array:
    def value(watch: Watch | None, payments: tuple[_Payment, ...]) -> Array:
        paid = jnp.asarray(sum(x.discounted(prices, conditions, discounts) for x in payments))
        return paid if watch is None else watch.alive * paid * conditions.hold(watch.room(prices))

    return jnp.asarray(sum(jax.vmap(value)(*group).sum(axis=0) for group in groups))
