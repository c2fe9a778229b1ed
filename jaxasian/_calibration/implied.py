"""The one volatility or correlation that reproduces a quote."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, validity
from jaxasian._base.compilation import map_rows
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import constant, epsilon, safe_divide
from jaxasian._base.progress import progress_line
from jaxasian._base.pytree import is_traced
from jaxasian._calibration.calibration import calibrate
from jaxasian._calibration.quotes import Quotes
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff

_VOLS = np.array([1e-4, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.9, 1.4, 2.0, 3.0])
"""The volatilities at which the price is scanned, before a few more up to the highest."""
_HIGHEST_VOL = 5.0
"""The scan for a volatility goes at least this high."""
_HIGHEST_DEVIATION = 4.0
"""For a short option it goes on to this total standard deviation."""
_RESOLUTION = {"vol": 0.005, "correlation": 0.01}
"""A quote determines the answer if a move of this size shows clearly in the price."""
_MARGIN = 0.25
"""The search starts this share of its bracket or more from the ends, where prices may be flat."""
_ERRORS = 3.0
"""A change of the price shows clearly if it is this many standard errors."""


@standard_modes()
def implied_volatility(
    option: Payoff,
    market: Market,
    quote: Numbers,
    *,
    key: Array,
    method: Method | None = None,
    bounds: tuple[Numbers, Numbers] | None = None,
    progress: bool | None = None,
) -> Array:
    """Find the one constant volatility of all assets at which the option is worth `quote`.

    That volatility replaces the market's own. If several give the quote, as they can for a digital,
    the result is the lowest that a coarse scan finds. It is differentiable in the quote and in the
    market.

    Args:
        option: The quoted contract.
        market: A lognormal market.
        quote: The option's price.
        key: A JAX random key.
        method: The pricing method, as in `price`.
        bounds: The lowest and the highest volatility to try. By default these are 0.01% and the
            larger of 500% and `4 / sqrt(T)`, where `T` is the time of the last fixing in years.
        progress: Whether to show each step on standard error. By default they are shown on a
            terminal.

    Raises:
        ValueError: If no volatility gives the quote, or if one that is half a percentage point away
            gives it too within the price's error. Under `jit` the result is NaN instead.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call, key = ja.AsianBasket([1.0], strike=100, average="geometric"), jax.random.key(0)
        >>> vol = ja.implied_volatility(call, ja.BlackScholes(100, 0.5), 7.9656, key=key)
        >>> print(f"{vol:.3f}")
        0.200
    """
    option = checked_payoff(option, market, method)
    ends = jnp.array([payment.times[-1] for _, payment in option.payments()])
    life = jnp.maximum(lax.stop_gradient(ends.max()), 1e-6)
    highest = jnp.maximum(_HIGHEST_VOL, _HIGHEST_DEVIATION / jnp.sqrt(life))
    low, high = (_VOLS[0], highest) if bounds is None else _read_bounds(bounds)
    top = jnp.maximum(high, _VOLS[-1])
    more = _VOLS[-1] * (top / _VOLS[-1]) ** constant(np.arange(1, 5) / 4)
    grid = jnp.clip(jnp.hstack([low, constant(_VOLS[1:]), more]), low, high)
    return _implied("vol", grid, option, market, quote, key, method, progress)


@standard_modes()
def implied_correlation(
    option: Payoff,
    market: Market,
    quote: Numbers,
    *,
    key: Array,
    method: Method | None = None,
    progress: bool | None = None,
) -> Array:
    """Find the one constant correlation of every pair at which the option is worth `quote`.

    The arguments are those of `implied_volatility`. A quote that no correlation gives, or that does
    not fix it to within 0.01, is a `ValueError`, or NaN under `jit`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market, key = ja.BlackScholes([100, 100], 0.2, correlation=0.0), jax.random.key(0)
        >>> ratio = ja.AsianBasket([1.0], strike=1, weights=[1, -1], average="geometric")
        >>> print(f"{ja.implied_correlation(ratio, market, 0.091, key=key):.2f}")
        0.50
    """
    option = checked_payoff(option, market, method)
    if market.assets == 1:
        raise ValueError("market has one asset, and so no correlation: give at least two")
    grid = jnp.asarray(constant(np.linspace(-1 / (market.assets - 1), 1, 7)))
    return _implied("correlation", grid, option, market, quote, key, method, progress)


def _read_bounds(bounds: tuple[Numbers, Numbers]) -> Array:
    pair = lax.stop_gradient(as_array("bounds", bounds, 1))
    if len(pair) != 2:
        raise ValueError(f"bounds has {len(pair)} entries: give the lowest and the highest vol")
    ordered = (pair[0] >= 0) & (pair[0] < pair[1])
    enforce([finite("bounds", pair), Check(ordered, "bounds[0]", pair[0], "give 0 <= low < high")])
    return pair


@expecting_non_finite()
def _implied(
    name: str,
    grid: Array,
    option: Payoff,
    market: Market,
    quote: Numbers,
    key: Array,
    method: Method | None,
    progress: bool | None,
) -> Array:
    """Bracket the quote on a grid, since far from the root the price can be flat, and refine."""
    quote, market = as_array("quote", quote, 0), without_names(market)
    quotes = Quotes([lax.stop_gradient(option)], market, method, key)
    target = lax.stop_gradient(quote)

    def make_market(x: Array) -> Market:
        return market.with_constant(name, x)

    def miss(x: Array) -> tuple[Array, Array]:
        value = quotes(lax.stop_gradient(make_market(x)))
        error = _ERRORS * value.stderr[0] + value.rounding[0] + 4 * epsilon() * abs(target)
        return value.price[0] - target, error

    with progress_line(progress) as show:
        show(f"scanning {len(grid)} values of the {name}")
        prices = map_rows(lambda x: quotes.prices(lax.stop_gradient(make_market(x)))[0], grid)
    misses = prices - target
    usable = (grid[1:] > grid[:-1]) & jnp.isfinite(misses[:-1] + misses[1:])
    crosses = usable & (jnp.sign(misses[:-1]) * jnp.sign(misses[1:]) <= 0)
    distance = jnp.where(usable, abs(misses[:-1]) + abs(misses[1:]), jnp.inf)
    cell = jnp.where(crosses.any(), crosses.argmax(), distance.argmin())
    low, high = grid[cell], grid[cell + 1]
    share = safe_divide(misses[cell], misses[cell] - misses[cell + 1])
    start = low + (high - low) * jnp.clip(jnp.nan_to_num(share), _MARGIN, 1 - _MARGIN)
    fit = calibrate(
        make_market,
        start,
        [option],
        quote,
        key=key,
        method=method,
        bounds=(low, high),
        tolerance=1e-6 * abs(quote),
        progress=progress,
    )

    # The answer is determined if the prices on its two sides clearly enclose the quote.
    found = lax.stop_gradient(fit.parameters)
    sides = found + _RESOLUTION[name] * jnp.maximum(1, abs(found)) * jnp.array([-1, 1])
    inside = (sides >= grid[0]) & (sides <= grid[-1])
    misses_beside, errors = map_rows(miss, jnp.clip(sides, grid[0], grid[-1]))
    clear = (abs(misses_beside) > errors) | ~inside
    enclosed = (jnp.sign(misses_beside).prod() < 0) | ~inside.all()
    reached = fit.converged & ~fit.unreachable[0]

    span = ""
    if not is_traced(misses):
        span = (
            f" from {grid[0]:.4g} to {grid[-1]:.4g}, where the prices run from "
            f"{np.nanmin(prices):.6g} to {np.nanmax(prices):.6g},"
        )
    flat = f"the price here hardly depends on {name}; quote a contract nearer the money"
    checks = [
        Check(
            reached | crosses.any(), "quote", quote, f"no {name}{span} gives it; check the quote"
        ),
        Check(reached & clear.all() & enclosed, "quote", quote, flat),
    ]
    enforce(checks)
    return fit.parameters * validity(checks)
