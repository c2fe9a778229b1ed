"""From a user's arguments for one trade to its estimates."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxasian._base import devices
from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import taint_derivatives
from jaxasian._base.checks import require_type, validity
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.padding import pad_dates, round_up
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.batches import Batch, Entry, Setting, price_batch
from jaxasian._pricing.jumps import warn_of_jumps, warn_of_kinks, watched
from jaxasian._pricing.routes import regular_first, stages_for, timeline_job, timelines
from jaxasian._pricing.stages import AverageStage, Request, Stage, shares_grids
from jaxasian._pricing.tolerance import Tolerance
from jaxasian._results.greeks import greek_axes
from jaxasian._results.sums import Sum, each_estimate
from jaxasian._samplers.sampler import require_key

_SURE_SHARE = 0.9
"""A total may come out smaller at the second attempt, and then allow a smaller error."""
_POOL_POINTS = 2
"""The averages of a strip get this factor on their points, since no rotation suits them all."""


class _Part(NamedTuple):
    """Some payments that are priced together, each after the `numbers` of times that it counts."""

    numbers: Any
    batch: Batch


def estimate(
    quantity: Quantity,
    option: Payoff,
    market: Market,
    method: Method | None,
    key: Array,
    mesh: Mesh | None,
    tolerance: Tolerance | None = None,
    max_points: int | None = None,
) -> Any:
    """Check the arguments, and estimate a quantity as a pytree of `Estimate`s."""
    option = checked_payoff(option, market, method)
    require_key(key)
    require_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh or None")
    if mesh is not None:
        devices.require_usable(mesh)
    (numbers, payments), plain = zip(*option.payments(), strict=True), without_names(market)
    entries, doubtful = [], False
    for payment in payments:
        terms, valid = _checked_terms(payment, market, plain)
        doubtful |= not isinstance(quantity, Price) and warn_of_jumps(terms, plain)
        doubtful |= warn_of_kinks(quantity, terms, plain)
        terms, plain = watched(terms, plain)
        entries.append(Entry(terms, valid=valid))

    def stages(job: Any) -> tuple[Stage, ...]:
        found = stages_for(
            Request(job, market, method is None, tolerance is not None, True), max_points
        )
        traced = is_traced((job.terms, market, tolerance, key)) or devices.is_staging()
        return found if traced else regular_first(found, quantity)

    jobs, lone = [], isinstance(option, Payment)
    groups = timelines([x.terms for x in entries], quantity, method, market, alone=True)
    for group in groups:
        job = timeline_job(
            [(numbers[i], entries[i].terms) for i in group], quantity, method, market.assets
        )
        jobs.append((1.0, job, math.prod(entries[i].valid for i in group)))
    for place in sorted(set(range(len(entries))).difference(*groups)):
        job = job_of(quantity, method, entries[place].terms, plain, summed=not lone)
        jobs.append((numbers[place], job, entries[place].valid))
    parts = _parts(
        [(x, stages(job), Entry(job.terms, valid=valid)) for x, job, valid in jobs], market
    )
    lone = len(jobs) == 1 and (lone or bool(groups))

    def total(aim: Tolerance | None) -> Any:
        share = aim if lone else aim and aim.shared_by([number for number, *_ in jobs])
        found = [
            price_batch(Setting(plain, quantity, key), _with(x.batch, share), mesh) for x in parts
        ]
        if lone:
            return _first(found[0]) if np.ndim(parts[0].numbers) else found[0]
        return _total([x.numbers for x in parts], found, tolerance)

    result = total(tolerance)
    # Payments may cancel, so a share of the total is known only once that has been estimated.
    relative = tolerance and not lone and (is_traced(tolerance.rtol) or tolerance.rtol)
    if tolerance and relative and (is_traced(result) or not result.converged):
        result = total(Tolerance(_SURE_SHARE * tolerance.half_width(result), 0.0))
    for name in result.keys() - {"price"} if doubtful else ():
        result[name] = evolve(result[name], converged=result[name].converged & False)
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict):
        labels = market.labels()
        return {name: x.labelled(*greek_axes(name, labels)) for name, x in result.items()}
    return result


def _checked_terms(payment: Payment, market: Market, plain: Market) -> tuple[Terms, Any]:
    """A payment's terms, and a factor that is NaN if they fail a check that cannot raise."""
    if is_traced(payment):
        terms, valid = _traced_terms(payment, plain)
    else:  # These are worked out in NumPy, so that a new number of dates compiles nothing.
        terms, valid = checked_terms(payment, market), np.float32(1)
    return terms, _priceable(terms, plain, valid) if is_traced((terms, plain)) else valid


