"""The one way from a user's arguments to a compiled estimate."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxasian._base import devices, loops
from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import forbid_derivative, taint_derivatives
from jaxasian._base.checks import Check, require_type, validity
from jaxasian._base.compilation import compiled
from jaxasian._base.numerics import einsum, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import default_method
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats, checked_payoff, checked_terms
from jaxasian._pricing.driver import Attempt, Prepared, Tolerance, attempt, climb
from jaxasian._pricing.jumps import warn_of_jumps, watched
from jaxasian._pricing.stages import Stage, plan_stages, regular_first
from jaxasian._results.estimate import Estimate, from_samples, sampling_error
from jaxasian._results.greeks import greek_axes
from jaxasian._samplers.sampler import require_key, seeds_from

_NO_DERIVATIVE = (
    "a price with atol or rtol cannot be differentiated, since its number of points jumps with "
    "the inputs and the tolerance says nothing of the derivative: leave them out and set the "
    "method's points instead"
)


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
    alone = isinstance(option, Payment)
    share = tolerance if alone or tolerance is None else tolerance.shared_by(numbers)

    def of_payment(payment: Payment) -> Any:
        # Concrete terms are worked out in NumPy, so that a new number of dates compiles nothing.
        if is_traced(payment):
            terms, valid = _traced_terms(payment, plain)
        else:
            terms, valid = checked_terms(payment, market), np.float32(1)
        jumps = not isinstance(quantity, Price) and warn_of_jumps(terms, plain)
        terms, watched_market = watched(terms, plain)
        checked = not is_traced((terms, market, share))

        def run(stage: Stage, needed: Any) -> Attempt:
            aim = share and share._replace(needed=needed)
            arguments = quantity, stage.padded(terms, market), watched_market, key, aim, valid
            return _estimate(
                *arguments, method=stage.method, mesh=mesh, stage=stage, checked=checked
            )

        job = Job(
            quantity, method or default_method(terms, market, quantity, summed=not alone), terms
        )
        stages = [Stage(job.method)]
        if share is not None:
            stages = plan_stages(job, market, max_points, by_default=method is None)
        concrete = checked and not (is_traced(key) or devices.is_staging())
        result = climb(run, regular_first(stages, quantity) if concrete else stages)
        for name in result.keys() - {"price"} if jumps else ():
            result[name] = evolve(result[name], converged=result[name].converged & False)
        return result

    results = list(map(of_payment, payments))
    result = results[0] if alone else _total(numbers, results, tolerance)
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict):
        labels = market.labels()
        return {name: x.labelled(*greek_axes(name, labels)) for name, x in result.items()}
    return result


@jax.jit
def _total(numbers: Sequence[Array], results: list[Any], tolerance: Tolerance | None) -> Any:
    """Add up the payments. They share their paths, so their noise is added path by path."""

    def add(*parts: Estimate) -> Estimate:
        whole = jax.tree.map(lambda *x: jnp.stack(x, axis=0), *parts)
        floors = safe_sqrt(whole.stderr**2 - sampling_error(whole.samples) ** 2)
        weighted = partial(einsum, "p,p...->...")
        factors = jnp.array(numbers)
        samples, floor = weighted(factors, whole.samples), weighted(abs(factors), floors)
        return from_samples(samples, floor, whole.converged.all(axis=0))

    total = jax.tree.map(add, *results, is_leaf=lambda x: isinstance(x, Estimate))
    return total if tolerance is None else tolerance.judged(total)


@jax.jit
def _traced_terms(option: Payment, market: Market) -> tuple[Terms, Array]:
    def compute(option: Payment) -> tuple[Terms, Array]:
        option = as_floats(option)
        valid = validity(option.checks())
        return taint_derivatives(option, valid).terms(market.assets), valid

    return devices.on_mesh(compute, (option,))


@compiled("mesh", "stage", "checked")
def _estimate(
    quantity: Quantity,
    terms: Terms,
    market: Market,
    key: Array,
    aim: Tolerance | None,
    valid: Array,
    *,
    method: Method,
    mesh: Mesh | None,
    stage: Stage,
    checked: bool,
    cpu_only: bool,
) -> Attempt:
    def compute(*inputs: Any) -> Attempt:
        quantity, terms, market, key, aim, valid = loops.vary_alike(inputs)
        terms, market = as_floats((terms, market))
        if checked:
            valid = 1.0
        else:
            checks = [
                *market.checks(jnp.maximum(terms.times[-1], 1e-9)),
                *market.contract_checks(terms),
            ]
            if aim is not None:
                terms, market = forbid_derivative((terms, market), _NO_DERIVATIVE)
                checks.append(Check(jnp.minimum(aim.atol, aim.rtol) >= 0, "atol", None, ""))
            valid = valid * validity(checks)
            terms, market = taint_derivatives((terms, market), valid)
        draws = Draw(seeds_from(key, method.replications), cpu_only=cpu_only)
        prepared = Prepared.of(stage, Job(quantity, method, terms), market)
        return attempt(stage, prepared, draws, aim, valid, mesh)

    return devices.on_mesh(compute, (quantity, terms, market, key, aim, valid))
