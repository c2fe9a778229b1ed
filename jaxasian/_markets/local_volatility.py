"""The market in which volatility depends on time and price."""

from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.array_labels import labelled_like
from jaxasian._base.assets import ALL, ITEMS, without_names
from jaxasian._base.checks import Check, Numbers, enforce, inspectable, require_type, validity
from jaxasian._base.labels import Labelled, split_items
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import epsilon
from jaxasian._base.pytree import is_traced, record
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.integrals import SAMPLED_YEARS, sample_times
from jaxasian._dynamics.dynamics import Dynamics
from jaxasian._dynamics.joint_mixture import JointMixture
from jaxasian._dynamics.smiles import A_SMILE, Smiles
from jaxasian._markets.black_scholes import BlackScholes, SteppedMarket
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.scenarios import MAX_ENUMERATED
from jaxasian._problems.view import View
from jaxasian._smiles.lognormal_mixture import LognormalMixture
from jaxasian._smiles.smile import Smile

_CURVES = ("correlation", "rate", "dividend")


class SmileMarket(SteppedMarket):
    """A market in which each asset has a `smile`."""

    smile: Any

    asset_axes: ClassVar = {"spot": ALL, "smile": ITEMS} | dict.fromkeys(_CURVES, ALL)

    def read_curves(self, *names: str) -> None:
        if not isinstance(self.smile, Smile | JointMixture):
            require_type("smile", self.smile, Collection, A_SMILE)
            smiles, labels = split_items(self.smile)
            for index, smile in enumerate(smiles):
                require_type(f"smile[{index}]", smile, Smile, A_SMILE)
            vars(self).update(smile=Labelled(tuple(smiles), (labels,)))
        super().read_curves(*names)


@record
class LocalVolatility(SmileMarket):
    """Assets whose volatilities depend on time and on their own prices.

        dS[i] / S[i] = (rate(t) - dividend[i](t)) dt + smile[i](t, S[i]) dW[i]

    The Brownian motions `W` have the given correlation. Prices are simulated in time steps, and
    every error bar includes the bias of those. A delta holds the smiles' parameters fixed, and a
    vega shifts an asset's local volatility in parallel.

    Args:
        spot: The prices of the `M` assets today, as a number or a vector of shape `(M,)`.
        smile: An `SSVI`, a `LognormalMixture`, a `FunctionSmile` or the smile that `fit_smile`
            finds. Give one for all assets, or a list or a dictionary with one for each.
        correlation: The correlation matrix, of shape `(M, M)`. It is required for several assets.
        rate: The continuously compounded short rate per year.
        dividend: The continuously compounded dividend yield per year, of shape `(M,)`, or
            `CashDividends`, less whose value the smile then acts. As in `BlackScholes`, the last
            three may be curves, and labelled input is matched by label.

    Examples:
        >>> import jax, numpy as np, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.SSVI(vol=0.3, rho=-0.6, eta=0.8), rate=0.04)
        >>> put = ja.AsianBasket(np.arange(1, 13) / 12, strike=80, kind="put")
        >>> print(f"{ja.price(put, market, key=jax.random.key(0)).value:.1f}")
        1.6
    """

    spot: Numbers
    smile: Any
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    @standard_modes()
    def __post_init__(self) -> None:
        self.read_curves()

    @classmethod
    @standard_modes()
    def from_mixture(cls, mixture: Mixture) -> "LocalVolatility":
        """Make the diffusion that has a `Mixture`'s joint distribution of prices at every date.

            local covariance = sum(covariance in scenario s * probability of s given all prices)

        These are Brigo, Mercurio and Rapisarda's multivariate mixture dynamics. Contracts on one
        date have the mixture's price, and Asian options have another.

        Args:
            mixture: At most 32 joint scenarios, with the same spots, rate and dividends, positive
                volatilities, and correlation matrices that are not singular.

        Examples:
            >>> import jaxasian as ja
            >>> spot, vols = [100, 90], [[0.1, 0.2], [0.4, 0.5]]
            >>> mixture = ja.Mixture.from_asset_scenarios(spot, vols, [0.7, 0.3], correlation=0.4)
            >>> ja.LocalVolatility.from_mixture(mixture).assets
            2
        """
        require_type("mixture", mixture, Mixture, "a Mixture")
        with jax.ensure_compile_time_eval():
            enforce(checks := list(_scenario_checks(mixture)))
        first = mixture.markets[0]
        spot = first.spot
        if is_traced([check.ok for check in checks]):
            spot = labelled_like(spot, spot * validity(checks))
        smile: Any = JointMixture(mixture)
        if mixture.assets == 1:  # One asset can take the faster scheme.
            count, plain = len(mixture.markets), without_names(mixture)
            with jax.ensure_compile_time_eval():
                vols = Blend(tuple(as_curve(x.vol) for x in plain.markets), jnp.eye(count))
                smile = LognormalMixture(vols, plain.probabilities.ravel())
        return cls(spot, smile, None, first.rate, first.dividend)

    @property
    def dynamics(self) -> Dynamics:
        joint = isinstance(self.smile, JointMixture)
        return self.smile if joint else Smiles(self.smile, self.correlation)


def _scenario_checks(mixture: Mixture) -> Iterator[Check]:
    """Raise for too many scenarios, and yield the conditions that they share their forwards."""
    first, *others = mixture.markets
    if (joint := mixture.count) > MAX_ENUMERATED:
        raise ValueError(
            f"mixture has {joint} joint scenarios, and mixture dynamics weigh all of them at every "
            f"step: give at most {MAX_ENUMERATED}, or give each asset a LognormalMixture"
        )
    times = sample_times(SAMPLED_YEARS)
    for index, market in enumerate([] if mixture.by_asset else others, start=1):
        for name in ("spot", "rate", "dividend", "cash dividends"):
            a, b = (_sampled(x, name, times).reshape(len(times), -1) for x in (market, first))
            _, gap, size = inspectable(abs(a - b).max(), abs(b).max())
            remedy = "one price process has one forward, so give all scenarios the same"
            label = f"the difference in {name} between markets[{index}] and markets[0]"
            yield Check(gap <= 8 * epsilon() * size, label, gap, remedy)


def _sampled(market: BlackScholes, name: str, times: Array) -> Array:
    if name != "cash dividends":
        return as_curve(getattr(market, name))(times)
    return market.forwards.offsets(times, View()) if market.has_offsets() else 0 * times
