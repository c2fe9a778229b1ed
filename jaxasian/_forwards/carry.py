"""The forwards of assets that can be bought today and held."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.assets import without_names
from jaxasian._base.checks import Check, inspectable
from jaxasian._base.numerics import matmul, running_sum
from jaxasian._base.pytree import record
from jaxasian._curves.blend import Blend
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.inputs import curve_checks, shaped_curves, spot_checks
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.view import View


@record
class Carry(Forwards):
    """Spots that grow at the rate less their yields, and that may pay dividends in cash.

    The value of the cash dividends that are still to come is an offset. So the dynamics act on the
    rest of the price, which is known as the escrowed spot or the pure stock.
    """

    spot: Array
    rate: Any
    dividend: Any

    @property
    def assets(self) -> int:
        return int(np.size(self.spot))

    @property
    def spots(self) -> Array:
        return jnp.atleast_1d(self.spot)

    def risky_spots(self, view: View) -> Array:
        spot = view.per_asset(self.spot, self.assets)
        return spot - self._escrowed(view).sum(axis=0) if self.has_offsets() else spot

    def coefficients(self, times: Array, view: View) -> dict[str, Array]:
        spot = self.risky_spots(view)
        levels = jnp.ones(1) if view.shift.spot is None else 1 + view.shift.spot / spot
        return {"base_forwards": spot * self.growth(times, view), "levels": levels}

    def at(self, times: Array, view: View) -> Array:
        """The coefficients at sorted times after any shift of the spots, of shape `(N, M)`."""
        return (self.risky_spots(view) + view.shift.filled().spot) * self.growth(times, view)

    def at_expiries(self, expiries: np.ndarray) -> tuple[Array, Array]:
        """The forwards, and the offsets in them, as options with these expiries see them."""
        times, which = np.unique(expiries, return_inverse=True)
        return jax.tree.map(lambda x: x[which], self.at_each_expiry(times))

    def at_each_expiry(self, expiries: Array | np.ndarray) -> tuple[Array, Array]:
        """The same for expiries that may be traced, each of which is worked out by itself."""
        return _at_expiries(self, expiries)

    def has_offsets(self) -> bool:
        return isinstance(self.dividend, CashDividends)

    def offsets(self, times: Array, view: View) -> Array:
        unpaid, escrowed = self.dividend.unpaid(times[:, None]), self._escrowed(view)
        return self.growth(times, view) * matmul(unpaid.astype(escrowed.dtype), escrowed)

    def curves(self) -> dict[str, Curve]:
        return shaped_curves(self.assets, rate=self.rate, dividend=self.dividend)

    def checks(self) -> Iterator[Check]:
        yield from spot_checks(self.spot)
        if self.has_offsets():
            yield from curve_checks(self.curves(), self.assets, None)
            with jax.ensure_compile_time_eval():
                left = _left_after_dividends(lax.stop_gradient(without_names(self)))
            _, spot, left = inspectable(self.spot, left)
            costly = "they are worth the whole spot or more; check their units"
            yield Check(left > 0, "the value today of the cash dividends", spot - left, costly)

    def growth(self, times: Array, view: View) -> Array:
        """Each asset's coefficient at sorted times over that of today, of shape `(N, M)`."""
        rate = Factor(as_curve(self.rate), jnp.atleast_1d, view.shift.rate)
        dividend = Factor(
            as_curve(self.dividend),
            lambda x: view.per_asset(x, self.assets),
            view.on_market(view.shift.dividend, self.assets),
        )
        gain, loss = (integrate([x], *view.span(times), rough=view.rough) for x in (rate, dividend))
        return jnp.exp(running_sum((gain if view.rates is None else view.rates(times)) - loss))

    def _escrowed(self, view: View) -> Array:
        """The value today of each cash dividend of each asset in view."""
        amounts = self.dividend.table(self.assets, view.horizon)
        amounts = amounts if view.assets is None else amounts[:, view.assets]
        return amounts / self.growth(self.dividend.times, view)


def rate_behind_forwards(dividend: Any) -> Curve | None:
    """The rate that `from_forwards` took the carry from, if it made this dividend."""
    dividend = dividend.dividend_yield if isinstance(dividend, CashDividends) else dividend
    return dividend.curves[0] if isinstance(dividend, Blend) else None


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _at_expiries(forwards: Carry, time: Array) -> tuple[Array, Array]:
    view = View(horizon=time)
    risky = forwards.at(time[None], view)[0]
    offsets = forwards.offsets(time[None], view)[0] if forwards.has_offsets() else 0 * risky
    return risky + offsets, offsets


@jax.jit
def _left_after_dividends(forwards: Carry) -> Array:
    return forwards.risky_spots(View())
