"""All Greeks from one plan."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import einsum, safe_divide
from jaxasian._base.pytree import choice, evolve
from jaxasian._contracts.smoothness import may_kink
from jaxasian._contracts.underlyings import Contingent, is_averages
from jaxasian._estimators import malliavin
from jaxasian._estimators.errors import SharedErrors
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, each
from jaxasian._estimators.quantities import (
    BUMP_LIMITS,
    Linearized,
    Quantity,
    intrinsic_by_spot,
    pathwise,
)
from jaxasian._estimators.simulation import Simulation
from jaxasian._estimators.simulation_plan import SimulationPlan
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift

FIELDS = {
    "delta": "spot",
    "gamma": "spot",
    "vega": "vol",
    "rho": "rate",
    "theta": "time",
    "correlation": "correlation",
    "dividend": "dividend",
}
"""The field of a `Shift` that each Greek is a derivative in."""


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
        like = errors.problem
        rough = isinstance(like.underlying, Contingent) or may_kink(
            like.underlying, *like.forwards.shape
        )

        def sample(draws: Draw) -> Sample:
            first, price = linearized(draws)
            if rough:
                gamma, floor = _gamma_by_differences(linearized, family, draws)
            else:
                plan, problem, floor = linearized.plan, linearized.problem, jnp.zeros(())
                gamma = gamma_by_weights(method, plan, problem, family, draws)
            return errors.of_greeks(price, _named(first, gamma), gamma=floor)

        return sample


@choice
class SmoothedGreeks(AllGreeks):
    """The same on a timeline, where a kernel smooths conditions that could be smoothed exactly."""


@choice
class Vegas(Quantity):
    """The price, and its derivatives in a shift of volatility that has this `shape`."""

    shape: tuple[int, ...]

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        value, slopes = jax.value_and_grad(lambda x: price(Shift(vol=x)))(jnp.zeros(self.shape))
        return {"price": value, "quotes": slopes}

    def estimator(self, method: Method, family: Family) -> Estimator:
        origin = Shift(vol=jnp.zeros(self.shape))
        return pathwise(method, family, origin, lambda x: {"quotes": x.vol})


def first_order(greek: str, gradient: Shift) -> Array:
    """Read a Greek off the price's gradient. Both entries of a pair's correlation move together."""
    slopes = getattr(gradient, FIELDS[greek])
    return slopes + slopes.mT if greek == "correlation" else slopes


def _named(first: Shift, gamma: Array) -> dict[str, Array]:
    return {x: (gamma + gamma.mT) / 2 if x == "gamma" else first_order(x, first) for x in FIELDS}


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


def gamma_by_weights(
    method: Simulation, plan: SimulationPlan, problem: Problem, family: Family, draws: Draw
) -> Array:
    """Replicate gamma by Malliavin weights, which add no error of their own."""

    def run(draw: Draw) -> Array:
        return method.average(plan, draw, lambda *block: malliavin.gammas(*block).sum(axis=-1))

    known = jax.hessian(intrinsic_by_spot(problem))(0 * family.spots)
    gamma = plan.outcome.discount * jnp.where(plan.outcome.certain, known, each(run, draws))
    return gamma / jnp.outer(family.spots, family.spots)


def _gamma_by_differences(at: Linearized, family: Family, draws: Draw) -> tuple[Array, Array]:
    """Estimate gamma from the deltas of moved spots, and its error from a second step.

    Where two conditions meet, a second Malliavin weight would have no mean. At a kink of a user's
    function it would miss the jump in the gradient.
    """
    problem, spots = lognormal_like(lax.stop_gradient(at.problem)), lax.stop_gradient(family.spots)
    steps = _shares_to_bump(problem) * spots

    def columns(spot: Array) -> Array:
        def deltas(size: Array) -> Array:
            bump = size * steps * (jnp.arange(len(steps)) == spot)
            return Linearized.at(Shift(spot=bump), at.method, family)(draws)[0].spot

        up, down, far_up, far_down = lax.map(deltas, jnp.array([1.0, -1, 2, -2])) / steps[spot]
        return jnp.stack([(up - down) / 2, (far_up - far_down) / 4])

    rules = 1 + at.problem.takes_steps
    unused = jnp.zeros((2, len(draws.seed), rules, len(steps)))
    used = _uses(problem)
    table = lax.map(
        lambda i: loops.switch(used[i], [lambda _: unused, columns], i), jnp.arange(len(steps))
    )
    near, far = jnp.moveaxis(table, 0, -1)
    truncation = (far - near) / 3
    gap = truncation[:, 0].mean(axis=0)
    return near - truncation, abs(gap + gap.T) / 2


def _shares_to_bump(problem: Lognormal) -> Array:
    """The price bends over the deviation of a spot's first fixing, which the four points span."""
    drivers, variances = problem.spot_drivers(), problem.variances()
    moving = (drivers != 0) & ((variances > 0) & problem.leading_columns())[..., None]
    shares = jnp.sqrt(jnp.where(moving, variances[..., None], jnp.inf).min(axis=(0, 1))) / 4
    if not isinstance(problem.underlying, Contingent):
        return jnp.clip(shares, *BUMP_LIMITS)
    # A condition on today's prices is decided, and no bump may change that.
    values, slopes = _by_spot(problem, problem.times <= 0)
    later = abs(_by_spot(problem, problem.times > 0)[1]).sum(axis=1, keepdims=True) > 0
    room = jnp.where((slopes != 0) & ~later, abs(safe_divide(values[:, None], slopes)), jnp.inf)
    room = room[1:].min(axis=0, initial=jnp.inf)
    return jnp.minimum(jnp.clip(shares, *BUMP_LIMITS), jnp.where(room > 0, room / 2.1, jnp.inf))


def _uses(problem: Lognormal) -> Array:
    """Mark the spots that a payment can depend on."""
    if not is_averages(problem.underlying):
        return jnp.ones(problem.spot_drivers().shape[2], bool)
    return (_by_spot(problem, problem.times >= 0)[1] != 0).any(axis=0)


def _by_spot(problem: Lognormal, dates: Array) -> tuple[Array, Array]:
    """A payment's values at the forwards, and their slopes in the log spots through some dates."""

    def values(logs: Array) -> tuple[Array, Array]:
        moves = dates[:, None] * einsum("jas,s->ja", problem.spot_drivers(), logs)
        assert isinstance(problem.underlying, Contingent)
        return (problem.underlying.values(problem.forwards * jnp.exp(moves)),) * 2

    return jax.jacfwd(values, has_aux=True)(jnp.zeros(problem.spot_drivers().shape[2]))[::-1]
