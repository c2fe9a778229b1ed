"""The functions of the path that options are written on."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.autodiff import only_once
from jaxasian._base.numerics import at_least, einsum
from jaxasian._base.pytree import evolve, record, static

NEGATIVE = "prices can then be negative, and so have no geometric average"


@record
class Arithmetic:
    """The average `accrued + sum(weights * prices)`, in which `accrued` holds the past fixings."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        return self.accrued + einsum("ja,ja...", self.weights, prices)


@record
class Geometric:
    """The average `exp(accrued + sum(weights * log(prices)))`."""

    weights: Array
    accrued: Array

    def __call__(self, prices: Array) -> Array:
        # A futures contract with a smile can, very rarely, be negative. It then counts as 0.
        logs = jnp.log(at_least(prices, jnp.finfo(jnp.result_type(float)).tiny))
        return jnp.exp(self.accrued + einsum("ja,ja...", self.weights, logs))


@record
class Custom:
    """A user's function of the table of prices, and of the traced values that it closes over."""

    function: Callable[..., Array] = static()
    closure: tuple[Any, ...] = ()

    def __call__(self, prices: Array) -> Array:
        return self.values(prices)

    def values(self, prices: Array) -> Array:
        """All that the function returns."""
        if not is_averages(self):
            # The derivative of a user's `max` is NaN if XLA rounds its argument in two ways.
            prices = only_once(prices, lax.stop_gradient(prices))
        return jnp.asarray(self.function(prices, *self.closure), prices.dtype)


@record
class Contingent(Custom):
    """A function whose `values` are an amount and then, if it is `conditional`, its conditions.

    As an underlying it is the least of the conditions, or else the amount. If it is made of
    `averages` alone, its values are smooth, every table in it holds weights by date and asset,
    and prices may have a last axis of paths.
    """

    conditional: bool = static(default=True)
    averages: bool = static(default=False)

    def __call__(self, prices: Array) -> Array:
        values = self.values(prices)[int(self.conditional) :]
        # The derivative of `min` compares values that XLA may have rounded in two ways.
        return values[values.argmin()]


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


def compose(underlying: Underlying, table: Any) -> Any:
    """Apply an underlying to a `table`, which is a pytree that is a function of other prices."""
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
