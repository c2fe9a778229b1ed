"""The multi-asset Black-Scholes market."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxasian._base.assets import ALL, first_names
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce
from jaxasian._base.labels import Labelled, matching_order
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import assemble, record
from jaxasian._curves.blend import Blend
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.piecewise import Piecewise, read_term_structure, slopes
from jaxasian._dynamics.geometric_brownian import GeometricBrownian
from jaxasian._markets.composed import SpotMarket


@record
class BlackScholes(SpotMarket):
    """Lognormal assets with deterministic volatility, correlation, rate and dividend yield.

        dS[i] / S[i] = (rate(t) - dividend[i](t)) dt + vol[i](t) dW[i]

    The Brownian motions `W` have the given correlation. Every argument but `spot` is a constant or
    a curve, and one number stands for every asset or pair. Labelled inputs, such as pandas objects
    and dictionaries, are matched by label, and the market remembers the labels as its `names`.

    Args:
        spot: The prices of the `M` assets today, as a number or a vector of shape `(M,)`.
        vol: The volatility per square root of a year, so 0.2 for 20%, of shape `(M,)`.
        correlation: The correlation matrix, of shape `(M, M)`. It is required for several assets.
        rate: The continuously compounded short rate per year, which drives forwards and discounts.
        dividend: The continuously compounded dividend yield per year, of shape `(M,)`, or
            `CashDividends`.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes({"A": 100, "B": 90}, {"B": 0.25, "A": 0.5}, correlation=0.4)
        >>> print(market.names, market.vol)
        ('A', 'B') [0.5  0.25]
    """

    spot: Numbers
    vol: Numbers | Curve
    correlation: Numbers | Curve | None = None
    rate: Numbers | Curve = 0.0
    dividend: Numbers | Curve = 0.0

    asset_axes: ClassVar = dict.fromkeys(("spot", "vol", "correlation", "rate", "dividend"), ALL)

    @standard_modes()
    def __post_init__(self) -> None:
        self.read_curves("vol")

    @classmethod
    @standard_modes()
    def from_forwards(
        cls,
        spot: Numbers,
        times: Numbers,
        forwards: Numbers,
        *,
        vol: Numbers | Curve,
        correlation: Numbers | Curve | None = None,
        rate: Numbers | Curve = 0.0,
    ) -> "BlackScholes":
        """Make the market that has the given forward prices, by choosing its dividend curve.

        The cost of carry is constant between the times and after the last. In a `MultiCurrency`
        market they are the forwards in each asset's own currency. The other arguments are those of
        `BlackScholes`.

        Args:
            spot: The prices today, of shape `(M,)`.
            times: The delivery times in years, positive and increasing, of shape `(K,)`.
            forwards: The forward prices, of shape `(K, M)`, or `(K,)` for one asset.

        Examples:
            >>> import jaxasian as ja
            >>> oil = ja.BlackScholes.from_forwards(80, [1.0], [76], vol=0.3)
            >>> print(f"{oil.dividend(0.5)[0]:.4f}")  # This is log(80 / 76).
            0.0513
        """
        plain = cls(spot, vol, correlation, rate)
        times, given = read_term_structure("times", times, "forwards", forwards)
        source, names = first_names(plain)
        if given.values.ndim == 2:
            given = given.take(matching_order("forwards", given.labels(1), source, names), 1)
        forwards, axes = as_labelled("forwards", given)
        if forwards.size != len(times) * plain.assets:
            raise ValueError(
                f"forwards has shape {forwards.shape}: give one column for each of "
                f"{plain.assets} assets"
            )
        with jax.ensure_compile_time_eval():
            enforce([Check(forwards > 0, "forwards", forwards, "give a positive price")])
            growth = jnp.log(forwards.reshape(len(times), -1) / plain.spot)
            carry = Piecewise(times, Labelled(slopes(times, growth), axes))
            dividend = Blend((as_curve(plain.rate), carry), jnp.array([1.0, -1.0]))
        return cls(spot, vol, correlation, rate, dividend)

    @property
    def dynamics(self) -> GeometricBrownian:
        return GeometricBrownian(self.vol, self.correlation)


class SteppedMarket(SpotMarket):
    """A market of spots whose dynamics are simulated in steps."""

    def shares_paths(self) -> bool:
        return self.takes_steps() and self.splits_by_asset()

    def same_forwards(self) -> BlackScholes:
        fields = {name: getattr(self, name) for name in ("spot", "correlation", "rate", "dividend")}
        if fields["correlation"] is None:  # Mixture dynamics hold their own.
            fields["correlation"] = np.zeros(())
        return assemble(BlackScholes, vol=np.zeros(()), **fields)
