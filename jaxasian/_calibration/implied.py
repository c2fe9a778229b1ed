"""The one volatility or correlation that reproduces a quote."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.checks import Check, Numbers, as_array, enforce, require_type, validity
from jaxasian._base.compilation import map_rows
from jaxasian._base.numerics import constant
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._calibration.calibration import calibrate
from jaxasian._calibration.quotes import Quotes
from jaxasian._contracts.contracts import Option
from jaxasian._estimators.method import Method
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._pricing.arguments import check_inputs

_VOLS = np.array([1e-4, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.9, 1.4, 2.0, 3.0])


def implied_volatility(
    option: Option,
    market: BlackScholes,
    quote: Numbers,
    *,
    key: Array,
    method: Method | None = None,
) -> Array:
    """The flat volatility of all assets, from 0.01% to 300%, that gives this `quote`.

    It replaces the market's own. If several do, it is the lowest that a coarse scan finds. It is
    differentiable in the quote and the market.
    """
    require_type("market", market, BlackScholes, "a BlackScholes market")
    return _implied("vol", _VOLS, option, market, quote, key, method)


def implied_correlation(
    option: Option,
    market: BlackScholes,
    quote: Numbers,
    *,
    key: Array,
    method: Method | None = None,
) -> Array:
    """The correlation of every pair that gives this `quote`; see `implied_volatility`."""
    require_type("market", market, BlackScholes, "a BlackScholes market")
    if market.assets == 1:
        raise ValueError("market has one asset, and so no correlation: give at least two")
    grid = np.linspace(-1 / (market.assets - 1), 1, 7)
    return _implied("correlation", grid, option, market, quote, key, method)


def _implied(
    name: str,
    grid: np.ndarray,
    option: Option,
    market: BlackScholes,
    quote: Numbers,
    key: Array,
    method: Method | None,
) -> Array:
    """Bracket the quote on a grid, since far from the root the price can be flat, and refine."""
    check_inputs(option, market, method)
    quote, points = as_array("quote", quote, 0), jnp.asarray(constant(grid))

    def make_market(x: Array) -> BlackScholes:
        return evolve(market, **{name: x})

    quotes = Quotes([lax.stop_gradient(option)], market.assets, method, key)
    prices = map_rows(lambda x: quotes(lax.stop_gradient(make_market(x))).price[0], points)
    misses = prices - lax.stop_gradient(quote)
    crosses = misses[:-1] * misses[1:] <= 0
    cell = jnp.where(crosses.any(), crosses.argmax(), (abs(misses[:-1]) + abs(misses[1:])).argmin())
    low, high = points[cell], points[cell + 1]
    start = jnp.where(prices[cell] > prices[cell + 1], 3 * low + high, low + 3 * high) / 4
    fit = calibrate(
        make_market,
        start,
        [option],
        quote,
        key=key,
        method=method,
        bounds=(low, high),
        tolerance=1e-6 * abs(quote),
        progress=False,
    )
    span = "" if is_traced(prices) else f" ({prices.min():.6g} to {prices.max():.6g})"
    reach = f"no {name} from {grid[0]:.4g} to {grid[-1]:.4g} gives it; give a price in reach{span}"
    flat = f"the price here hardly depends on {name}; quote a contract nearer the money"
    checks = [
        Check(fit.converged & ~fit.unreachable[0], "quote", quote, reach),
        Check(~fit.undetermined, "quote", quote, flat),
    ]
    enforce(checks)
    return fit.parameters * validity(checks)
