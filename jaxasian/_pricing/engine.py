"""The one way from a user's arguments to a compiled estimate."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxasian._base import devices, loops
from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import forbid_derivative, taint_derivatives
from jaxasian._base.checks import Check, require_type, validity
from jaxasian._base.compilation import compiled, is_untransformed
from jaxasian._base.numerics import einsum, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced, record, static
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.job import Job
from jaxasian._estimators.markets import job_of
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats, checked_payoff, checked_terms
from jaxasian._pricing.driver import Attempt, Prepared, Tolerance, attempt, climb
from jaxasian._pricing.in_parts import in_parts
from jaxasian._pricing.jumps import warn_of_jumps, warn_of_kinks, watched
from jaxasian._pricing.stages import SharedStage, Stage, plan_stages, regular_first, usual_stages
from jaxasian._results.estimate import Estimate, from_samples, sampling_error
from jaxasian._results.greeks import greek_axes
from jaxasian._samplers.sampler import require_key, seeds_from

_SURE_SHARE = 0.9
"""A total may come out smaller at the second attempt, and then allow a smaller error."""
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

    def plan(payment: Payment) -> _Plan:
        # Concrete terms are worked out in NumPy, so that a new number of dates compiles nothing.
        if is_traced(payment):
            terms, valid = _traced_terms(payment, plain)
        else:
            terms, valid = checked_terms(payment, market), np.float32(1)
        jumps = not isinstance(quantity, Price) and warn_of_jumps(terms, plain)
        jumps = jumps or warn_of_kinks(quantity, terms, plain)
        job = job_of(quantity, method, terms, plain, summed=not alone)
        stages = usual_stages(job, market, by_default=method is None)
        if tolerance is not None:
            stages = plan_stages(job, market, max_points, by_default=method is None)
        if not (is_traced((terms, market, tolerance, key)) or devices.is_staging()):
            stages = regular_first(stages, quantity)
        return _Plan(job.terms, valid, tuple(stages), jumps)

    def run(aim: Tolerance | None, plan: _Plan) -> Any:
        terms, watched_market = watched(plan.terms, plain)
        fixed = {"mesh": mesh, "checked": not is_traced((terms, market, aim))}

        def attempt(stage: Stage, needed: Any) -> Attempt:
            own = aim and aim._replace(needed=needed)
            inputs = quantity, stage.padded(terms, market), watched_market
            plain_call = mesh is None and is_untransformed() and devices.surely_on_cpu()
            if isinstance(stage, SharedStage) and aim is None and plain_call:
                return in_parts(stage, inputs, key)
            return _estimate(
                *inputs, key, own, plan.valid, method=stage.method, stage=stage, **fixed
            )

        result = climb(attempt, plan.stages)
        for name in result.keys() - {"price"} if plan.jumps else ():
            result[name] = evolve(result[name], converged=result[name].converged & False)
        return result

    plans = list(map(plan, payments))

    def total(aim: Tolerance | None) -> Any:
        share = aim and aim.shared_by(numbers)
        return _total(numbers, _map_alike(partial(run, share), plans, market), tolerance)

    result = run(tolerance, plans[0]) if alone else total(tolerance)
    # Payments may cancel, so a share of the total is known only once that has been estimated.
    relative = tolerance and not alone and (is_traced(tolerance.rtol) or tolerance.rtol)
    if tolerance and relative and (is_traced(result) or not result.converged):
        result = total(Tolerance(_SURE_SHARE * tolerance.half_width(result), 0.0))
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict):
        labels = market.labels()
        return {name: x.labelled(*greek_axes(name, labels)) for name, x in result.items()}
    return result


@record
class _Plan:
    """A payment's terms, their validity, the stages that price it, and whether it `jumps`."""

    terms: Terms
    valid: Array
    stages: tuple[Stage, ...] = static()
    jumps: bool = static()


def _map_alike(function: Callable[[_Plan], Any], plans: list[_Plan], market: Market) -> list[Any]:
    """Map over payments. Under an outer `jit`, those of one shape share one copy of the code."""
    if not devices.is_staging():
        return list(map(function, plans))
    groups: dict[Any, dict[int, _Plan]] = defaultdict(dict)
    results: dict[int, Any] = {}
    for place, plan in enumerate(plans):
        plan = evolve(plan, terms=plan.stages[0].padded(plan.terms, market))
        leaves, structure = jax.tree.flatten(plan)
        groups[structure, *map(jnp.shape, leaves)][place] = plan
    for group in groups.values():
        found = lax.map(function, jax.tree.map(lambda *x: jnp.array(x, float), *group.values()))
        results |= {p: jax.tree.map(lambda x, i=i: x[i], found) for i, p in enumerate(group)}
    return [results[place] for place in range(len(plans))]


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
        draws = Draw(seeds_from(key, method.replications))
        prepared = Prepared.of(stage, Job(quantity, method, terms), market)
        return attempt(stage, prepared, draws, aim, valid, mesh)

    return devices.on_mesh(compute, (quantity, terms, market, key, aim, valid))
