"""The coupon or the participation that makes a note worth par."""

from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable, validity
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._base.pytree import evolve
from jaxasian._contracts.autocallable import Autocallable
from jaxasian._contracts.barrier import bond_paid_at, last_payment
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._pricing.arguments import checked_payoff
from jaxasian._pricing.cash_flows import flows_of
from jaxasian._pricing.price import price
from jaxasian._results.estimate import Estimate
from jaxasian._results.sums import Sum

_SURE_SIGN = 3.0
"""What one unit of a coupon or an option is worth must differ from 0 by so many standard errors."""


@standard_modes()
@expecting_non_finite()
def fair_coupon(
    note: Payoff, market: Market, method: Method | None = None, *, key: Array, par: Numbers = 1.0
) -> Estimate:
    """Find the coupon of each date at which an `Autocallable` is worth `par`, with its error.

    It replaces the note's own coupon, and can be differentiated in the market and in the note's
    other terms. `par` is for a notional of 1, so 0.98 leaves a margin of 2%. The other arguments
    are those of `price`.

    Raises:
        ValueError: If no coupon can be earned any more. Under `jit` the result is NaN instead.

    Examples:
        >>> import jax, jaxasian as ja
        >>> note = ja.Autocallable([0.5, 1.0], 100, 1.0, memory=True, knock_in=0.7)
        >>> market = ja.BlackScholes(100, 0.2, rate=0.03)
        >>> print(f"{ja.fair_coupon(note, market, key=jax.random.key(0)).value:.3f}")
        0.044
    """
    notional, flows = flows_of(note, market, method)
    if not isinstance(flows.note, Autocallable):
        raise ValueError(f"note is a {type(flows.note).__name__}: give an Autocallable")

    def price_with(coupon: Array) -> Estimate:
        return price(evolve(flows, note=evolve(flows.note, coupon=coupon)), market, method, key=key)

    both = jax.vmap(price_with)(jnp.arange(2.0) + 0 * notional)
    without, with_one = (jax.tree.map(itemgetter(i), both) for i in range(2))
    return _to_par(without, with_one, par, "a coupon of 1")


@standard_modes()
@expecting_non_finite()
def fair_participation(
    option: Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    protection: Numbers = 1.0,
    par: Numbers = 1.0,
) -> Estimate:
    """Find how many units of an option a capital-protected note that is worth `par` can hold.

    The note repays `protection` at the option's last payment, and both are for a notional of 1. The
    result has its error, and can be differentiated. The other arguments are those of `price`.

    Raises:
        ValueError: If the option is worth nothing. Under `jit` the result is NaN instead.

    Examples:
        >>> import jax, jaxasian as ja
        >>> option = ja.PerformanceBasket([3.0], initial=100)
        >>> market = ja.BlackScholes(100, 0.2, rate=0.03, dividend=0.03)
        >>> print(f"{ja.fair_participation(option, market, key=jax.random.key(0)).value:.3f}")
        0.685
    """
    end = last_payment([x for _, x in checked_payoff(option, market, method).payments()])
    bond = price(bond_paid_at(end, end), market, key=key)
    repaid = as_array("protection", protection, 0) * bond.value
    enforce([finite("protection", repaid)])
    unit = price(option, market, method, key=key)
    nothing = jax.tree.map(jnp.zeros_like, Sum.of(unit)).estimate()
    return _to_par(nothing, unit, as_array("par", par, 0) - repaid, "the option")


def _to_par(without: Estimate, with_one: Estimate, par: Numbers, unit: str) -> Estimate:
    """Solve for an amount that the price is linear in, given the prices at 0 and at 1."""

    def blend(first: Numbers, second: Numbers) -> Estimate:
        return jax.tree.map(jnp.add, Sum.of(without, first), Sum.of(with_one, second)).estimate()

    par, slope = as_array("par", par, 0), blend(-1.0, 1.0)
    _, worth, error = inspectable(slope.value, slope.stderr)
    known = ~(abs(worth) <= _SURE_SIGN * error)
    check = Check(known, f"the value of {unit}", worth, "no amount of it makes the note worth par")
    enforce([finite("par", par), check])
    amount = validity([check]) * (par - without.value) / slope.value
    at_par = blend(1 - amount, amount)
    samples = amount - (at_par.samples - at_par.value) / slope.value  # type: ignore[operator]
    stderr = jax.lax.stop_gradient(at_par.stderr / abs(slope.value))
    return Estimate(amount, stderr, at_par.converged, samples)
