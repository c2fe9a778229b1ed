"""Dividends of known amounts."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL, Named
from jaxasian._base.checks import Check, Numbers, as_labelled, enforce, finite, inspectable
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import SAME_TIME
from jaxasian._base.pytree import record
from jaxasian._base.rows import Rows
from jaxasian._curves.curve import Curve, Term, as_curve


@record
class CashDividends(Curve, Named):
    """Dividends in cash, beside any yield, for the `dividend` of a market.

        price(t) = lognormal part(t) + value at t of the dividends after t

    This is the escrowed model. The volatility applies to the lognormal part alone, which starts at
    the spot less the value of all listed dividends. They are discounted at the rate less the yield,
    so the forwards are those of a spot that drops by each dividend. As a curve, this is the yield.

    Args:
        times: The `K` ex-dividend times in years, sorted. A fixing at such a time is without the
            dividend, and one at time 0 or before has been paid.
        amounts: The amounts in the units of the prices, of shape `(K, M)`, with 0 where an asset
            pays nothing. With shape `(K,)`, every asset pays them.
        dividend_yield: The continuous yield that is paid as well, as a constant or a curve.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(100, 0.25, dividend=ja.CashDividends([0.3, 0.8], [2, 2]))
        >>> forward = ja.AsianBasket([0.5], strike=0)
        >>> print(f"{ja.price(forward, market, key=jax.random.key(0)).value:.2f}")
        98.00
    """

    times: Numbers
    amounts: Numbers
    dividend_yield: Numbers | Curve = 0.0

    asset_axes: ClassVar = {"amounts": AFTER_FIRST, "dividend_yield": ALL}

    @standard_modes()
    def __post_init__(self) -> None:
        times, amounts = (
            as_labelled("times", self.times, 1),
            as_labelled("amounts", self.amounts, 1, 2),
        )
        if len(amounts.values) != len(times.values):
            raise ValueError(
                f"amounts has shape {amounts.values.shape} but there are {len(times.values)} "
                "times: give one row for each"
            )
        amounts = Rows("times", times).arrange("amounts", amounts)
        vars(self).update(times=times.values, amounts=amounts)
        if not isinstance(self.dividend_yield, Curve):
            given = as_labelled("dividend_yield", self.dividend_yield, 0, 1)
            vars(self).update(dividend_yield=given)
        self.settle_names()
        enforce(self.checks())

    @staticmethod
    def until_expiry(
        times: Numbers, amounts: Numbers, dividend_yield: Numbers | Curve = 0.0
    ) -> "CashDividends":
        """Make dividends of which each contract sets aside only those up to its own last fixing.

        This is the convention of QuantLib's analytic engine for dividends. Later dividends then
        change no price, but contracts of different lives are no longer in one model. The arguments
        are those of `CashDividends`.

        Examples:
            >>> import jax, jaxasian as ja
            >>> market = ja.BlackScholes(100, 0.3, dividend=ja.CashDividends.until_expiry([1], [5]))
            >>> call = ja.AsianBasket([0.5], strike=100)
            >>> print(f"{ja.price(call, market, key=jax.random.key(0)).value:.2f}")
            8.45
        """
        return DividendsUntilExpiry(times, amounts, dividend_yield)

    def __call__(self, t: Numbers) -> Array:
        return self._yield(t)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._yield.shape

    def knots(self) -> Array:
        return self._yield.knots()

    def terms(self, pieces: Array) -> list[Term] | None:
        return self._yield.terms(pieces)

    def extremes(self) -> dict[str, Array] | None:
        return self._yield.extremes()

    def checks(self) -> Iterator[Check]:
        yield from (finite("times", self.times), finite("amounts", self.amounts))
        xp, times, amounts = inspectable(self.times, self.amounts)
        yield Check(xp.diff(times, prepend=times[0]) >= 0, "times", times, "give sorted times")
        yield Check(amounts >= 0, "amounts", amounts, "a dividend cannot be negative")
        yield from self._yield.checks()

    def unpaid(self, time: Array) -> Array:
        """Whether each dividend is still in the price at this time."""
        return self.times > time * (1 + SAME_TIME)

    def table(self, assets: int, horizon: Array | None) -> Array:
        """The amounts that a contract up to any `horizon` sets aside, of shape `(K, assets)`."""
        if np.shape(self.amounts)[1:] not in ((), (assets,)):
            raise ValueError(
                f"amounts has shape {self.amounts.shape}: give a column for each of {assets} assets"
            )
        amounts = jnp.where(self.times[:, None] > 0, self.amounts.reshape(len(self.times), -1), 0.0)
        return jnp.broadcast_to(amounts, (len(self.times), assets))

    @property
    def _yield(self) -> Curve:
        return as_curve(self.dividend_yield)


@record
class DividendsUntilExpiry(CashDividends):
    """What `CashDividends.until_expiry` makes."""

    def table(self, assets: int, horizon: Array | None) -> Array:
        amounts = super().table(assets, horizon)
        return amounts if horizon is None else jnp.where(self.unpaid(horizon)[:, None], 0, amounts)
