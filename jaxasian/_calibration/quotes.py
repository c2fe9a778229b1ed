"""Model prices of a list of contracts, with their gradients in the market."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxasian._base import side_by_side
from jaxasian._base.checks import Numbers, as_array, as_labelled, enforce, finite, validity
from jaxasian._base.compilation import compiled
from jaxasian._base.labels import matching_order
from jaxasian._base.names import Names
from jaxasian._base.numerics import as_floats, epsilon, matmul
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.padding import pad_dates, round_up
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows, is_averages
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Price
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_terms
from jaxasian._pricing.batches import Batch, Entry, Setting, price_batch
from jaxasian._pricing.jumps import warn_of_jumps
from jaxasian._pricing.routes import stages_for, timeline_job, timelines
from jaxasian._pricing.stages import Request, Stage

ONCE = "fitted parameters can be differentiated only once: take differences of their gradient"
_FEW_DATES = 64
"""Contracts of up to so many dates share a program, padded to the longest of them."""
_DATE_GROWTH = 4
"""Each further program takes contracts with up to this many times as many dates."""
_ROUNDINGS = 4
"""About how many roundings an input goes through on its way to the price."""


class ModelPrices(NamedTuple):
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
        self, options: Sequence[Payoff], market: Market, method: Method | None, key: Array
    ) -> None:
        parts = [(i, *x) for i, option in enumerate(options) for x in _jobs(option, market, method)]
        owners, numbers, jobs = zip(*parts, strict=True)
        terms, places = [job.terms for job in jobs], defaultdict(list)
        for place, (job, term) in enumerate(zip(jobs, terms, strict=True)):
            dates, fixed = len(term.times), not is_averages(term.underlying)
            size = dates if fixed else round_up(dates, _FEW_DATES, _DATE_GROWTH)
            (stage,) = stages_for(Request(job, market, method is None, False, True))
            shapes = tuple(map(np.shape, jax.tree.leaves(term))) if fixed else ()
            places[stage, jax.tree.structure(term), size, shapes].append(place)
        self._groups = [(x, _stack([terms[i] for i in group])) for (x, *_), group in places.items()]
        order = np.concatenate(list(places.values()))
        self._numbers = as_array("the numbers of payments", [numbers[i] for i in order])
        self._owners, self._count, self._key = np.take(owners, order), len(options), key

    def __call__(self, market: Market) -> ModelPrices:
        return self._add_up(_with_gradients, market)

    def prices(self, market: Market) -> Array:
        """The prices alone, which take a fifth of the time on a market with steps."""
        return self._add_up(_without_gradients, market).price

    def _add_up(self, value: Callable[..., ModelPrices], market: Market) -> ModelPrices:
        parts = [
            value(terms, market, self._key, method=x.method, stage=x) for x, terms in self._groups
        ]
        return _by_contract(parts, self._numbers, self._owners, self._count)


def _jobs(option: Payoff, market: Market, method: Method | None) -> list[tuple[Any, Job]]:
    """The jobs that `price` makes of a contract, each after the number of times that it counts."""
    payments = [(number, checked_terms(x, market)) for number, x in option.leaves()]
    for _, terms in payments:
        warn_of_jumps(terms, market)
    groups, rest = timelines([x for _, x in payments], Price(), method, market, alone=True)
    joined = ([payments[i] for i in group] for group in groups)
    jobs = [(1.0, timeline_job(x, Price(), method, market.assets)) for x in joined]
    return jobs + [(payments[i][0], job_of(Price(), method, payments[i][1], market)) for i in rest]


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


@partial(jax.jit, static_argnums=3)
def _by_contract(
    parts: list[ModelPrices], numbers: Array, owners: Array, count: int
) -> ModelPrices:
    """Add up the payments of each contract."""
    rows = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
    rows = ModelPrices(*(jnp.where(numbers == 0, 0.0, numbers * x.T).T for x in rows))
    low, high = jnp.minimum(rows.low, rows.high), jnp.maximum(rows.low, rows.high)
    rows = rows._replace(stderr=abs(rows.stderr), rounding=abs(rows.rounding), low=low, high=high)
    return jax.tree.map(lambda x: jax.ops.segment_sum(x, owners, count), rows)


def _price(market: Market, terms: Terms, key: Array, stage: Stage) -> tuple[Array, Array]:
    """One job's price and its standard error."""
    joined = isinstance(terms.underlying, CashFlows)  # Its payments were checked by themselves.
    entry = Entry(terms, valid=validity([] if joined else market.contract_checks(terms)))
    entry = jax.tree.map(lambda x: x[None], entry) if stage.pooled else entry
    result = price_batch(Setting(market, Price(), key), Batch((stage,), entry))
    return result.value.reshape(()), result.stderr.reshape(())


@compiled("stage")
def _with_gradients(
    stacked: Terms, market: Market, key: Array, *, method: Method, stage: Stage
) -> ModelPrices:
    stacked, market = as_floats((stacked, market))

    def one(terms: Terms) -> ModelPrices:
        found, gradient = jax.value_and_grad(_price, has_aux=True)(market, terms, key, stage)
        slopes = ravel_pytree(gradient)[0]
        # Each number of the market is itself rounded, and moves the price by its own slope.
        rounding = _ROUNDINGS * epsilon() * matmul(abs(slopes), abs(ravel_pytree(market)[0]))
        return ModelPrices(found[0], found[1], rounding, slopes, *market.price_bounds(terms))

    return side_by_side.stack(one, (stacked,))


@compiled("stage")
def _without_gradients(
    stacked: Terms, market: Market, key: Array, *, method: Method, stage: Stage
) -> ModelPrices:
    """Every field but the price and its error is 0."""
    stacked, market = as_floats((stacked, market))
    value, stderr = side_by_side.stack(lambda x: _price(market, x, key, stage), (stacked,))
    zeros = jnp.zeros_like(value)
    return ModelPrices(value, stderr, zeros, zeros, zeros, zeros)
