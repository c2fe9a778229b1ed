"""The functions of the path that options are written on."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.autodiff import only_once
from jaxasian._base.numerics import at_least
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.conditions import Conditions, Rough

NEGATIVE = "prices can then be negative, and so have no geometric average"


@record
class Arithmetic:
    """The average `accrued + sum(weights * prices)`, in which `accrued` holds the past fixings."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        return self.accrued + _weighted_sum(self.weights, prices)


@record
class Geometric:
    """The average `exp(accrued + sum(weights * log(prices)))`."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        # A futures contract with a smile can, very rarely, be negative. It then counts as 0.
        logs = jnp.log(at_least(prices, jnp.finfo(jnp.result_type(float)).tiny))
        return jnp.exp(self.accrued + _weighted_sum(self.weights, logs))


@record
class Custom:
    """A function of the table of prices, and of the traced values that it closes over.

    Any table `used`, `(1, M)`, marks the assets that it depends on. All that has two axes in the
    closure then has a column for each asset, so that a book can drop the others.
    """

    function: Callable[..., Array] = static()
    closure: tuple[Any, ...] = ()
    used: Array | None = dataclasses.field(default=None, kw_only=True)

    def __call__(self, prices: Array) -> Array:
        return self.values(prices)

    def values(self, prices: Array) -> Array:
        """All that the function returns."""
        if not is_averages(self):
            # The derivative of a user's `max` is NaN if XLA rounds its argument in two ways.
            prices = only_once(prices)
        return jnp.asarray(self.function(prices, *self.closure), prices.dtype)


@record
class Contingent(Custom):
    """A function whose `values` are an amount and then, if it is `conditional`, its conditions.

    As an underlying it is the least of the conditions, or else the amount. If it is made of
    `averages` alone, its values are smooth, every table in it holds weights by date and asset,
    and prices may have a last axis of paths. If it is `struck`, its first condition is that the
    amount be positive, as for a call or a put.
    """

    conditional: bool = static(default=True)
    averages: bool = static(default=False)
    struck: bool = static(default=False)

    def __call__(self, prices: Array) -> Array:
        values = self.values(prices)[int(self.conditional) :]
        # The derivative of `min` compares values that XLA may have rounded in two ways.
        return values[values.argmin()]

    def on_paths(self, prices: Array) -> Array:
        """The `values` for prices with a last axis of paths."""
        if self.averages:  # This is twice as fast, since `vmap` would transpose.
            return self.values(prices)
        return jax.vmap(self.values, -1, -1)(prices)


@record
class CashFlows(Custom):
    """`F` cash flows, as a function of prices, `Conditions` and discounts that returns their value.

    Attributes:
        paid_at: When each flow is paid.
        fixed_at: The last date that each depends on.
        observations: The functions that turn a market's random columns into those prices.
        smooth: Whether it is sure to have no kinks but those that it leaves to the conditions.
    """

    paid_at: Any = None
    fixed_at: Any = None
    observations: tuple[Any, ...] = ()
    smooth: bool = static(default=False)

    def discounted(self, prices: Array, conditions: Conditions, discounts: Array) -> Array:
        """The sum of the flows times their `discounts`, `(F, P or 1)`, for prices `(N, M, P)`."""
        return self.function(prices, conditions, discounts, *self.closure)

    def observed(self, columns: Array) -> Array:
        """Apply the `observations` to a table, which may have a last axis of paths."""
        for observation in self.observations:
            columns = observation(columns)
        return columns

    def values(self, prices: Array) -> Array:
        """Roughly the sum of the flows, so that it can stand in for an option's underlying."""
        ones = jnp.ones((len(self.paid_at), 1))
        return self.discounted(self.observed(prices)[..., None], Rough(), ones)[0]


Underlying = Arithmetic | Geometric | Custom


@record
class AfterFixings:
    """The function that puts past `fixings` above a table of prices, up to so many `dates`."""

    fixings: Array
    dates: int = static()

    def __call__(self, prices: Array) -> Array:
        return jnp.concatenate([self.fixings, prices])[: self.dates]


@record
class SomeDates:
    """The function that picks some `rows` of a table of prices."""

    rows: Array

    def __call__(self, prices: Array) -> Array:
        return prices[self.rows.astype(int)]


def is_averages(underlying: Underlying) -> bool:
    """Whether an underlying is made of weighted averages, and so knows its dates and assets."""
    return getattr(underlying, "averages", not isinstance(underlying, Custom))


def beside(table: Array, prices: Array) -> Array:
    """Give a table an axis for the paths, if these prices have one."""
    return table[..., None] if prices.ndim > 2 else table


def sum_over_assets(weights: Array, prices: Array) -> Array:
    """The weighted sum on each date. With a few assets, XLA is quicker if that is written out."""
    if prices.shape[1] > 4:
        return (weights * prices).sum(axis=1)
    return functools.reduce(
        operator.add, (weights[:, i] * prices[:, i] for i in range(prices.shape[1]))
    )


def _weighted_sum(weights: Array, prices: Array) -> Array:
    """Unlike `einsum`, this takes the axes in their order, which spares a copy of the prices."""
    return jnp.tensordot(weights, prices, 2, precision=lax.Precision.HIGHEST)


def compose(underlying: Underlying, table: Any) -> Any:
    """Apply an underlying to a `table`, which is a pytree that is a function of other prices."""
    if isinstance(underlying, CashFlows):
        return evolve(underlying, observations=(table, *underlying.observations))
    like = underlying if isinstance(underlying, Custom) else Custom(_composed)
    return evolve(like, function=_composed, closure=(underlying, table))


def _composed(prices: Array, underlying: Any, table: Callable[[Array], Array]) -> Array:
    return getattr(underlying, "values", underlying)(table(prices))


def value_at(prices: Array, underlying: Contingent, place: Array) -> Array:
    """The function of a `Custom` underlying that is one of the values of a contingent one."""
    return underlying.values(prices)[place]


def payoff(claim: Any, prices: Array, digital: bool) -> Array:
    """What is paid for a table of prices by anything with an `underlying`, `strike` and `sign`."""
    if isinstance(claim.underlying, Contingent):
        values = claim.underlying.values(prices)
        return jnp.where((values[1:] > 0).all(), values[0], 0.0)
    excess = claim.sign * (claim.underlying(prices) - claim.strike)
    return jnp.where(excess > 0, 1.0 if digital else excess, 0.0)
