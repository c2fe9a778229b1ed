"""The checks and defaults that every entry point applies to its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base.assets import align_to_market, without_names
from jaxasian._base.checks import Numbers, enforce, require_type
from jaxasian._base.pytree import is_traced
from jaxasian._constructions.lt import LT
from jaxasian._contracts.contracts import Option, PathOption
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.method import Method
from jaxasian._estimators.simulation import Simulation
from jaxasian._markets.mixture import Market
from jaxasian._pricing.quantities import Malliavin, Quantity
from jaxasian._samplers.sobol import Sobol


def default_method(option: Option, quantity: Quantity) -> Method:
    """The best method for a contract."""
    if isinstance(option, PathOption) or isinstance(quantity, Malliavin):
        return Simulation(LT(), Sobol())
    return Conditional()


def checked_option(option: Option, market: Market, method: Method | None = None) -> Option:
    """Raise for whatever can be seen to be wrong before compiling.

    The result is the contract with its assets in the market's order and its names removed.
    """
    require_type("option", option, Option, "an AsianBasket or a PathOption")
    check_market(market, option.times)
    require_type("method", method, Method | None, "Conditional(), a Simulation or None")
    aligned = without_names(align_to_market(option, market))
    aligned.check_shapes(market.assets)
    if not option.checked and not is_traced(option):
        enforce(option.checks())
    return aligned


def check_market(market: Market, times: Numbers) -> None:
    """Raise for a concrete market that is wrong at any time up to the last of `times`."""
    require_type("market", market, Market, "a BlackScholes or a Mixture")
    if not market.checked and not is_traced((market, times)):
        with jax.ensure_compile_time_eval():
            enforce(market.checks(jnp.asarray(np.max(np.asarray(times), initial=1e-9))))


def as_floats(tree: Any) -> Any:
    """Every leaf as an array of the default float type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)
