"""Gatheral and Jacquier's surface."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, as_array, enforce, finite, inspectable
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import is_traced, record
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.validation import vol_checks, warn_of_percentages
from jaxasian._smiles.smile import Smile, Steps

ONE_ASSET = "a smile describes one asset, so give one number here and a list of smiles for several"


@record
class SSVI(Smile):
    """The local volatility that gives Gatheral and Jacquier's surface of implied volatilities.

        implied variance x time = theta / 2 * (1 + rho phi k + sqrt((phi k + rho)^2 + 1 - rho^2))
        phi = eta / (theta^gamma * (1 + theta)^(1 - gamma))

    Here `k = log(strike / forward)`, and `theta` is the integral of `vol^2`. The surface has no
    arbitrage if `gamma <= 0.5` and `eta * (1 + abs(rho)) <= 2`. Other parameters are searched for
    a negative local variance when a contract is priced.

    Args:
        vol: The volatility at the money, as a constant or a curve.
        rho: The skew, above -1 and below 1. It is negative if low strikes are dearer.
        eta: The size of the smile. With 0 it is flat.
        gamma: How fast the smile flattens with the expiry, from 0 to 1.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.SSVI(vol=0.3, rho=-0.6, eta=0.8))
        >>> call = ja.AsianBasket([1.0], strike=100)
        >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.1f}")  # Black's at 30%.
        11.9
    """

    vol: Numbers | Curve
    rho: Numbers
    eta: Numbers
    gamma: Numbers = 0.5

    @standard_modes()
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (name == "vol" and isinstance(value, Curve)):
                value = vars(self)[name] = as_array(name, value)
            if value.shape:
                raise ValueError(f"{name} has shape {value.shape}: {ONE_ASSET}")
        enforce(self.checks())
        warn_of_percentages(vol=self.vol)

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        yield from vol_checks("vol", as_curve(self.vol), horizon)
        _, rho, eta, gamma = inspectable(self.rho, self.eta, self.gamma)
        yield Check(abs(rho) < 1, "rho", rho, "give a number above -1 and below 1")
        yield finite("eta", eta)
        yield Check(eta >= 0, "eta", eta, "give 0 or more")
        yield Check((gamma >= 0) & (gamma <= 1), "gamma", gamma, "give a number from 0 to 1")

    def surely_valid(self) -> bool:
        if is_traced((self.rho, self.eta, self.gamma)):
            return False
        rho, eta, gamma = map(np.asarray, (self.rho, self.eta, self.gamma))
        return bool(gamma <= 0.5 and eta * (1 + abs(rho)) <= 2)

    def knots(self) -> Array:
        return as_curve(self.vol).knots()

    def needs_quadrature(self) -> bool:
        return as_curve(self.vol).extremes() is None

    def variance(self, steps: Steps, k: Array) -> Array:
        within, theta = (x[:, None] for x in steps.variances(as_curve(self.vol)))
        rho, gamma = self.rho, self.gamma
        phi = self.eta * theta**-gamma * (1 + theta) ** (gamma - 1)
        # The total implied variance is theta * level(u), and Dupire's formula needs two slopes.
        u = phi * k
        root = jnp.sqrt((u + rho) ** 2 + 1 - rho**2)
        level, slope = (1 + rho * u + root) / 2, (rho + (u + rho) / root) / 2
        bend = (1 - rho**2) / (2 * root**3)
        calendar = level - u * slope * (gamma + (1 - gamma) * theta / (1 + theta))
        curvature = bend / 2 - slope**2 * (1 / level + theta / 4) / 4
        butterfly = (1 - u * slope / (2 * level)) ** 2 + theta * phi * phi * curvature
        return within * calendar / butterfly
