"""The strike at which a swap or a collar costs nothing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.assets import align_to_market, without_names
from jaxasian._base.checks import Check, Numbers, as_array, enforce, require_one_of, validity
from jaxasian._base.compilation import QUICK_COMPILER, compiled
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.numerics import epsilon, safe_divide
from jaxasian._base.pytree import evolve, is_traced
from jaxasian._calibration.least_squares import State, solve
from jaxasian._contracts.option import Option
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.performance_basket import PerformanceBasket
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff, checked_terms
from jaxasian._pricing.price import price
from jaxasian._results.estimate import Estimate

_MAX_STEPS = 30


@standard_modes()
@expecting_non_finite()
def fair_strike(
    option: Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    kind: str | None = None,
    premium: Numbers = 0.0,
) -> Estimate:
    """Find a swap's fair price, or the strike that makes a collar cost nothing, with its error.

    This one strike replaces those of all the contract's legs of one kind. The result can be
    differentiated in the market and in the rest of the contract. The other arguments are those of
    `price`.

    Args:
        option: A contract, such as a `Strip`.
        kind: The kind of the legs to strike. By default it is the only one there is, or `"call"`.
        premium: What the contract should be worth.

    Raises:
        ValueError: If no strike gives that premium. Under `jit` the result is NaN instead.

    Examples:
        >>> import jax, jaxasian as ja
        >>> legs = [ja.AsianBasket([1.0], 90, kind=x, average="geometric") for x in ("put", "call")]
        >>> collar, market = ja.Strip(legs, [1, -1]), ja.BlackScholes(100, 0.2)
        >>> print(f"{ja.fair_strike(collar, market, key=jax.random.key(0)).value:.2f}")
        112.68
    """
    for _, payment in checked_payoff(option, market, method).payments():
        if not is_traced(payment):
            checked_terms(payment, market)
    option = without_names(align_to_market(option, market, shallow=False))
    legs = list(filter(_is_option, jax.tree.leaves(option, is_leaf=_is_option)))
    if not legs:
        raise ValueError(f"option is a {type(option).__name__}, which has no call, put or forward")
    kinds = list(dict.fromkeys(leg.kind for leg in legs))
    kind = kind or (kinds[0] if len(kinds) == 1 else "call")
    require_one_of("kind", kind, kinds)
    premium = as_array("premium", premium, 0)
    inputs = option, without_names(market), key, premium
    fixed = lax.stop_gradient(inputs[:2]), key, lax.stop_gradient(premium)

    def step(state: State) -> State:
        found, slope = _miss_and_slope(state.point, *fixed[0], *fixed[1:], kind=kind, method=method)
        move = safe_divide(-found.value, slope)
        done = abs(move) <= epsilon() ** 0.6 * abs(state.point) + found.stderr / abs(slope) / 100
        stuck = ~(jnp.isfinite(move) & (slope != 0))
        memory = slope, found.stderr, found.samples - found.value, found.converged
        return State(state.point + move, state.steps + 1, done & ~stuck, stuck, memory)

    # From the money Newton's method cannot go astray, since a price is convex in its strike.
    leg = lax.stop_gradient(next(leg for leg in legs if leg.kind == kind))
    origin = jnp.zeros(())
    found, slope = _miss_and_slope(
        origin, evolve(leg, kind="forward"), fixed[0][1], key, origin, kind="forward", method=None
    )
    no = jnp.zeros((), bool)
    first = step(State(-found.value / slope, jnp.zeros((), int), no, no, None))
    end = solve(first, step, _MAX_STEPS, lambda _: None)
    check = Check(end.converged, "premium", premium, f"no strike of the {kind}s gives it")
    enforce([check])

    strike, (slope, stderr, noise, sound) = end.point * validity([check]), end.memory
    for _ in range(2 * is_traced(inputs)):  # Each step makes one more derivative right.
        strike -= _miss(strike, *inputs, kind, method).value / slope
    return Estimate(strike, stderr / abs(slope), end.converged & sound, strike - noise / slope)


def _is_option(node: Any) -> bool:
    return isinstance(node, Option | PerformanceBasket)


@jax.jit(static_argnums=(5, 6))
def _miss(
    strike: Array,
    option: Payoff,
    market: Market,
    key: Array,
    premium: Array,
    kind: str,
    method: Method | None,
) -> Estimate:
    def struck(leg: Any) -> Any:
        return evolve(leg, strike=strike) if _is_option(leg) and leg.kind == kind else leg

    found: Any = price(jax.tree.map(struck, option, is_leaf=_is_option), market, method, key=key)
    return evolve(found, value=found.value - premium, samples=found.samples - premium)


@compiled("kind", options=QUICK_COMPILER)
def _miss_and_slope(
    strike: Array, *inputs: Any, kind: str, method: Method | None
) -> tuple[Estimate, Array]:
    def miss(strike: Array) -> tuple[Array, Estimate]:
        return (found := _miss(strike, *inputs, kind, method)).value, found

    slope, found = jax.grad(miss, has_aux=True)(strike)
    return found, slope
