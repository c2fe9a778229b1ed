"""Every Greek, each with its own error."""

from jax import Array
from jax.sharding import Mesh

from jaxasian._base.modes import standard_modes
from jaxasian._contracts.payoff import Payoff
from jaxasian._estimators.greeks import AllGreeks
from jaxasian._estimators.method import Method
from jaxasian._markets.market import Market
from jaxasian._markets.sticky import sticking
from jaxasian._pricing.trade import estimate
from jaxasian._results.greeks import Greeks


@standard_modes()
def greeks(
    option: Payoff,
    market: Market,
    method: Method | None = None,
    *,
    key: Array,
    mesh: Mesh | None = None,
    sticky: str | None = None,
) -> Greeks:
    """Estimate the price and all its Greeks from one set of paths, each with its own error.

    The arguments are those of `price`, and `sticky` acts on delta and gamma as it does in `delta`.
    If the method is a `Simulation`, gamma and all Greeks of a digital come from Malliavin weights,
    and a barrier's gamma from the deltas of moved spots. With no method, an arithmetic average
    under a local volatility or `Heston` gets them from a kernel estimate of its density at the
    strike. Any bias is part of the errors.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call = ja.AsianBasket([1.0], strike=100, average="geometric")
        >>> result = ja.greeks(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0))
        >>> print(f"{result.gamma.value[0, 0]:.4f} {result.vega.value[0]:.2f}")
        0.0198 39.70
    """
    return Greeks(**estimate(AllGreeks(), option, sticking(market, sticky), method, key, mesh))
