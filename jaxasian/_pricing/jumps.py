"""Finding out whether a user's function of the path jumps, which its derivatives would miss."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.assets import without_names
from jaxasian._base.autodiff import on_derivative
from jaxasian._base.devices import is_staging
from jaxasian._base.modes import expecting_non_finite
from jaxasian._base.notices import warn
from jaxasian._base.numerics import as_floats, epsilon, safe_sqrt
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._contracts.smoothness import may_jump, may_kink
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.quantities import Malliavin, Quantity
from jaxasian._markets.market import Market
from jaxasian._markets.scenarios import gaussian_markets
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.view import View

_SEGMENTS = 512
"""The search for a jump joins so many random pairs of price tables by straight lines."""
_HALVINGS = 40
"""It bisects each line so many times."""
_WIDENING = 1.5
"""The tables scatter this many times as widely as paths do."""
_CONSEQUENCE = (
    "The price is right, but Greeks miss the jump, and their errors do not show that: "
    "use a Barrier or a Payment with conditions, or take differences of prices"
)
KINKED = "the function of this contract has a kink, which Malliavin weights miss"


def warn_of_kinks(quantity: Quantity, terms: Terms, market: Market) -> bool:
    """Warn, and return true, if Malliavin weights are asked for where they are biased."""
    if isinstance(quantity, Malliavin) and may_kink(
        terms.underlying, len(terms.times), market.assets
    ):
        warn(f"{KINKED}, and their errors do not show that: use the default estimator")
        return True
    return False


def warn_of_jumps(terms: Terms, market: Market) -> bool:
    """Warn, and return true, if the Greeks of a contract cannot be trusted for a jump."""
    if not may_jump(terms.underlying, len(terms.times), market.assets):
        return False
    inputs = lax.stop_gradient((terms, without_names(market)))
    if is_traced(inputs) or is_staging():
        warn(
            "the function of this contract compares or rounds prices, and under jit or vmap "
            "nobody can tell whether it jumps there. If it does, Greeks miss the jump, and their "
            "errors do not show that: write a kink with jnp.maximum, or check greeks outside jit"
        )
        return False
    with expecting_non_finite():
        size = float(_largest_jump(*inputs))
    if size:
        warn(f"the function of this contract jumps, by as much as {size:.3g}. {_CONSEQUENCE}")
    return size > 0


def watched(terms: Terms, market: Market) -> tuple[Terms, Market]:
    """Return the inputs of a price, made to `warn_of_jumps` if they are ever differentiated."""
    if not (
        is_traced((terms, market)) and may_jump(terms.underlying, len(terms.times), market.assets)
    ):
        return terms, market
    moving = on_derivative(_warn, (evolve(terms, strike=None), market), terms.strike)
    return evolve(moving[0], strike=terms.strike), moving[1]


def _warn(moving: tuple[Terms, Market], strike: Array) -> None:
    warn_of_jumps(evolve(moving[0], strike=strike), moving[1])


@jax.jit
def _largest_jump(terms: Terms, market: Market) -> Array:
    """Bisect segments towards where the function's change differs most from its slopes'."""
    problem = lognormal_like(
        gaussian_markets(as_floats(market))[0].problem(as_floats(terms), View())
    )
    underlying: Any = problem.underlying
    deviations, (dates, assets) = safe_sqrt(problem.variances()), problem.forwards.shape
    shapes = (1, 1), (1, assets), (dates, assets)  # Common moves, those of assets, and noise.
    keys = jax.random.split(jax.random.key(0), len(shapes))
    common, own, noise = (
        jax.random.normal(key, (2, _SEGMENTS, *shape))
        for key, shape in zip(keys, shapes, strict=True)
    )
    logs = _WIDENING * deviations * (common + own / 2 + noise / 4)

    def search(start: Array, end: Array) -> tuple[Array, Array]:
        def at(share: Array) -> Array:
            def along(x: Array) -> Array:
                return underlying.values(
                    problem.forwards * jnp.exp(start + x * (end - start))
                ).sum()

            return jnp.stack([share, *jax.jvp(along, (share,), (jnp.ones(()),))])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = at((low[0] + high[0]) / 2)
            left = _unexplained(low, middle) > _unexplained(middle, high)
            return jnp.where(left, low, middle), jnp.where(left, middle, high)

        ends = at(jnp.zeros(())), at(jnp.ones(()))
        return _unexplained(*lax.fori_loop(0, _HALVINGS, halve, ends)), abs(ends[0][1])

    finite = partial(jnp.nan_to_num, posinf=0.0)
    jumps, sizes = map(finite, lax.map(lambda x: search(*x), tuple(logs), batch_size=64))
    return jnp.where(jumps > epsilon() ** 0.5 * (sizes + sizes.mean()), jumps, 0.0).max()


def _unexplained(low: Array, high: Array) -> Array:
    """The change between two points `(place, value, slope)`, less what their slopes explain."""
    return abs(high[1] - low[1] - (high[0] - low[0]) * (high[2] + low[2]) / 2)
