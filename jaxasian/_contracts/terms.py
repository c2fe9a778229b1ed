"""The one form that every payment is reduced to before a market sees it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import at_least
from jaxasian._base.pytree import evolve, record, static
from jaxasian._contracts.underlyings import CashFlows, Contingent, Custom, Underlying, is_averages


@record
class Terms:
    """What is left of a payment once its past fixings are folded in.

    It is a call, a put or a digital on some underlying. A payment with an amount and conditions of
    its own is a digital whose underlying holds both, so a market need not know of them.

    Attributes:
        times: The `N` fixing times that are still to come, in years from today.
        underlying: The function from the `(N, M)` table of prices to the number that is struck.
        strike: The strike.
        sign: 1 for a call and -1 for a put.
        payment_time: When the payoff is paid, in years from today.
        digital: Whether the payoff is 1 rather than the amount by which it is in the money.
        continuous: Whether the times are the middles of equal cells of a continuous average. On a
            bare timeline it means that prices may be read at any time.
        linear: Whether it is a forward, which pays the underlying less the strike of either sign.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> terms = ja.AsianBasket([-0.5, 0.5], strike=100, fixings=[[90]]).terms(assets=1)
        >>> print(terms.times, terms.underlying(np.array([[120.0]])))
        [0.5] 105.0
    """

    times: Array
    underlying: Underlying
    strike: Array
    sign: Array
    payment_time: Array
    digital: bool = static()
    continuous: bool = static(default=False)
    linear: bool = static(default=False)

    def contingent(self) -> "Terms":
        """Restate a call, a put, a digital or a forward as an amount and its condition."""
        if isinstance(self.underlying, Contingent | CashFlows):
            return self
        values = _forward if self.linear else _digital if self.digital else _option
        closure = self.underlying, self.strike, self.sign
        averages, struck = is_averages(self.underlying), values is _option
        used = getattr(self.underlying, "used", None)
        underlying = Contingent(values, closure, not self.linear, averages, struck, used=used)
        same = {"strike": np.zeros(()), "sign": np.ones(()), "digital": True, "linear": False}
        return evolve(self, underlying=underlying, **same)

    def second_rule(self) -> "Terms":
        """Take a continuous average at the edges of its cells, which errs the other way."""
        if not self.continuous or isinstance(self.underlying, Custom):
            return self
        half = (self.times[-1] - self.times[0]) / (len(self.times) - 1) / 2
        times = jnp.append(at_least(self.times[0] - half, 0.0), self.times + half)
        padded = jnp.pad(self.underlying.weights, ((1, 1), (0, 0)))
        underlying = evolve(self.underlying, weights=(padded[1:] + padded[:-1]) / 2)
        return evolve(self, times=times, underlying=underlying, continuous=False)


def _forward(prices: Array, underlying: Underlying, strike: Array, sign: Array) -> Array:
    return (sign * (underlying(prices) - strike))[None]


def _option(prices: Array, *terms: Any) -> Array:
    return jnp.concatenate([_forward(prices, *terms)] * 2)


def _digital(prices: Array, *terms: Any) -> Array:
    excess = _forward(prices, *terms)
    return jnp.concatenate([jnp.ones_like(excess), excess])
