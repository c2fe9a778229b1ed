"""What a replication computes: the price, the deltas or all Greeks, by any method."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.autodiff import forbid_derivative
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable
from jaxasian._base.numerics import einsum, safe_divide
from jaxasian._base.pytree import choice, evolve, record
from jaxasian._estimators import closed_form, malliavin
from jaxasian._estimators.method import Draw, Method, Sample, each
from jaxasian._estimators.reading import Reading
from jaxasian._estimators.simulation import NO_SECOND_DERIVATIVE, Simulation
from jaxasian._problems.lognormal import Lognormal, lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift

_BUMP, _SMALLEST_BUMP, _LARGEST_BUMP = 0.05, 1e-3, 0.05
"""A finite difference moves the underlying by this share of its spread, and a spot by a share
between the two limits. Smaller bumps drown in rounding, and larger ones in curvature."""
_LEAST_DEVIATION = 1e-3
"""The underlying's deviation counts as at least this share of its size in scaling errors."""


class Quantity(abc.ABC):
    """What is estimated. It is linear in the price, so a mixture can add up its scenarios."""

    @abc.abstractmethod
    def exact(self, price: Callable[[Shift], Array], build: Reading) -> Any:
        """The quantity, for a `price` that is a smooth function of the shift."""

    @abc.abstractmethod
    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        """The quantity once for each of `draws.seed`, along the first axis of every leaf."""


@choice
class Price(Quantity):
    """The price itself."""

    def exact(self, price: Callable[[Shift], Array], build: Reading) -> Array:
        return price(Shift())

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        return method.replicate(build(Shift()), draws)


class Delta(Quantity):
    """The price and its derivatives in the spots, as a dictionary."""

    def exact(self, price: Callable[[Shift], Array], build: Reading) -> dict[str, Array]:
        origin = loops.vary_like(build.origin, price)
        value, delta = jax.value_and_grad(lambda x: price(Shift(spot=x)))(origin.spot)
        return {"price": value, "delta": delta}


@choice
class Pathwise(Delta):
    """Deltas by automatic differentiation of the method's price, path by path.

        delta[i] = E[payoff'(average) * d average / d spot[i]]

    This is the default estimator of `delta`.

    Example:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> print(f"{ja.delta(option, market, key=key, estimator=ja.Pathwise()).value[0]:.3f}")
        0.274
    """

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        delta, price = _jacobian(method, lambda x: build(Shift(spot=x)), draws)(0 * build.spots)
        return _with_floors({"price": price.value, "delta": delta}, price.floor, build)


@record
class Malliavin(Delta):
    """Deltas by integration by parts, which never differentiates the kink of the payoff.

        delta[i] = E[payoff(average) * weight[i]]

    The weight is applied only near the strike, and elsewhere a smoothed payoff is differentiated
    directly, which removes most of the variance. The method must be a `Simulation`.

    Args:
        localization: The distance from the strike within which the weight applies, in the strike's
            units. The default is 0.3 standard deviations of the underlying, and 0 gives the bare
            weight.

    Example:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> method = ja.Simulation(ja.LT(), ja.Sobol(), points=1024, replications=32)
        >>> delta = ja.delta(option, market, method, key=key, estimator=ja.Malliavin())
        >>> print(f"{delta.value[0]:.2f}")
        0.27
    """

    localization: Numbers | None = None

    def __post_init__(self) -> None:
        if self.localization is not None:
            vars(self).update(localization=as_array("localization", self.localization, 0))
            _, width = inspectable(self.localization)
            negative = Check(width >= 0, "localization", width, "give a width of 0 or more")
            enforce([finite("localization", width), negative])

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        if not isinstance(method, Simulation):
            raise ValueError(
                f"method is {method}, but Malliavin weights apply to whole paths: "
                "give a Simulation, or leave method out"
            )
        problem = build(Shift())
        if problem.digital:
            problem = forbid_derivative(problem, NO_SECOND_DERIVATIVE)
        plan = method.prepare(problem)
        known = jax.grad(lambda x: closed_form.Settlement.of(build(Shift(spot=x))).exact.value)
        width = self.localization
        valid = 1.0 if width is None else jnp.where(width >= 0, 1.0, jnp.nan)

        def block_sum(weights: malliavin.Weights, normals: Array) -> tuple[Any, Array]:
            deltas = malliavin.deltas(weights, problem.times)(normals).sum(axis=-1)
            return method.payoffs(weights, normals), deltas

        def run(draw: Draw) -> tuple[Sample, Array]:
            payoff, delta = method.average(plan, draw, block_sum, width)
            return method.settle(plan, draw, *payoff), delta

        price, delta = each(run, draws)
        delta = jnp.where(plan.settle.certain, known(0 * build.spots), delta / build.spots)
        values = {"price": price.value, "delta": valid * problem.discount * delta}
        return _with_floors(values, price.floor, build)


