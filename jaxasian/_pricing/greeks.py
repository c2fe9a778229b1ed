"""Every Greek, each with its own error."""

from jax import Array
from jax.sharding import Mesh

from jaxasian._base.modes import standard_modes
from jaxasian._contracts.contracts import Option
from jaxasian._estimators.method import Method
from jaxasian._markets.mixture import Market
from jaxasian._pricing.engine import estimate
from jaxasian._pricing.quantities import AllGreeks
from jaxasian._results.greeks import Greeks


@standard_modes()
def greeks(
    option: Option,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    mesh: Mesh | None = None,
) -> Greeks:
    """The price and all Greeks from one set of paths. See `price` for the arguments.

    Under a `Simulation`, gamma and all Greeks of digitals come from Malliavin weights.
    """
    return Greeks(**estimate(AllGreeks(), option, market, method, key, mesh))
