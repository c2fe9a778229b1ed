"""The price and the deltas."""

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    enforce,
    finite,
    inspectable,
    require_count,
    require_type,
)
from jaxasian._base.modes import standard_modes
from jaxasian._contracts.contracts import AsianBasket, Option
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.method import Method
from jaxasian._markets.mixture import Market
from jaxasian._pricing.arguments import default_method
from jaxasian._pricing.engine import Tolerance, estimate
from jaxasian._pricing.quantities import Malliavin, Pathwise, Price
from jaxasian._results.estimate import Estimate
from jaxasian._samplers.sampler import MAX_POINTS

_FIRST_POINTS = 128
_DEFAULT_MAX_POINTS = 2**17
_PATHWISE = Pathwise()


@standard_modes()
def price(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    atol: Numbers | None = None,
    rtol: Numbers | None = None,
    max_points: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The price today, with its error.

    Args:
        option: An `AsianBasket` or a `PathOption`.
        market: A `BlackScholes` or a `Mixture`.
        method: By default `Conditional()`, or `Simulation(LT(), Sobol())` for a `PathOption`.
        key: A JAX key. The result is a function of it and of the inputs alone.
        atol: Double the points, keeping those drawn, until the half-width of the 95% interval is
            at most this or `rtol * abs(value)`. Such a price cannot be differentiated.
        rtol: The same, relative to the price.
        max_points: The points in each replication at which doubling stops, with `converged` false.
            By default 131,072, or the method's own points if those are more.
        mesh: Devices to share the replications among.
    """
    if atol is None and rtol is None:
        return estimate(Price(), option, market, method, key, mesh)
    tolerance = Tolerance(_read_tolerance("atol", atol), _read_tolerance("rtol", rtol))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    if max_points is None:
        max_points = max(_DEFAULT_MAX_POINTS, method.points if method else 0)
    require_count("max_points", max_points, 1)
    max_points = min(max_points, MAX_POINTS)
    if method is None and isinstance(option, AsianBasket):
        method = Conditional(min(_FIRST_POINTS, _power_of_two_within(max_points)))
    method = method or default_method(option, Price())
    if max_points < method.points:
        raise ValueError(f"max_points is {max_points}: give at least the method's {method.points}")
    rounds = _power_of_two_within(max_points // method.points)
    return estimate(Price(), option, market, method, key, mesh, tolerance, rounds)


@standard_modes()
def delta(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    estimator: Pathwise | Malliavin = _PATHWISE,
    mesh: Mesh | None = None,
) -> Estimate:
    """The derivatives of the price in the spots, `(M,)`, all from one set of paths.

    With `Malliavin`, the default method is `Simulation(LT(), Sobol())`. See `price` for the rest.
    """
    return price_and_delta(option, market, method, key=key, estimator=estimator, mesh=mesh)[1]


@standard_modes()
def price_and_delta(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    estimator: Pathwise | Malliavin = _PATHWISE,
    mesh: Mesh | None = None,
) -> tuple[Estimate, Estimate]:
    """Estimate the price and the deltas together, for the cost of `delta` alone.

    The arguments are those of `delta`.

    Example:
        >>> price, delta = ja.price_and_delta(option, market, key=key)
        >>> print(f"{price.value:.2f}", np.round(delta.value, 2))
        4.91 [0.28 0.27]
    """
    require_type("estimator", estimator, Pathwise | Malliavin, "Pathwise() or Malliavin()")
    result = estimate(estimator, option, market, method, key, mesh)
    return result["price"], result["delta"]


def _read_tolerance(name: str, value: Numbers | None) -> Numbers:
    if value is None:
        return np.zeros(())
    _, number = inspectable(value := as_array(name, value, 0))
    enforce([finite(name, value), Check(number >= 0, name, number, "give a positive tolerance")])
    return value


def _power_of_two_within(count: int) -> int:
    return 1 << (int(count).bit_length() - 1)
