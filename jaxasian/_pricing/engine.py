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
from jaxasian._contracts.contract import Contract
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing import replications
from jaxasian._pricing.arguments import as_floats, checked_option, default_method
from jaxasian._pricing.tolerance import Stage, Tolerance, climb, double_points, stages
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
    max_points: int = 0,
) -> Any:
    """Check the arguments, and estimate a quantity as a pytree of `Estimate`s."""
    option = checked_option(option, market, method)
    require_key(key)
    require_type("mesh", mesh, Mesh | None, "a jax.sharding.Mesh or None")
    if mesh is not None:
        devices.require_usable(mesh)
    method = method or default_method(option, market, quantity)
    # With the sign as a number, calls and puts share one compiled program.
    sign = np.float32(1 if option.kind.endswith("call") else -1)
    option = evolve(option, kind=option.kind.replace("put", "call"))
    arguments = quantity, option, sign, without_names(market), key
    checked = not is_traced((option, market, tolerance))

    def attempt(stage: Stage, aim: Tolerance | None) -> Any:
        options = {"method": stage.method, "mesh": mesh, "stage": stage, "checked": checked}
        return _estimate(*arguments, aim, **options)

    if tolerance is None:
        result = attempt(Stage(method), None)
    else:
        result = climb(attempt, stages(method, market, max_points), tolerance)
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict) and (names := market.names):
        return {name: x.labelled(*[names] * x.value.ndim) for name, x in result.items()}
    return result


@compiled("mesh", "stage", "checked")
def _estimate(
    quantity: Quantity,
    option: Contract,
    sign: Array,
    market: Market,
    key: Array,
    tolerance: Tolerance | None,
    *,
    method: Method,
    mesh: Mesh | None,
    stage: Stage,
    checked: bool,
    cpu_only: bool,
) -> Any:
    def compute(*inputs: Any) -> Any:
        quantity, option, sign, market, key, tolerance = loops.vary_alike(inputs)
        option, sign, market = as_floats((option, sign, market))
        valid: Array | float = 1.0
        if not checked:
            checks = [*option.checks(), *market.checks(jnp.maximum(option.times[-1], 1e-9))]
            checks.extend(market.contract_checks(option))
            if tolerance is not None:
                option, market = forbid_derivative((option, market), _NO_DERIVATIVE)
                checks.append(
                    Check(jnp.minimum(tolerance.atol, tolerance.rtol) >= 0, "atol", None, "")
                )
            valid = validity(checks)
            option, market = taint_derivatives((option, market), valid)
        job = Job(quantity, method, evolve(option.terms(market.assets), sign=sign))
        draws = Draw(seeds_from(key, method.replications), rounds=stage.rounds, cpu_only=cpu_only)
        if tolerance is None:
            return replications.run(job, market, draws, valid, mesh)
        return double_points(job, market, draws, valid, mesh, stage, tolerance)

    return devices.on_mesh(compute, (quantity, option, sign, market, key, tolerance))
