"""All Greeks from one plan."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import choice, evolve
from jaxasian._contracts.underlyings import Contingent
from jaxasian._estimators import malliavin
from jaxasian._estimators.errors import SharedErrors
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, each
from jaxasian._estimators.quantities import BUMP_LIMITS, Linearized, Quantity, intrinsic_by_spot
from jaxasian._estimators.simulation import Simulation
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift


@choice
class AllGreeks(Quantity):
    """The price, its derivative in every shift, and gamma, as a dictionary."""

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        origin = loops.vary_like(family.origin, price)

        def delta(spot: Array) -> tuple[Array, tuple[Array, Shift]]:
            value, first = jax.value_and_grad(price)(origin._replace(spot=spot))
            return first.spot, (value, first)

        gamma, (value, first) = jax.jacfwd(delta, has_aux=True)(origin.spot)
        return {"price": value} | _named(first, gamma)

    def estimator(self, method: Method, family: Family) -> Estimator:
        if not isinstance(method, Simulation):
            return partial(_by_autodiff, method, family)
        linearized = Linearized.at(family.origin, method, family)
        errors = SharedErrors.of(linearized.problem, family)
        contingent = isinstance(linearized.problem.underlying, Contingent)

        def sample(draws: Draw) -> Sample:
            first, price = linearized(draws)
            estimate = _gamma_by_differences if contingent else _gamma_by_weights
            gamma, floor = estimate(linearized, family, draws)
            return errors.of_greeks(price, _named(first, gamma), gamma=floor)

        return sample


@choice
class Vegas(Quantity):
    """The price, and its derivatives in a shift of volatility that has this `shape`."""

    shape: tuple[int, ...]

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        value, slopes = jax.value_and_grad(lambda x: price(Shift(vol=x)))(jnp.zeros(self.shape))
        return {"price": value, "quotes": slopes}

    def estimator(self, method: Method, family: Family) -> Estimator:
        linearized = Linearized.at(Shift(vol=jnp.zeros(self.shape)), method, family)
        errors = SharedErrors.of(linearized.problem, family)

        def sample(draws: Draw) -> Sample:
            first, price = linearized(draws)
            return errors.of_greeks(price, {"quotes": first.vol})

        return sample


def _named(first: Shift, gamma: Array) -> dict[str, Array]:
    return {
        "delta": first.spot,
        "gamma": (gamma + gamma.mT) / 2,
        "vega": first.vol,
        "correlation": first.correlation + first.correlation.mT,
        "rho": first.rate,
        "dividend": first.dividend,
        "theta": first.time,
    }


def _by_autodiff(method: Method, family: Family, draws: Draw) -> Sample:
    """Differentiate the deltas of a method whose estimate is smooth."""

    def delta(spot: Array) -> tuple[Array, tuple[Shift, Sample, Problem]]:
        linearized = Linearized.at(family.origin._replace(spot=spot), method, family)
        first, price = linearized(evolve(draws, for_gamma=True))
        return first.spot, (first, price, linearized.problem)

    gamma, (first, price, problem) = jax.jacfwd(delta, has_aux=True)(0 * family.spots)
    errors, floors = SharedErrors.of(problem, family), price.floor.reshape(len(gamma), -1)
    slopes = errors.problem.spot_exposures() / lax.stop_gradient(family.spots)
    curvature = einsum("r,ab->rab", floors[:, 1:].sum(axis=1), jnp.outer(slopes, slopes))
    return errors.of_greeks(
        price._replace(floor=floors[:, 0]), _named(first, gamma), gamma=curvature
    )


def _gamma_by_weights(at: Linearized, family: Family, draws: Draw) -> tuple[Array, Array]:
    """Estimate gamma by Malliavin weights, which add no error of their own."""
    method, outcome = at.method, at.plan.outcome
    assert isinstance(method, Simulation)

    def run(draw: Draw) -> Array:
        return method.average(at.plan, draw, lambda *block: malliavin.gammas(*block).sum(axis=-1))

    known = jax.hessian(intrinsic_by_spot(at.problem))(0 * family.spots)
    gamma = outcome.discount * jnp.where(outcome.certain, known, each(run, draws))
    return gamma / jnp.outer(family.spots, family.spots), jnp.zeros(())


def _gamma_by_differences(at: Linearized, family: Family, draws: Draw) -> tuple[Array, Array]:
    """Estimate gamma from the deltas of moved spots, and its error from a second step.

    Where two conditions meet, a second Malliavin weight would have no mean.
    """
    variances = lognormal_like(lax.stop_gradient(at.problem)).variances()
    # The price bends over the deviation of the earliest fixing, and the four points span that.
    share = jnp.sqrt(jnp.where(variances > 0, variances, jnp.inf).min()) / 4
    steps = jnp.clip(share, *BUMP_LIMITS) * lax.stop_gradient(family.spots)
    bumps = jnp.array([1, -1, 2, -2])[:, None, None] * jnp.diag(steps)

    def deltas(bump: Array) -> Array:
        return Linearized.at(Shift(spot=bump), at.method, family)(draws)[0].spot

    table = jnp.moveaxis(lax.map(deltas, bumps.reshape(-1, len(steps))), 0, -1)
    up, down, far_up, far_down = jnp.split(table / jnp.tile(steps, 4), 4, axis=-1)
    near, far = (up - down) / 2, (far_up - far_down) / 4
    gap = (far - near)[:, 0].mean(axis=0)
    return near, abs(gap + gap.T) / 2
