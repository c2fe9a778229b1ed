"""The checks and defaults that every entry point applies to its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base.assets import align_to_market, without_names
from jaxasian._base.checks import Numbers, as_array, enforce, finite, require_type, validity
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.payoff import Payment, Payments, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market

_A_MARKET = "a market, such as BlackScholes"


def checked_payoff(option: Payoff, market: Market, method: Method | None = None) -> Any:
    """Raise for whatever can be seen to be wrong before compiling.

    The result is the payoff with its assets in the market's order and its names removed.
    """
    require_type("option", option, Payoff, "a contract, such as an AsianBasket or a PathOption")
    require_type("market", market, Market, _A_MARKET)
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    if not option.checked and not is_traced(option):
        enforce(option.checks())
    if isinstance(option, Payment):
        check_market(market, option.times)
        aligned = without_names(align_to_market(option, market, shallow=True))
        aligned.check_shapes(market.assets)
        return aligned
    valid, parts = validity(option.checks()) if is_traced(option) else 1.0, []
    for number, part in without_names(align_to_market(option, market, shallow=False)).payments():
        if not isinstance(number, float | np.floating):  # A trip to the device would be slow.
            number = as_array("the number of a payment", number, 0)
        enforce([finite("the number of a payment", number)])
        parts += [(valid * number * x, y) for x, y in checked_payoff(part, market).payments()]
    if not parts:
        raise ValueError(f"option is a {type(option).__name__} without payments: give at least one")
    return Payments(tuple(parts))


def checked_terms(payment: Payment, market: Market) -> Terms:
    """Fold in the past fixings of a checked payment, and raise if the market cannot price it."""
    terms = payment.terms(market.assets)
    enforce(market.contract_checks(terms))
    return terms


def check_market(market: Market, times: Numbers) -> None:
    """Raise for a concrete market that is wrong at any time up to the last of `times`."""
    require_type("market", market, Market, _A_MARKET)
    if not market.checked and not is_traced((market, times)):
        with jax.ensure_compile_time_eval():
            enforce(market.checks(jnp.asarray(np.max(np.asarray(times), initial=1e-9))))
