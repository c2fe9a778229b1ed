"""What a replication computes: the price or the deltas, by any method."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base import loops
from jaxasian._base.autodiff import forbid_derivative, pullback
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable
from jaxasian._base.pytree import choice, evolve, record
from jaxasian._contracts.underlyings import Contingent
from jaxasian._estimators import closed_form, malliavin
from jaxasian._estimators.errors import SharedErrors
from jaxasian._estimators.job import Family
from jaxasian._estimators.malliavin import Weights
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, each, gradients, prices
from jaxasian._estimators.simulation import Simulation, Unsmoothed
from jaxasian._estimators.simulation_plan import NO_SECOND_DERIVATIVE, SimulationPlan
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import Shift

BUMP_LIMITS = 1e-3, 0.05
"""A spot moves by a share between these. Smaller bumps drown in rounding, and larger ones in
curvature."""


class Quantity(abc.ABC):
    """What is estimated. It is linear in the price, so a mixture can add up its scenarios."""

    @abc.abstractmethod
    def exact(self, price: Callable[[Shift], Array], family: Family) -> Any:
        """The quantity, for a `price` that is a smooth function of the shift."""

    @abc.abstractmethod
    def estimator(self, method: Method, family: Family) -> Estimator:
        """Do the work that all draws share, and return the function that samples the quantity."""

    def on_assets(self, assets: Array | None) -> "Quantity":
        """The same quantity for a payment that is on only these of the market's assets."""
        return self

    def replicate(self, method: Method, family: Family, draws: Draw) -> Sample:
        """Make the method's estimator of this quantity, and call it."""
        return method.estimator(self, family)(draws)


@choice
class Price(Quantity):
    """The price itself."""

    def exact(self, price: Callable[[Shift], Array], family: Family) -> Array:
        return price(Shift())

    def estimator(self, method: Method, family: Family) -> Estimator:
        plan = method.prepare(problem := family(Shift()))
        errors = SharedErrors.of(problem, family)
        return lambda draws: errors.of_price(prices(method, plan, draws))


class Linearized(NamedTuple):
    """One problem and one plan, with the way back from the plan to a shift of the market."""

    method: Method
    plan: Any
    problem: Problem
    places: list[int]
    pull: Callable[[dict[int, Array]], Shift]

    @classmethod
    def at(cls, shift: Shift, method: Method, family: Family) -> "Linearized":
        """Build the plan at a shift, for derivatives in those of its fields that are not None."""

        def build(shift: Shift) -> tuple[Any, Problem]:
            return method.prepare(problem := family(shift)), problem

        return cls(method, *pullback(build, loops.vary_like(shift, lambda _: family.spots)))

    def __call__(self, draws: Draw) -> tuple[Shift, Sample]:
        """Each replication's gradient by each extrapolation, and its price."""
        slopes, price = gradients(self.method, self.plan, draws, self.places, Sample.by_rule)
        sizes = len(price.value), 1 + (price.bias is not None)
        flat = jax.tree.map(lambda x: x.reshape(math.prod(sizes), *x.shape[2:]), slopes)
        first = jax.vmap(self.pull, axis_size=math.prod(sizes))(flat)
        return jax.tree.map(lambda x: x.reshape(sizes + x.shape[1:]), first), price


def pathwise(
    method: Method, family: Family, origin: Shift, greeks: Callable[[Shift], dict[str, Array]]
) -> Estimator:
    """Differentiate the method's price in the fields of `origin`, and name the `greeks` in that."""
    linearized = Linearized.at(origin, method, family)
    errors = SharedErrors.of(linearized.problem, family)

    def sample(draws: Draw) -> Sample:
        first, price = linearized(draws)
        return errors.of_greeks(price, greeks(first))

    return sample


class Delta(Quantity):
    """The price and its derivatives in the spots, as a dictionary."""

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        origin = loops.vary_like(family.origin, price)
        value, delta = jax.value_and_grad(lambda x: price(Shift(spot=x)))(origin.spot)
        return {"price": value, "delta": delta}


@choice
class Pathwise(Delta):
    """Deltas by automatic differentiation of the method's price, path by path.

        delta[i] = E[payoff'(average) * d average / d spot[i]]

    This is the default estimator of `delta`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> print(f"{ja.delta(option, market, key=key, estimator=ja.Pathwise()).value[0]:.3f}")
        0.274
    """

    def estimator(self, method: Method, family: Family) -> Estimator:
        return pathwise(method, family, Shift(spot=0 * family.spots), lambda x: {"delta": x.spot})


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

    Examples:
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

    def estimator(self, method: Method, family: Family) -> Estimator:
        if not isinstance(method, Simulation):
            raise ValueError(
                f"method is {method}, but Malliavin weights apply to whole paths: "
                "give a Simulation, or leave method out"
            )
        problem = family(Shift())
        if isinstance(problem.underlying, Contingent):
            return Pathwise().estimator(Unsmoothed(**vars(method)), family)
        if problem.digital:
            problem = forbid_derivative(problem, NO_SECOND_DERIVATIVE)
        plan, errors = method.prepare(problem), SharedErrors.of(problem, family)
        if self.localization is not None:
            plan = evolve(plan, width=self.localization)
        factor = jnp.where(plan.width < 0, jnp.nan, problem.discount) / family.spots
        known = jax.grad(intrinsic_by_spot(problem))(0 * family.spots)

        def deltas(weights: Weights, normals: Array) -> Array:
            return malliavin.deltas(weights, problem.times)(normals)

        def sample(draws: Draw) -> Sample:
            price, delta = _beside_price(method, plan, deltas, draws)
            return errors.of_greeks(
                price, {"delta": factor * jnp.where(plan.outcome.certain, known, delta)}
            )

        return sample


def intrinsic_by_spot(problem: Problem) -> Callable[[Array], Array]:
    """What a problem pays at its forwards, as a function of the shares by which spots rise."""
    return lambda shares: closed_form.intrinsic(lognormal_like(problem).moved(shares))


def _beside_price(
    method: Simulation, plan: SimulationPlan, function: Callable[..., Array], draws: Draw
) -> tuple[Sample, Array]:
    """Replicate the price and the mean of `function(weights, normals)` on the same paths."""

    def block_sum(weights: Weights, normals: Array) -> tuple[Any, Array]:
        return plan.payoffs(weights, normals), function(weights, normals).sum(axis=-1)

    def run(draw: Draw) -> tuple[Sample, Array]:
        payoffs, mean = method.average(plan, draw, block_sum)
        return plan.outcome.price(method.payoff(plan, draw, *payoffs)), mean

    return each(run, draws)
