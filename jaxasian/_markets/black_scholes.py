"""The multi-asset Black-Scholes market."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.assets import ALL, Named, first_names, without_names
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce, inspectable
from jaxasian._base.labels import Labelled, matching_order
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import matmul
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.contract import Terms
from jaxasian._curves.blend import Blend
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._curves.piecewise import Piecewise, read_term_structure, slopes
from jaxasian._curves.validation import warn_of_percentages
from jaxasian._markets import inputs
from jaxasian._markets.lognormal_market import LognormalMarket
from jaxasian._markets.market import Integral
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.view import View

_CURVES = ("vol", "correlation", "rate", "dividend")


@record
class BlackScholes(LognormalMarket, Named):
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

    Example:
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

    asset_axes: ClassVar = dict.fromkeys(("spot", *_CURVES), ALL)
    sets_order = True

    @standard_modes()
    def __post_init__(self) -> None:
        vars(self).update(spot=as_labelled("spot", self.spot, 0, 1))
        for name in _CURVES:
            vars(self)[name] = inputs.read_curve(name, getattr(self, name))
        self.settle_names()
        self.run_checks(complete=not self.needs_quadrature())
        warn_of_percentages(vol=self.vol, rate=self.rate, dividend=self.dividend)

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

        Example:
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
    def spots(self) -> Array:
        return jnp.atleast_1d(self.spot)

    @property
    def assets(self) -> int:
        return int(np.prod(np.shape(self.spot)))

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        yield from inputs.spot_checks(self.spot)
        yield from inputs.curve_checks(self._curves(), self.assets, horizon)
        if self.has_offsets():
            with jax.ensure_compile_time_eval():
                left = _left_after_dividends(lax.stop_gradient(without_names(self)))
            _, spot, left = inspectable(self.spot, left)
            costly = "they are worth the whole spot or more; check their units"
            yield Check(left > 0, "the value today of the cash dividends", spot - left, costly)

    def needs_quadrature(self) -> bool:
        return any(curve.extremes() is None for curve in self._curves().values())

    def with_constant(self, name: str, value: Array) -> "BlackScholes":
        return evolve(self, **{name: value})

    def has_offsets(self) -> bool:
        return isinstance(self.dividend, CashDividends)

    def lognormal_spots(self, view: View) -> Array:
        spot = view.per_asset(self.spot, self.assets)
        return spot - self._escrowed(view).sum(axis=0) if self.has_offsets() else spot

    def offsets(self, times: Array, view: View) -> Array:
        assert isinstance(self.dividend, CashDividends)
        unpaid = self.dividend.unpaid(times[:, None])
        growth = inputs.growth(self.rate, self.dividend, self.assets, times, view)
        escrowed = self._escrowed(view._replace(horizon=times[-1]))
        return growth * matmul(unpaid.astype(growth.dtype), escrowed)

    def outside_covariances(self, terms: Terms, view: View, integral: Integral) -> Array:
        vol = Factor(
            as_curve(self.vol), lambda x: view.per_asset(x, self.assets)[:, None], view.shift.vol
        )
        return integral([vol], terms.times)

    def lognormal_part(self, terms: Terms, view: View) -> Lognormal:
        spot = self.lognormal_spots(view._replace(horizon=terms.times[-1]))
        growth = inputs.growth(self.rate, self.dividend, self.assets, terms.times, view)
        return Lognormal.of(
            terms,
            times=jnp.asarray(terms.times),
            increments=self.increments(terms.times, view, self.vol),
            discount=inputs.discount(self.rate, terms.payment_time, view),
            separable=not (isinstance(self.vol, Curve) or isinstance(self.correlation, Curve)),
            base_forwards=spot * growth,
            levels=jnp.ones(1) if view.shift.spot is None else 1 + view.shift.spot / spot,
        )

    def increments(self, times: Array, view: View, other_vol: Numbers | Curve) -> Array:
        """Integrate `vol[i] * other_vol[k] * correlation[i, k]` over each period up to `times`.

        With the market's own volatility for the other, these are the covariances of log returns.
        """
        m, shift = self.assets, view.on_market(view.shift.vol, self.assets)
        factors = [
            Factor(as_curve(self.vol), lambda x: view.per_asset(x, m)[:, None], shift),
            Factor(as_curve(other_vol), lambda x: view.per_asset(x, m)[None], shift),
        ]
        if m > 1:
            factors.append(inputs.correlation_factor(self.correlation, m, view))
        return integrate(factors, *view.span(times), rough=view.rough)

    def _escrowed(self, view: View) -> Array:
        """The value today of each cash dividend of each asset in view."""
        assert isinstance(self.dividend, CashDividends)
        amounts = self.dividend.table(self.assets, view.horizon)
        growth = inputs.growth(self.rate, self.dividend, self.assets, self.dividend.times, view)
        return (amounts if view.assets is None else amounts[:, view.assets]) / growth

    def _curves(self) -> dict[str, Curve]:
        return inputs.shaped_curves(self.assets, **{name: getattr(self, name) for name in _CURVES})


@jax.jit
def _left_after_dividends(market: BlackScholes) -> Array:
    return market.lognormal_spots(View())