@choice
class FiniteDifference(Delta):
    """Central differences of the plain payoff on common paths, at two steps and extrapolated."""

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        assert isinstance(method, Simulation)
        problem = build(Shift())
        plan = method.prepare(problem)
        exposure = lognormal_like(problem).spot_exposures()
        step = jnp.clip(safe_divide(_BUMP * plan.spread, exposure), _SMALLEST_BUMP, _LARGEST_BUMP)
        bumps = 1 + jnp.array([1, -1, 2, -2])[:, None, None] * jnp.diag(step)

        def block_sum(weights: malliavin.Weights, normals: Array) -> tuple[Any, Array]:
            returns = weights.paths.returns(normals)

            def payoff(bump: Array) -> Array:
                excess = weights.paths.excess_at(returns, jnp.log(bump)[:, None])
                return jnp.where(excess > 0, 1.0 if problem.digital else excess, 0.0)

            up, down, far_up, far_down = jax.vmap(jax.vmap(payoff))(bumps)
            changes = jnp.stack([(up - down) / 2, (far_up - far_down) / 4])
            return method.payoffs(weights, normals), changes.sum(axis=-1)

        def run(draw: Draw) -> tuple[Sample, Array]:
            payoff, slopes = method.average(plan, draw, block_sum)
            return method.settle(plan, draw, *payoff), problem.discount * slopes / (
                step * build.spots
            )

        price, slopes = each(run, draws)
        near, far = slopes[:, 0], slopes[:, 1]
        truncation = (far - near) / 3
        values = {"price": price.value, "delta": near - truncation}
        floors = _with_floors(values, price.floor, build).floor
        rounding = closed_form.rounding(plan.size, 1.0, 0.0, problem.digital) / (step * build.spots)
        floors["delta"] += abs(truncation.mean(axis=0)) + rounding
        return Sample(values, floors)


@choice
class AllGreeks(Quantity):
    """The price, its derivative in every shift, and gamma, as a dictionary."""

    def exact(self, price: Callable[[Shift], Array], build: Reading) -> dict[str, Array]:
        origin = loops.vary_like(build.origin, price)
        value, first = jax.value_and_grad(price)(origin)
        gamma = jax.hessian(lambda x: price(Shift(spot=x)))(origin.spot)
        return _named(value, first, gamma)

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        zero = loops.vary_like(build.origin, lambda _: build.spots)
        if isinstance(method, Simulation):
            first, price = _jacobian(method, build.problem, draws)(zero)
            gamma = _malliavin_gamma(method, build, draws)
            return _with_floors(_named(price.value, first, gamma), price.floor, build)
        jacobian = _jacobian(method, build.problem, evolve(draws, for_gamma=True))

        def delta(spot: Array) -> tuple[Array, tuple[Shift, Sample]]:
            first, price = jacobian(zero._replace(spot=spot))
            return first.spot, (first, price)

        gamma, (first, price) = jax.jacfwd(delta, has_aux=True)(zero.spot)
        floors = price.floor.reshape(len(gamma), -1)
        values = _named(price.value, first, gamma)
        return _with_floors(values, floors[:, 0], build, curvature=floors[:, 1:].sum(axis=1))


def _named(price: Array, first: Shift, gamma: Array) -> dict[str, Array]:
    return {
        "price": price,
        "delta": first.spot,
        "gamma": (gamma + gamma.mT) / 2,
        "vega": first.vol,
        "correlation": first.correlation + first.correlation.mT,
        "rho": first.rate,
        "dividend": first.dividend,
        "theta": first.time,
    }


def _jacobian(
    method: Method, build: Callable[[Any], Problem], draws: Draw
) -> Callable[[Any], tuple[Any, Sample]]:
    """Each replication's own gradient, and its price."""

    def values(shift: Any) -> tuple[Array, Sample]:
        samples = method.replicate(build(shift), draws)
        return samples.value, samples

    return jax.jacrev(values, has_aux=True)


def _malliavin_gamma(method: Simulation, build: Reading, draws: Draw) -> Array:
    plan = method.prepare(build(Shift()))
    known = jax.hessian(lambda x: closed_form.Settlement.of(build(Shift(spot=x))).exact.value)

    def run(draw: Draw) -> Array:
        return method.average(plan, draw, lambda *block: malliavin.gammas(*block).sum(axis=-1))

    gamma = each(run, draws) / jnp.outer(build.spots, build.spots)
    return plan.settle.discount * jnp.where(plan.settle.certain, known(0 * build.spots), gamma)


def natural_scales(problem: Lognormal, build: Reading) -> dict[str, Array]:
    """Estimate by what factor an error in the price can grow in each Greek.

    The price bends over one standard deviation of the underlying, so a derivative multiplies an
    error by the number of standard deviations that a unit shift is worth.
    """
    spots = lax.stop_gradient(build.spots)
    size, deviation = problem.scales()
    moves = safe_divide(problem.spot_exposures(), jnp.maximum(deviation, _LEAST_DEVIATION * size))

    def along(inputs: Array) -> Array:  # Inputs that do not go with the spots may move them all.
        return moves if len(inputs) == len(moves) else jnp.full(len(inputs), moves.sum())

    horizon, delta, pairs = problem.times[-1], moves / spots, along(build.origin.correlation)
    return {
        "price": jnp.ones(()),
        "delta": delta,
        "gamma": jnp.outer(delta, delta),
        "vega": along(build.origin.vol) * jnp.sqrt(horizon),
        "correlation": jnp.outer(pairs, pairs) / (1 + moves.sum()) * (1 - jnp.eye(len(pairs))),
        "rho": (1 + moves.sum()) * horizon,
        "dividend": along(build.origin.dividend) * horizon,
        "theta": safe_divide(1.0, horizon),
    }


def _with_floors(
    values: dict[str, Array], floor: Array, build: Reading, curvature: Array | None = None
) -> Sample:
    """Carry the price's floor over to each value, and one of its `curvature` in the strike too."""
    problem = lax.stop_gradient(lognormal_like(build(Shift())))
    scales = natural_scales(problem, build)
    floors = {name: einsum("r,...->r...", floor, scales[name]) for name in values}
    if curvature is not None:
        slopes = problem.spot_exposures() / lax.stop_gradient(build.spots)
        floors["gamma"] += einsum("r,ab->rab", curvature, jnp.outer(slopes, slopes))
    return Sample(values, floors)
