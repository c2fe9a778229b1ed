"""The one description of a contract on a market that constructions and estimators see."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.pytree import record, static
from jaxasian._contracts.contracts import Terms
from jaxasian._contracts.underlyings import Underlying
from jaxasian._curves.curves import Curve
from jaxasian._markets.black_scholes import BlackScholes, View


@record
class Problem:
    """The price is `discount * E[payoff(sign * (underlying(prices) - strike))]`.

    `prices` is an `(N, M)` table of lognormals with means `forwards`, whose logarithms have
    independent steps with covariances `increments`, `(N, M, M)`.
    """

    times: Array
    base_forwards: Array
    levels: Array
    """The factor by which a shift moves each spot, or a single 1. Spot Greeks are far cheaper for
    an estimator that applies it last."""
    increments: Array
    underlying: Underlying
    strike: Array
    sign: Array
    discount: Array
    digital: bool = static()
    separable: bool = static()
    """Whether every increment is a multiple of one matrix."""

    @property
    def forwards(self) -> Array:
        """The mean of each price."""
        return self.base_forwards * self.levels

    def exposures(self) -> tuple[Array, Array]:
        """The underlying at the forwards, and its gradient there in the log prices."""
        level, gradient = jax.value_and_grad(self.underlying)(self.forwards)
        return level, gradient * self.forwards


def reduce(terms: Terms, market: BlackScholes, view: View) -> Problem:
    """Describe a contract on a market."""
    return Problem(
        times=jnp.asarray(terms.times),
        base_forwards=market._forwards(terms.times, view),
        levels=market._levels(view),
        increments=market._increments(terms.times, view),
        underlying=terms.underlying,
        strike=terms.strike,
        sign=terms.sign,
        discount=market._discount(terms.payment_time, view),
        digital=terms.digital,
        separable=not (isinstance(market.vol, Curve) or isinstance(market.correlation, Curve)),
    )