@jax.jit
def _traced_terms(option: Payment, market: Market) -> tuple[Terms, Array]:
    def compute(option: Payment) -> tuple[Terms, Array]:
        option = as_floats(option)
        valid = validity(option.checks())
        return taint_derivatives(option, valid).terms(market.assets), valid

    return devices.on_mesh(compute, (option,))


@jax.jit
def _priceable(terms: Terms, market: Market, valid: Array) -> Array:
    def compute(terms: Terms, market: Market, valid: Array) -> Array:
        return valid * validity(as_floats(market).contract_checks(as_floats(terms)))

    return devices.on_mesh(compute, (terms, market, valid))


def _parts(jobs: Sequence[tuple[Any, tuple[Stage, ...], Entry]], market: Market) -> list[_Part]:
    """Stack the averages that can share their paths and, under `jit`, all payments of one shape."""
    groups, staging = defaultdict(list), len(jobs) > 1 and devices.is_staging()
    for place, (number, stages, entry) in enumerate(jobs):
        entry, kind = entry._replace(terms=stages[0].padded(entry.terms, market)), [place]
        if isinstance(stages[0], AverageStage) and shares_grids(market):
            kind = [stages, jax.tree.structure(entry)]  # type: ignore[list-item]
        elif staging and not stages[0].pooled:
            kind = [stages, jax.tree.structure(entry), *map(np.shape, jax.tree.leaves(entry))]  # type: ignore[list-item]
        groups[*kind].append((number, stages, entry))
    return [_part(*zip(*group, strict=True)) for group in groups.values()]


def _part(numbers: Any, stages: Any, entries: Any) -> _Part:
    stages, count = stages[0], len(entries)
    if count == 1 and not stages[0].pooled:
        return _Part(numbers[0], Batch(stages, entries[0]))
    if count > 1 and stages[0].pooled:
        dates, extra = max(len(x.terms.times) for x in entries), round_up(count, 2, 2) - count
        entries = [
            x._replace(terms=pad_dates(x.terms, dates)) for x in entries + entries[-1:] * extra
        ]
        numbers += (0.0,) * extra
        if len(stages) == 1:
            method = stages[0].method.resized(points=_POOL_POINTS * stages[0].method.points)
            stages = (dataclasses.replace(stages[0], method=method),)
    rows = [(number, entry) for number, entry in zip(numbers, entries, strict=True)]
    stacked = jax.tree.map(lambda *x: (jnp if is_traced(x) else np).asarray(x), *rows)
    return _Part(stacked[0], Batch(stages, stacked[1]))


def _with(batch: Batch, tolerance: Tolerance | None) -> Batch:
    """Give each payment of a batch a tolerance."""
    if shape := np.shape(batch.entries.terms.strike):
        tolerance = jax.tree.map(lambda x: (jnp if is_traced(x) else np).full(shape, x), tolerance)
    return batch._replace(entries=batch.entries._replace(tolerance=tolerance))


def _first(rows: Any) -> Any:
    if is_traced(rows):
        return jax.tree.map(lambda x: x[0], rows)
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[0], rows))


@jax.jit
def _total(numbers: list[Array], results: list[Any], tolerance: Tolerance | None) -> Any:
    """Add up the parts, each of which is one payment or has a first axis for several."""

    def add(*parts: Any) -> Any:
        def terms(number: Array, part: Any) -> Sum:
            factors = as_floats(number).reshape(
                jnp.shape(number) + (1,) * (part.value.ndim - jnp.ndim(number))
            )
            return jax.tree.map(lambda x: x if jnp.ndim(number) else x[None], Sum.of(part, factors))

        return jax.tree.map(
            lambda *x: jnp.concatenate(x).sum(axis=0), *map(terms, numbers, parts)
        ).estimate()

    total = each_estimate(add, *results)
    return total if tolerance is None else tolerance.judged(total)
