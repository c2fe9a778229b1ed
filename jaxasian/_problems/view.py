"""The ways in which a market is read for a Greek, a book or an estimate of quadrature's error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Shift(NamedTuple):
    """Parallel moves of a market's inputs, and the passing of time.

    Every Greek is a derivative in one of these at 0. A field that is None does not move.

    Attributes:
        spot: Added to each spot.
        vol: Added to each asset's volatility at all times.
        correlation: Added to each pair's correlation at all times, of shape `(M, M)`.
        rate: Added to the rate at all times.
        dividend: Added to each asset's dividend yield at all times.
        time: The new valuation time, in years from today.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> view = ja.extend.View(ja.extend.Shift(spot=25.0))
        >>> print(market.problem(option.terms(assets=1), view).forwards.ravel())
        [125. 125.]
    """

    spot: Any = None
    vol: Any = None
    correlation: Any = None
    rate: Any = None
    dividend: Any = None
    time: Any = None

    def filled(self) -> "Shift":
        """Copy the shift with 0 in place of each None."""
        return Shift(*(0.0 if move is None else move for move in self))


class View(NamedTuple):
    """How a market is to be read.

    Attributes:
        shift: The moves to apply. Its vectors run over the assets in view.
        assets: The indices of the assets that the contract is on, or None for all of them.
        rough: Whether curves are integrated by a second rule, to estimate the error of the first.
        refinement: The factor on the usual number of time steps, for a market that takes any.
        rates: A function from sorted times to the integral, over each period, of the rate in each
            asset's own currency. With None, all assets grow at the market's rate.
        horizon: The time of the contract's last fixing, or None if there is no contract in view.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> print(ja.extend.View(assets=np.array([2, 0])).per_asset(np.array([10, 20, 30]), 3))
        [30 10]
    """

    shift: Shift = Shift()
    assets: Array | None = None
    rough: bool = False
    refinement: float = 1
    rates: Callable[[Array], Array] | None = None
    horizon: Array | None = None

    def per_asset(self, value: Array, count: int) -> Array:
        """Turn one number, or one for each of `count` assets, into one for each asset in view."""
        value = jnp.broadcast_to(value, (count,))
        return value if self.assets is None else value[self.assets]

    def on_market(self, move: Array | None, count: int) -> Array | None:
        """Spread a shift of the assets or pairs in view over all `count` assets of the market."""
        if move is None or self.assets is None or not jnp.ndim(move):
            return move
        return jnp.zeros((count,) * move.ndim).at[jnp.ix_(*[self.assets] * move.ndim)].set(move)

    def without_spot_shift(self) -> "View":
        """The same view, but with the spots where they are today."""
        return self._replace(shift=self.shift._replace(spot=None))

    def span(self, times: Array) -> tuple[Array, Array]:
        """The valuation time, and `times` with any that are not in the future moved to it."""
        start = jnp.zeros(()) if self.shift.time is None else self.shift.time
        return start, jnp.where(times > 0, times, start)
