"""Model prices of a list of contracts, with their gradients in the market."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian._base.checks import validity
from jaxasian._base.compilation import compiled
from jaxasian._base.numerics import epsilon, matmul
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.contracts import Option, PathOption, Terms
from jaxasian._contracts.padding import pad_dates, round_up
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.method import Draw, Method
from jaxasian._markets.black_scholes import View
from jaxasian._markets.mixture import Market, Mixture
from jaxasian._pricing import engine
from jaxasian._pricing.arguments import as_floats, default_method
from jaxasian._pricing.quantities import Price
from jaxasian._pricing.scenarios import Job
from jaxasian._problems.problem import reduce
from jaxasian._samplers.sampler import seeds_from

_ROUNDINGS = 4
"""About how many roundings an input goes through on its way to the price."""


class Valuation(NamedTuple):
    """One row for each contract."""

    price: Array
    stderr: Array
    rounding: Array
    """The rounding of the terms that cancel in the price, which a formula's error leaves out."""
    gradient: Array
    """In the market's numbers, as `ravel_pytree` orders them."""
    low: Array
    high: Array
    """No volatility or correlation gives a price outside `low` to `high`."""


class Quotes:
    """Contracts stacked into a few shapes, each compiled once whatever the market's map."""

    def __init__(
        self, options: Sequence[Option], assets: int, method: Method | None, key: Array
    ) -> None:
        terms = [option.terms(assets) for option in options]
        places = defaultdict(list)
        for place, (option, term) in enumerate(zip(options, terms, strict=True)):
            dates = len(term.times)
            size = dates if isinstance(option, PathOption) else round_up(dates, 64, 4)
            chosen = method or default_method(option, Price())
            places[chosen, jax.tree.structure(term), size].append(place)
        self._groups = [
            (chosen, _stack([terms[place] for place in group]))
            for (chosen, *_), group in places.items()
        ]
        self._order, self._key = np.argsort(np.concatenate(list(places.values()))), key

    def __call__(self, market: Market) -> Valuation:
        parts = [_value(terms, market, self._key, method=method) for method, terms in self._groups]
        return _in_order(parts, self._order)


def _stack(terms: list[Terms]) -> Terms:
    xp: Any = jnp if is_traced(terms) else np
    dates = max(len(term.times) for term in terms)
    return jax.tree.map(lambda *x: xp.stack(x), *(pad_dates(term, dates) for term in terms))


@jax.jit
def _in_order(parts: list[Valuation], order: Array) -> Valuation:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)


@compiled()
def _value(
    stacked: Terms, market: Market, key: Array, *, method: Method, cpu_only: bool
) -> Valuation:
    stacked, market = as_floats((stacked, market))
    valid = validity(market.checks(jnp.maximum(stacked.times.max(), 1e-9)))
    draws = Draw(seeds_from(key, method.replications), cpu_only=cpu_only)

    def one(terms: Terms) -> Valuation:
        def price(market: Market) -> tuple[Array, Array]:
            result = engine.run(Job(Price(), method, terms, market), draws, valid)
            return result.value, result.stderr

        (value, stderr), gradient = jax.value_and_grad(price, has_aux=True)(market)
        slopes = ravel_pytree(gradient)[0]
        # Each number of the market is itself rounded, and moves the price by its own slope.
        rounding = _ROUNDINGS * epsilon() * matmul(abs(slopes), abs(ravel_pytree(market)[0]))
        return Valuation(value, stderr, rounding, slopes, *_bounds(terms, market))

    return lax.map(one, stacked)


def _bounds(terms: Terms, market: Market) -> tuple[Array, Array]:
    """The intrinsic value on the forwards, and the value of the legs that are received."""
    if isinstance(market, Mixture):
        return jnp.zeros(()), jnp.full((), jnp.inf)
    problem = reduce(terms, market, View())
    if problem.digital or not isinstance(problem.underlying, Arithmetic):
        return jnp.zeros(()), problem.discount * (1.0 if problem.digital else jnp.inf)
    cash = problem.underlying.accrued - problem.strike
    legs = problem.discount * problem.sign * jnp.append(problem.exposures()[1], cash)
    return jnp.maximum(legs.sum(), 0.0), jnp.maximum(legs, 0.0).sum()
