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
from jaxasian._contracts.contract import Contract
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Malliavin, Pathwise, Price
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import default_method, require_inputs
from jaxasian._pricing.engine import estimate
from jaxasian._pricing.tolerance import Tolerance, power_of_two_within
from jaxasian._results.estimate import Estimate
from jaxasian._samplers.sampler import MAX_POINTS

_FIRST_POINTS, _FIRST_WHOLE_PATHS = 128, 512
"""The points that a tolerance starts from. With fewer, rare paths are missed too often."""
_FIRST_REFINEMENT = 0.5
"""A tolerance starts from half the usual time steps, which are enough for a mild smile."""
_DEFAULT_MAX_POINTS = 2**17
_STEPPED_MAX_POINTS = 2**21
"""A steep smile leaves so much noise that one asset may need this many. Assets share them."""
_PATHWISE = Pathwise()


@standard_modes()
def price(
    option: Contract,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    atol: Numbers | None = None,
    rtol: Numbers | None = None,
    max_points: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the price today, with its error.

    Args:
        option: An `AsianBasket` or a `PathOption`.
        market: A market, such as `BlackScholes`.
        method: The pricing method. By default it is `Conditional()` where that applies, and
            otherwise `Simulation(LT(), Sobol())`.
        key: A JAX random key. The result depends on it and on the inputs alone.
        atol: A tolerance in the units of the price. The points are doubled, keeping those already
            drawn, until the half-width of the 95% interval is at most this. Such a price cannot be
            differentiated.
        rtol: The same as a share of the price. With both, the looser one counts.
        max_points: The number of points in each replication at which doubling stops, with
            `converged` false. By default it is 131,072, or the method's own points if those are
            more. Anything above 2^30 counts as 2^30.
        mesh: A `jax.sharding.Mesh` whose devices share the replications.

    Example:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> estimate = ja.price(option, market, key=key)
        >>> print(f"{estimate.value:.3f}", estimate.stderr < 1e-3)
        6.412 True
    """
    if atol is None and rtol is None:
        return estimate(Price(), option, market, method, key, mesh)
    tolerance = Tolerance(_read_tolerance("atol", atol), _read_tolerance("rtol", rtol))
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    require_inputs(option, market)
    if max_points is None:
        most = _STEPPED_MAX_POINTS // market.assets if market.takes_steps else 0
        max_points = max(_DEFAULT_MAX_POINTS, most, method.points if method else 0)
    require_count("max_points", max_points, 1)
    max_points = min(max_points, MAX_POINTS)
    if method is None:
        method = default_method(option, market, Price())
        first = _FIRST_POINTS if isinstance(method, Conditional) else _FIRST_WHOLE_PATHS
        method = method.resized(points=min(first, power_of_two_within(max_points)))
        if market.takes_steps:
            method = method.resized(refinement=_FIRST_REFINEMENT)
    if max_points < method.points:
        raise ValueError(f"max_points is {max_points}: give at least the method's {method.points}")
    return estimate(Price(), option, market, method, key, mesh, tolerance, max_points)


@standard_modes()
def delta(
    option: Contract,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    estimator: Pathwise | Malliavin = _PATHWISE,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the derivatives of the price in the `M` spots, all from one set of paths.

    The `estimator` is `Pathwise()` or `Malliavin()`. With the latter, the default method is
    `Simulation(LT(), Sobol())`. The other arguments are those of `price`, and the result has shape
    `(M,)`.

    Example:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> print([f"{x:.3f}" for x in ja.delta(option, market, key=key).value])
        ['0.274', '0.254']
    """
    return price_and_delta(option, market, method, key=key, estimator=estimator, mesh=mesh)[1]


@standard_modes()
def price_and_delta(
    option: Contract,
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
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> price, delta = ja.price_and_delta(option, market, key=key)
        >>> print(f"{price.value:.3f} {delta.value[0]:.3f}")
        6.412 0.274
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
