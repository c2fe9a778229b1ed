"""The market in which each asset's variance is random."""

from typing import ClassVar

from jaxasian._base.assets import ALL
from jaxasian._base.checks import Numbers, as_labelled
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._curves.curve import Curve
from jaxasian._curves.validation import warn_of_heston_percentages
from jaxasian._dynamics.heston import StochasticVariance
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._markets.black_scholes import SteppedMarket


@record
class Heston(SteppedMarket):
    """Assets with Heston's stochastic volatility.

        dS[i] / S[i] = (rate(t) - dividend[i](t)) dt + sqrt(v[i]) dW[i]
        dv[i] = kappa[i] (theta[i] - v[i]) dt + xi[i] sqrt(v[i]) dZ[i]

    The Brownian motions `W` have the given correlation. Each `Z` is `rho` times its own asset's `W`
    plus an independent part. Feller's condition need not hold. Each of the five parameters is one
    number, or one for each asset, and a vega shifts `sqrt(v0)` and `sqrt(theta)` together.

    Europeans and geometric averages on one asset have Fourier formulas. Other contracts are
    simulated in time steps, and every error bar includes the bias of those.

    Args:
        spot: The prices of the `M` assets today, as a number or a vector of shape `(M,)`.
        v0: The variance today, so 0.04 for a volatility of 20%.
        kappa: The rate per year at which the variance reverts to `theta`.
        theta: The variance in the long run.
        xi: The volatility of the variance.
        rho: The correlation of a price with its own variance, from -1 to 1.
        correlation: The correlation matrix of `W`, of shape `(M, M)`. Several assets require it.
        rate: The continuously compounded short rate per year.
        dividend: The continuously compounded dividend yield per year, of shape `(M,)`, or
            `CashDividends`, less whose value the dynamics then act. As in `BlackScholes`, the last
            three may be curves, and labelled input is matched by label.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.Heston(100, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)
        >>> call = ja.AsianBasket([10.0], strike=100)
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.3f}")
        13.085
    """

    spot: Numbers
    v0: Numbers
    kappa: Numbers
    theta: Numbers
    xi: Numbers
    rho: Numbers
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    asset_axes: ClassVar = dict.fromkeys(
        ("spot", *Parameters._fields, "correlation", "rate", "dividend"), ALL
    )

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update({x: as_labelled(x, getattr(self, x), 0, 1) for x in Parameters._fields})
        self.read_curves()
        warn_of_heston_percentages(v0=self.v0, theta=self.theta, xi=self.xi)

    @property
    def dynamics(self) -> StochasticVariance:
        parameters = Parameters(*(getattr(self, name) for name in Parameters._fields))
        return StochasticVariance(parameters, self.correlation)

    def has_laws(self) -> bool:
        return True
