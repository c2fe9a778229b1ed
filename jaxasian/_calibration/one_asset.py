"""What the fits of any model to one asset's options share: forwards, and cash dividends."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Numbers, as_labelled, require_type
from jaxasian._base.labels import Labelled
from jaxasian._base.pytree import is_traced
from jaxasian._calibration import robust_fit
from jaxasian._calibration.chain import Chain, read_chain
from jaxasian._calibration.objective import Objective
from jaxasian._markets.composed import SpotMarket
from jaxasian._markets.market import Market


def with_forwards(given: dict[str, Numbers]) -> dict[str, Numbers]:
    """If the `forwards` among some arguments are a market, read them and any `dividends` off it."""
    market = given["forwards"]
    if not isinstance(market, Market) or is_traced(given["expiries"]):
        return given
    expiries = as_labelled("expiries", given["expiries"], 0, 1)
    require_type("forwards", market, SpotMarket, "numbers, or a market such as BlackScholes")
    if market.assets > 1:
        raise ValueError(f"forwards is a market of {market.assets} assets: give that of one")
    tables = without_names(market).forwards.at_expiries(np.ravel(expiries.values))  # type: ignore[attr-defined]
    forwards, dividends = (Labelled(x[:, 0], expiries.axes or (None,)) for x in tables)
    return (
        given | {"forwards": forwards} | ({"dividends": dividends} if market.has_offsets() else {})
    )


def fit_one_asset(
    objective_of: Callable[..., Objective], given: dict[str, Numbers], progress: bool | None
) -> tuple[robust_fit.Fitted, dict[str, Array]]:
    """Fit a model of the price less any dividends. Also return the arguments as vectors."""
    chain, quotes = read_chain(given)
    if "dividends" not in quotes:
        return robust_fit.fit(Partial(objective_of), chain, progress), quotes
    shares = quotes["dividends"] / quotes["forwards"]
    shares = jnp.pad(shares, (0, len(chain.k) - len(shares)), mode="edge")
    pure = chain.less_offsets(shares)
    found = robust_fit.fit(Partial(objective_of), pure, progress)
    return found._replace(misses=_whole_vols(pure, found.misses, shares) - chain.vols), quotes


@jax.jit
def _whole_vols(pure: Chain, misses: Array, shares: Array) -> Array:
    """Turn the model's volatilities back into those of the price with its dividends."""
    return pure._replace(vols=pure.vols + misses).less_offsets(shares / (shares - 1)).vols
