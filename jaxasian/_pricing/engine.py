"""The one way from a user's arguments to a compiled estimate."""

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
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.contract import Contract, Terms
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Price, Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats, checked_option, checked_terms, default_method
from jaxasian._pricing.attempts import attempt
from jaxasian._pricing.jumps import warn_of_jumps, watched
from jaxasian._pricing.stages import Stage, plan_stages
from jaxasian._pricing.tolerance import Attempt, Tolerance, climb
from jaxasian._results.greeks import greek_axes
from jaxasian._samplers.sampler import require_key, seeds_from

_NO_DERIVATIVE = (
    "a price with atol or rtol cannot be differentiated, since its number of points jumps with "
    "the inputs and the tolerance says nothing of the derivative: leave them out and set the "
    "method's points instead"
)


def estimate(
    quantity: Quantity,
    option: Contract,
    market: Market,
    method: Method | None,
    key: Array,
    mesh: Mesh | None,
    tolerance: Tolerance | None = None,
    max_points: int | None = None,
) -> Any:
    """Check the arguments, and estimate a quantity as a pytree of `Estimate`s."""
    option = checked_option(option, market, method)
    require_key(key)
    require_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh or None")
    if mesh is not None:
        devices.require_usable(mesh)
    chosen, plain = method or default_method(option, market, quantity), without_names(market)
    # Concrete terms are worked out in NumPy, so that a new number of dates compiles nothing.
    if is_traced(option):
        terms, valid = _traced_terms(option, plain)
    else:
        terms, valid = checked_terms(option, market), np.float32(1)
    jumps = not isinstance(quantity, Price) and warn_of_jumps(terms, plain)
    terms, plain = watched(terms, plain)
    checked = not is_traced((terms, market, tolerance))

    def run(stage: Stage, aim: Tolerance | None) -> Attempt:
        arguments = quantity, stage.padded(terms, market), plain, key, aim, valid
        return _estimate(*arguments, method=stage.method, mesh=mesh, stage=stage, checked=checked)

    if tolerance is None:
        result = run(Stage(chosen), None)[0]
    else:
        plan = plan_stages(chosen, market, terms, max_points, by_default=method is None)
        result = climb(run, plan, tolerance)
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict):
        labels = market.labels()
        for name in result.keys() - {"price"} if jumps else ():
            result[name] = evolve(result[name], converged=result[name].converged & False)
        return {name: x.labelled(*greek_axes(name, labels)) for name, x in result.items()}
    return result


@jax.jit
def _traced_terms(option: Contract, market: Market) -> tuple[Terms, Array]:
    def compute(option: Contract) -> tuple[Terms, Array]:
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
        draws = Draw(seeds_from(key, method.replications), rounds=stage.rounds, cpu_only=cpu_only)
        return attempt(Job(quantity, method, terms), market, draws, stage, aim, valid, mesh)

    return devices.on_mesh(compute, (quantity, terms, market, key, aim, valid))
