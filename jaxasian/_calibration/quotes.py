"""Model prices of a list of contracts, with their gradients in the market."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxasian._base.checks import Numbers, as_array, as_labelled, enforce, finite, validity
from jaxasian._base.compilation import compiled
from jaxasian._base.labels import matching_order
from jaxasian._base.names import Names
from jaxasian._base.numerics import epsilon, matmul
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.contract import Contract, Terms
from jaxasian._contracts.padding import pad_dates, round_up
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Price
from jaxasian._markets.market import Market
from jaxasian._pricing import replications
from jaxasian._pricing.arguments import as_floats, checked_terms, default_method
from jaxasian._pricing.jumps import warn_of_jumps
from jaxasian._samplers.sampler import seeds_from

ONCE = "fitted parameters can be differentiated only once: take differences of their gradient"
_FEW_DATES, _DATE_GROWTH = 64, 4
"""Contracts of up to 64, 256, 1024, ... dates share a program, padded to the longest of them."""
_ROUNDINGS = 4
"""About how many roundings an input goes through on its way to the price."""


class Valuation(NamedTuple):
    """Model prices with their errors and gradients, in one row for each contract."""

    price: Array
    stderr: Array
    rounding: Array
    """The rounding of the terms that cancel in the price, which a formula's error leaves out."""
    gradient: Array
    """The price's gradient in the market's numbers, in the order of `ravel_pytree`."""
    low: Array
    high: Array
    """No volatility or correlation gives a price outside `low` to `high`."""


class Quotes:
    """Contracts stacked into a few shapes, each compiled once whatever the market's map."""

    def __init__(
        self, options: Sequence[Contract], market: Market, method: Method | None, key: Array
    ) -> None:
        terms = [checked_terms(option, market) for option in options]
        places = defaultdict(list)
        for place, (option, term) in enumerate(zip(options, terms, strict=True)):
            warn_of_jumps(term, market)
            dates = len(term.times)
            size = round_up(dates, _FEW_DATES, _DATE_GROWTH) if option.weighted else dates
            chosen = method or default_method(option, market, Price())
            places[chosen, jax.tree.structure(term), size].append(place)
        self._groups = [
            (chosen, _stack([terms[place] for place in group]))
            for (chosen, *_), group in places.items()
        ]
        self._order, self._key = np.argsort(np.concatenate(list(places.values()))), key

    def __call__(self, market: Market) -> Valuation:
        parts = [_value(terms, market, self._key, method=method) for method, terms in self._groups]
        return _in_order(parts, self._order)


def per_quote(
    count: int,
    source: str,
    names: Names | None,
    name: str,
    numbers: Numbers,
    *,
    broadcast: bool = True,
) -> Array:
    """Read one number for each of `count` quotes, in the order of the `names` of `source`."""
    given = as_labelled(name, numbers, 0, 1)
    values = as_array(
        name, given.take(matching_order(name, given.labels(0), source, names), 0).values
    )
    if values.shape != (count,) and not (values.ndim == 0 and (broadcast or count == 1)):
        raise ValueError(f"{name} has shape {values.shape}: give one for each of {count} options")
    enforce([finite(name, values)])
    return as_array(name, (jnp if is_traced(values) else np).broadcast_to(values, (count,)))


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
            priceable = valid * validity(market.contract_checks(terms))
            result = replications.run(Job(Price(), method, terms), market, draws, priceable)
            return result.value, result.stderr

        (value, stderr), gradient = jax.value_and_grad(price, has_aux=True)(market)
        slopes = ravel_pytree(gradient)[0]
        # Each number of the market is itself rounded, and moves the price by its own slope.
        rounding = _ROUNDINGS * epsilon() * matmul(abs(slopes), abs(ravel_pytree(market)[0]))
        return Valuation(value, stderr, rounding, slopes, *market.price_bounds(terms))

    return lax.map(one, stacked)
