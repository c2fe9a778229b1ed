"""The price and the deltas."""

from typing import Any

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
    require_type,
)
from jaxasian._base.modes import standard_modes
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Malliavin, Pathwise, Price
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._pricing.tolerance import Tolerance
from jaxasian._pricing.trade import estimate
from jaxasian._results.estimate import Estimate

_PATHWISE = Pathwise()


@standard_modes()
def price(
    option: Payoff,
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
        option: A contract, such as an `AsianBasket`, a `Strip` or a `Barrier`.
        market: A market, such as `BlackScholes`.
        method: The pricing method. By default it is `Conditional()` for an average of lognormal
            prices, a Fourier formula where `Heston` has one, and otherwise a `Simulation` on Sobol
            points whose size suits the market.
        key: A JAX random key. The result depends on it and on the inputs alone.
        atol: A tolerance in the units of the price. As little work is done as brings the
            half-width of the 95% interval down to this. Such a price cannot be differentiated.
        rtol: The same as a share of the price. With both, the looser one counts.
        max_points: The number of points in each replication at which the work stops, with
            `converged` false. By default it is 131,072, or more on a market that takes time steps
            or if the method has more. Anything above 2^30 counts as 2^30.
        mesh: A `jax.sharding.Mesh` whose devices share the replications.

    Examples:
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
    return estimate(Price(), option, market, method, key, mesh, tolerance, max_points)


@standard_modes()
def delta(
    option: Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    estimator: Pathwise | Malliavin = _PATHWISE,
    mesh: Mesh | None = None,
    sticky: str | None = None,
) -> Estimate:
    """Estimate the derivatives of the price in the `M` spots, all from one set of paths.

    The `estimator` is `Pathwise()` or `Malliavin()`. With the latter, the default method is
    a `Simulation`. The other arguments are those of `price`, and the result has shape
    `(M,)`.

    By default a smile's parameters stay as they are when a spot moves. With `sticky="strike"` its
    implied volatilities stay with their strikes instead, so a European option has Black's delta.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> print([f"{x:.3f}" for x in ja.delta(option, market, key=key).value])
        ['0.274', '0.254']
    """
    options: dict[str, Any] = {"key": key, "estimator": estimator, "mesh": mesh, "sticky": sticky}
    return price_and_delta(option, market, method, **options)[1]


@standard_modes()
def price_and_delta(
    option: Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    estimator: Pathwise | Malliavin = _PATHWISE,
    mesh: Mesh | None = None,
    sticky: str | None = None,
) -> tuple[Estimate, Estimate]:
    """Estimate the price and the deltas together, for the cost of `delta` alone.

    The arguments are those of `delta`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 90], vol=[0.3, 0.2], correlation=0.4)
        >>> option, key = ja.AsianBasket(times=[0.5, 1.0], strike=95), jax.random.key(0)
        >>> price, delta = ja.price_and_delta(option, market, key=key)
        >>> print(f"{price.value:.3f} {delta.value[0]:.3f}")
        6.412 0.274
    """
    require_type("estimator", estimator, Pathwise | Malliavin, "Pathwise() or Malliavin()")
    result = estimate(estimator, option, sticking(market, sticky), method, key, mesh)
    return result["price"], result["delta"]


def _read_tolerance(name: str, value: Numbers | None) -> Numbers:
    value = 0.0 if value is None else value
    # A plain number skips the trip to the device, which would take longer than a small price.
    value = np.asarray(value, float) if isinstance(value, float) else as_array(name, value, 0)
    _, number = inspectable(value)
    enforce([finite(name, value), Check(number >= 0, name, number, "give a positive tolerance")])
    return value
