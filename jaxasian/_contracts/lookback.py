"""Options on the highest or the lowest fixing of a basket."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL
from jaxasian._base.autodiff import only_once
from jaxasian._base.checks import Check, Numbers, as_labelled, finite, require_one_of
from jaxasian._base.pytree import record, static
from jaxasian._base.rows import Rows
from jaxasian._contracts.option import Option
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom

EXTREMES = "highest", "lowest"


@record
class Lookback(Option):
    """An option on the highest or the lowest value of `sum(weights * prices)` at some times.

    Args:
        times: The fixing times in years from today, sorted. Past ones are negative.
        strike: The strike, in the units of the prices.
        on: `"highest"` or `"lowest"`. By default it is the one that favours the holder.
        floating: Whether the option is on the final value less that extreme, as those of
            `floating_strike` are.
        weights: One weight for each asset, by default `1 / M`.
        kind: `"call"`, `"put"`, `"digital_call"`, `"digital_put"` or `"forward"`.
        fixings: The observed prices on the first `P` dates, of shape `(P, M)`.
        payment_time: When the payoff is paid, by default at the last fixing.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call = ja.Lookback([-0.2, -0.1], strike=100, fixings=[112, 104], payment_time=0)
        >>> print(f"{ja.price(call, ja.BlackScholes(100, 0.2), key=jax.random.key(0)).value:.2f}")
        12.00
    """

    times: Numbers
    strike: Numbers
    _: dataclasses.KW_ONLY
    on: str | None = static(default=None)
    floating: bool = static(default=False)
    weights: Numbers = None
    kind: str = static(default="call")
    fixings: Numbers | None = None
    payment_time: Numbers | None = None

    asset_axes: ClassVar = {"weights": ALL, "fixings": AFTER_FIRST}

    @classmethod
    def floating_strike(
        cls,
        times: Numbers,
        *,
        weights: Numbers | None = None,
        kind: str = "call",
        fixings: Numbers | None = None,
        payment_time: Numbers | None = None,
    ) -> "Lookback":
        """Make a call on the final value less the lowest, or a put on the highest less the final.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> print(ja.Lookback.floating_strike([1, 2, 3]).amount(np.array([[9], [7], [8]])))
            1.0
        """
        terms = {"weights": weights, "fixings": fixings, "payment_time": payment_time}
        return cls(times, 0.0, floating=True, kind=kind, **terms)

    def level(self, prices: Array) -> Array:
        return self._underlying(prices.shape[1])(jnp.asarray(prices, float))

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.weights is not None:
            yield finite("weights", self.weights)

    def check_shapes(self, assets: int) -> None:
        self._check_fixings(assets)
        if (shape := np.shape(self.weights)) not in ((), (assets,)):
            raise ValueError(f"weights has shape {shape}: give one for each of {assets} assets")

    def terms(self, assets: int) -> Terms:
        return self._struck_on(self._underlying(assets), assets)

    def _read(self, rows: Rows) -> None:
        if self.on is not None:
            require_one_of("on", self.on, EXTREMES)
        if self.weights is not None:
            vars(self).update(weights=as_labelled("weights", self.weights, 0, 1))
        super()._read(rows)

    def _underlying(self, assets: int) -> Custom:
        xp = self._namespace()
        weights = xp.asarray(1 / assets if self.weights is None else self.weights)
        weights = xp.broadcast_to(weights, (1, assets))
        highest = self.on == "highest" if self.on else (self._sign > 0) != self.floating
        closure = weights, np.float32(1 if highest else -1), np.float32(self.floating)
        return Custom(_extreme, closure, used=1.0 * (weights != 0))


def _extreme(prices: Array, weights: Array, side: Array, floating: Array) -> Array:
    baskets = (weights * prices).sum(axis=1)
    mirrored = side * (baskets - floating * baskets[-1])
    extreme = side * only_once(mirrored).max()
    return (1 - 2 * floating) * extreme
