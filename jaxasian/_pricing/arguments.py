"""The checks and defaults that every entry point applies to its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base.assets import align_to_market, without_names
from jaxasian._base.checks import Numbers, enforce, require_type
from jaxasian._base.pytree import is_traced
from jaxasian._contracts.contract import Contract, Terms
from jaxasian._estimators.method import Method
from jaxasian._estimators.quantities import Malliavin, Quantity
from jaxasian._markets.market import Market

_A_MARKET = "a market, such as BlackScholes"


def default_method(option: Contract, market: Market, quantity: Quantity) -> Method:
    """Choose the best method for a quantity of a contract. Malliavin weights need whole paths."""
    weighted = option.weighted and not (option.geometric and market.has_offsets())
    return market.default_method(weighted and not isinstance(quantity, Malliavin))


def require_inputs(option: Contract, market: Market) -> None:
    """Raise unless the arguments are a contract and a market."""
    require_type("option", option, Contract, "an AsianBasket or a PathOption")
    require_type("market", market, Market, _A_MARKET)


def checked_option(option: Contract, market: Market, method: Method | None = None) -> Contract:
    """Raise for whatever can be seen to be wrong before compiling.

    The result is the contract with its assets in the market's order and its names removed.
    """
    require_inputs(option, market)
    check_market(market, option.times)
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    aligned = without_names(align_to_market(option, market))
    aligned.check_shapes(market.assets)
    if not option.checked and not is_traced(option):
        enforce(option.checks())
    return aligned


def checked_terms(option: Contract, market: Market) -> Terms:
    """Fold in the past fixings of a `checked_option`, and raise if the market cannot price it."""
    terms = option.terms(market.assets)
    enforce(market.contract_checks(terms))
    return terms


def check_market(market: Market, times: Numbers) -> None:
    """Raise for a concrete market that is wrong at any time up to the last of `times`."""
    require_type("market", market, Market, _A_MARKET)
    if not market.checked and not is_traced((market, times)):
        with jax.ensure_compile_time_eval():
            enforce(market.checks(jnp.asarray(np.max(np.asarray(times), initial=1e-9))))


def as_floats(tree: Any) -> Any:
    """Every leaf as an array of the default float type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)
