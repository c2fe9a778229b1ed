"""The payments of a trade, put on one timeline so that one set of paths serves them all."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.pytree import is_traced
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.knock_out import Watch, without_watch
from jaxasian._contracts.padding import map_tables, on_rows, padded_length
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows, Contingent, is_averages


def on_one_timeline(payments: Sequence[tuple[Any, Terms]]) -> Terms:
    """Join payments, each after the number of times that it counts, into one set of cash flows."""
    xp: Any = jnp if is_traced(payments) else np
    dates = [terms.times for _, terms in payments]
    # Traced dates cannot be compared, so they may repeat. A period of no length takes no steps.
    times = jnp.sort(jnp.concatenate(dates)) if is_traced(dates) else np.unique(np.hstack(dates))
    times = times[np.minimum(np.arange(padded_length(len(times))), len(times) - 1)]

    under = defaultdict(list)  # Payments under one barrier, such as its rebate, share its answer.
    paid_at: list[Array] = []
    for index, (number, terms) in enumerate(payments):
        underlying: Any = terms.contingent().underlying
        rows, watch = (jnp if is_traced(dates) else np).searchsorted(times, terms.times), None
        if is_averages(underlying):
            (underlying, watch), rows = without_watch(on_rows(underlying, rows, len(times))), None
            if not (
                is_traced(underlying)
                or any(np.ndim(x) == 2 and x.any() for x in jax.tree.leaves(underlying))
            ):
                underlying, rows = (
                    map_tables(lambda x: x[:1], underlying),
                    np.zeros(1, int),
                )  # It is cash.
        first = sum(map(len, paid_at))
        paid_at.append(getattr(underlying, "paid_at", xp.reshape(terms.payment_time, 1)))
        payment = _Payment(number, underlying, rows, first + np.arange(len(paid_at[-1])))
        known = watch is not None and not is_traced(watch)
        under[np.hstack(list(map(np.ravel, watch))).tobytes() if known else index].append(
            (watch, payment)
        )
    groups = defaultdict(list)  # Those of one shape share their code.
    for watches, parts in (zip(*x, strict=True) for x in under.values()):
        leaves, structure = jax.tree.flatten(group := (watches[0], parts))
        groups[structure, *map(np.shape, leaves)].append(group)
    stacked = tuple(jax.tree.map(lambda *x: xp.asarray(x), *group) for group in groups.values())
    smooth = all(is_averages(terms.underlying) for _, terms in payments)
    flows = CashFlows(_joined, stacked, xp.concatenate(paid_at), smooth=smooth)
    return Terms(times, flows, np.zeros(()), np.ones(()), flows.paid_at.max(), digital=False)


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
    places: Array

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
        paid = sum(x.discounted(prices, conditions, discounts) for x in payments)
        return paid if watch is None else watch.alive * paid * conditions.hold(watch.room(prices))

    return jnp.asarray(sum(jax.vmap(value)(*group).sum(axis=0) for group in groups))
