"""Running the replications, on devices and to a tolerance, and summing them up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxasian._base import devices, loops
from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import forbid_derivative, taint_derivatives
from jaxasian._base.checks import Check, require_type, validity
from jaxasian._base.compilation import compiled
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.contract import Contract
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._estimators.quantities import Quantity
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import as_floats, checked_option, default_method
from jaxasian._results.estimate import Estimate, from_samples, quantile, sampling_error
from jaxasian._samplers.sampler import require_key, seeds_from

_NO_DERIVATIVE = (
    "a price with atol or rtol cannot be differentiated, since its number of points jumps with "
    "the inputs and the tolerance says nothing of the derivative: leave them out and set the "
    "method's points instead"
)
_NOISE_SHARE = 0.05
"""Once sampling is below this share of the error, the rest is bias and more points cannot help."""


class Tolerance(NamedTuple):
    """The half-width that the 95% interval should reach."""

    atol: Array
    rtol: Array


def estimate(
    quantity: Quantity,
    option: Contract,
    market: Market,
    method: Method | None,
    key: Array,
    mesh: Mesh | None,
    tolerance: Tolerance | None = None,
    rounds: int = 1,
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
    arguments = quantity, option, sign, without_names(market), key, tolerance
    checked = not is_traced((option, market, tolerance))
    result = _estimate(*arguments, method=method, mesh=mesh, rounds=rounds, checked=checked)
    if mesh is not None and not is_traced(result):
        result = jax.device_put(result, NamedSharding(mesh, PartitionSpec()))
    if isinstance(result, dict) and (names := market.names):
        return {name: x.labelled(*[names] * x.value.ndim) for name, x in result.items()}
    return result


@compiled("mesh", "rounds", "checked")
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
    rounds: int,
    checked: bool,
    cpu_only: bool,
) -> Any:
    def compute(*inputs: Any) -> Any:
        quantity, option, sign, market, key, tolerance = loops.vary_alike(inputs)
        option, sign, market = as_floats((option, sign, market))
        valid: Array | float = 1.0
        if not checked:
            checks = [*option.checks(), *market.checks(jnp.maximum(option.times[-1], 1e-9))]
            if tolerance is not None:
                option, market = forbid_derivative((option, market), _NO_DERIVATIVE)
                checks.append(Check(jnp.minimum(*tolerance) >= 0, "atol", None, ""))
            valid = validity(checks)
            option, market = taint_derivatives((option, market), valid)
        job = Job(quantity, method, evolve(option.terms(market.assets), sign=sign))
        draws = Draw(seeds_from(key, method.replications), rounds=rounds, cpu_only=cpu_only)
        return run(job, market, draws, valid, mesh=mesh, tolerance=tolerance)

    return devices.on_mesh(compute, (quantity, option, sign, market, key, tolerance))


def run(
    job: Job,
    market: Market,
    draws: Draw,
    valid: Array | float = 1.0,
    *,
    mesh: Mesh | None = None,
    tolerance: Tolerance | None = None,
) -> Any:
    """Estimate a job whose inputs have been checked, and multiply it by `valid`, 1 or NaN."""
    quadrature = lax.stop_gradient(market).quadrature_error(lax.stop_gradient(job))

    def summarize(samples: Sample) -> Any:
        floors = jax.tree.map(lambda x: x.mean(axis=0), samples.floor)
        if quadrature is not None:
            floors = jax.tree.map(jnp.add, floors, quadrature)
        return jax.tree.map(
            lambda x, floor: from_samples(valid * jnp.moveaxis(x, 0, -1), floor),
            samples.value,
            floors,
        )

    if tolerance is None:
        return summarize(_spread(job, market, draws, mesh))

    def double(state: tuple[Array, Estimate, Array]) -> tuple[Array, Estimate, Array]:
        done, before, _ = state
        stop = jnp.maximum(2 * done, 1)
        new = _spread(job, market, evolve(draws, span=(done, stop)), mesh)
        samples = jnp.where(done == 0, new.value, (before.samples + new.value) / 2)
        result = summarize(Sample(samples, new.floor))
        allowed = jnp.maximum(tolerance.atol, tolerance.rtol * abs(result.value))
        met = quantile(0.95, len(samples)) * result.stderr <= allowed
        noise = sampling_error(samples)
        stuck = ~jnp.isfinite(result.value) | ((noise > 0) & (noise < _NOISE_SHARE * result.stderr))
        return stop, evolve(result, converged=met), met | stuck

    zero, no = jnp.zeros(()), jnp.asarray(False)
    start = jnp.asarray(0), Estimate(zero, zero, no, jnp.zeros(job.method.replications)), no
    return loops.while_loop(lambda state: ~state[2] & (state[0] < draws.rounds), double, start)[1]


def _spread(job: Job, market: Market, draws: Draw, mesh: Mesh | None) -> Sample:
    """Share the replications among the devices; each is the same wherever it runs."""
    if mesh is None:
        return market.replicate(job, draws)
    count, shared = len(draws.seed), PartitionSpec(mesh.axis_names)
    seeds = jnp.pad(draws.seed, ((0, -count % mesh.size), (0, 0)), mode="wrap")
    samples = jax.shard_map(
        lambda job, market, draws, seeds: market.replicate(job, evolve(draws, seed=seeds)),
        mesh=Mesh(mesh.devices, mesh.axis_names),
        in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec(), shared),
        out_specs=shared,
        check_vma=False,
    )(job, market, draws, seeds)
    return jax.tree.map(lambda x: x[:count], samples)
