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
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Method
from jaxasian._estimators.one_greek import OnTimelineGreek
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.batches import Batch, Entry, Setting, price_batch
from jaxasian._pricing.jumps import warn_of_jumps, warn_of_kinks, watched
from jaxasian._pricing.routes import Size, regular_first, stages_for, timeline_job, timelines
from jaxasian._pricing.stages import AverageStage, Request, Stage, shares_grids
from jaxasian._pricing.tolerance import Tolerance
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import greek_axes
from jaxasian._results.sums import Sum, each_estimate
from jaxasian._samplers.sampler import require_key

_SURE_SHARE = 0.9
"""A total may come out smaller at the second attempt, and then allow a smaller error."""
_POOL_POINTS = 2
"""The averages of a strip get this factor on their points, since no rotation suits them all."""


class _Payment(NamedTuple):
    """A `number` of times some `terms`, whose `valid` is NaN if they have failed a traced check."""

    number: Any
    terms: Terms
    valid: Any


class _Part(NamedTuple):
    """One payment, or several that are stacked, and the stages that price them."""

    stages: tuple[Stage, ...]
    payments: _Payment

    def batch(self, tolerance: Tolerance | None) -> Batch:
        """Give each payment a tolerance."""
        number, terms, valid = self.payments
        if shape := np.shape(number):
            xp: Any = jnp if is_traced(tolerance) else np
            tolerance = jax.tree.map(lambda x: xp.full(shape, x), tolerance)
        return Batch(self.stages, Entry(terms, None, tolerance, valid), padded=bool(shape))


def estimate(
    quantity: Quantity,
    option: Payoff,
    market: Market,
    method: Method | None,
    key: Array,
    mesh: Mesh | None,
    tolerance: Tolerance | None = None,
    max_points: int | None = None,
    *,
    size: Size | None = None,
) -> Any:
    """Check the arguments, and estimate a quantity as a pytree of `Estimate`s."""
    option = checked_payoff(option, market, method)
    require_key(key)
    require_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh or None")
    if mesh is not None:
        devices.require_usable(mesh)
    payments, plain, doubtful = [], without_names(market), False
    for number, payment in option.payments():
        terms, valid = _checked_terms(payment, market, plain)
        doubtful |= not isinstance(quantity, Price | OnTimelineGreek) and warn_of_jumps(
            terms, plain
        )
        doubtful |= warn_of_kinks(quantity, terms, plain)
        terms, plain = watched(terms, plain)
        payments.append(_Payment(number, terms, valid))

    def stages(job: Job) -> tuple[Stage, ...]:
        request = Request(job, market, method is None, tolerance is not None, alone=True)
        traced = is_traced((job.terms, market, tolerance, key)) or devices.is_staging()
        found = stages_for(request, max_points)
        found = found if size is None else size.stages(found)
        return found if traced else regular_first(found, quantity)

    groups, rest = timelines([x.terms for x in payments], quantity, method, market, alone=True)
    lone = isinstance(option, Payment) or (len(groups), len(rest)) == (1, 0)
    jobs = []
    for group in ([payments[i] for i in places] for places in groups):
        job = timeline_job([(x.number, x.terms) for x in group], quantity, method, market.assets)
        jobs.append((stages(job), _Payment(1.0, job.terms, math.prod(x.valid for x in group))))
    for own in (payments[i] for i in rest):
        job = job_of(quantity, method, own.terms, plain, summed=not lone)
        jobs.append((stages(job), own._replace(terms=job.terms)))
    setting = Setting(plain, quantity, key, None if size is None else np.int32(size.points))
    parts = _parts(jobs, market)

    def total(aim: Tolerance | None) -> Any:
        share = aim if lone else aim and aim.shared_by([x.number for _, x in jobs])
        found = [price_batch(setting, x.batch(share), mesh) for x in parts]
        if lone:
            return _first(found[0]) if np.ndim(parts[0].payments.number) else found[0]
        return _total([x.payments.number for x in parts], found, tolerance)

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


def _parts(jobs: Sequence[tuple[tuple[Stage, ...], _Payment]], market: Market) -> list[_Part]:
    """Stack the averages that can share their paths and, under `jit`, all payments of one shape."""
    groups, staging = defaultdict(list), len(jobs) > 1 and devices.is_staging()
    for place, (stages, payment) in enumerate(jobs):
        kind: Any = place
        if isinstance(stages[0], AverageStage) and shares_grids(market):
            kind = jax.tree.structure(payment.terms)
        elif staging and not stages[0].pooled:
            terms = stages[0].padded(payment.terms, market)
            kind = jax.tree.structure(terms), *map(np.shape, jax.tree.leaves(terms))
        groups[stages, kind].append(payment)
    return [_stacked(stages, payments, market) for (stages, _), payments in groups.items()]


def _stacked(stages: tuple[Stage, ...], payments: list[_Payment], market: Market) -> _Part:
    count, pooled = len(payments), stages[0].pooled
    if count == 1 and not pooled:
        return _Part(stages, payments[0])
    payments = [x._replace(terms=stages[0].padded(x.terms, market)) for x in payments]
    if count > 1 and pooled:  # A pool's size is rounded up, so that few programs are compiled.
        dates = max(len(x.terms.times) for x in payments)
        payments += [payments[-1]._replace(number=0.0)] * (round_up(count, 2, 2) - count)
        payments = [x._replace(terms=pad_dates(x.terms, dates)) for x in payments]
        if len(stages) == 1:
            method = stages[0].method.resized(points=_POOL_POINTS * stages[0].method.points)
            stages = (dataclasses.replace(stages[0], method=method),)
    rows = jax.tree.map(lambda *x: (jnp if is_traced(x) else np).asarray(x), *payments)
    return _Part(stages, rows)


def _first(rows: Any) -> Any:
    if is_traced(rows):
        return jax.tree.map(lambda x: x[0], rows)
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[0], rows))


@jax.jit
def _total(numbers: list[Array], results: list[Any], tolerance: Tolerance | None) -> Any:
    """Add up the parts, each of which is one payment or has a first axis for several."""

    def summed(number: Array, part: Estimate) -> Sum:
        number = as_floats(number)
        terms = Sum.of(part, jnp.expand_dims(number, range(number.ndim, part.value.ndim)))
        return jax.tree.map(lambda x: x.sum(axis=tuple(range(number.ndim))), terms)

    def add(*parts: Estimate) -> Estimate:
        return jax.tree.map(lambda *x: sum(x), *map(summed, numbers, parts)).estimate()

    total = each_estimate(add, *results)
    return total if tolerance is None else tolerance.judged(total)
