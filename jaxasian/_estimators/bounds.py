"""The prices that no market can go beyond."""

import jax.numpy as jnp
from jax import Array

from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, CashFlows, Contingent
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import Scenarios
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.view import View


def price_bounds(market: Market, terms: Terms) -> tuple[Array, Array]:
    """The lowest and the highest price that any volatilities and correlations could give.

    For an arithmetic average they are the intrinsic value on the forwards and, if prices stay
    positive, the value of the legs that are received.
    """
    if terms.linear or isinstance(terms.underlying, Contingent | CashFlows):
        return jnp.full((), -jnp.inf), jnp.full((), jnp.inf)
    if isinstance(market, Scenarios):  # Their forwards may differ.
        return jnp.zeros(()), jnp.full((), jnp.inf)
    exact = market.problem(terms, View())
    problem = lognormal_like(exact)
    if problem.digital or not isinstance(problem.underlying, Arithmetic):
        return jnp.zeros(()), problem.discount * (1.0 if problem.digital else jnp.inf)
    cash = problem.underlying.accrued - problem.strike
    legs = problem.discount * problem.sign * jnp.append(problem.exposures()[1], cash)
    received = jnp.where(exact.stays_positive(), jnp.maximum(legs, 0.0).sum(), jnp.inf)
    return jnp.maximum(legs.sum(), 0.0), received
