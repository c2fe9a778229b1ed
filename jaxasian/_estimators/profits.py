"""The change of a price under finite moves of the market, on common paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.pytree import record
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._estimators.errors import SharedErrors
from jaxasian._estimators.job import Family
from jaxasian._estimators.method import Draw, Estimator, Method, Sample, prices
from jaxasian._estimators.quantities import Quantity
from jaxasian._problems.lognormal import Linear, lognormal_like
from jaxasian._problems.view import Shift

_FEW_MOVES = 16
"""Up to so many moves of the spots, as in a ladder, each can afford the most accurate method."""


@record
class Profits(Quantity):
    """The price, and the profit in `G` groups of `K` scenarios, as one vector of `G K`.

    A move that would take a volatility in use below 0, or a price below its floor, gives NaN.

    Attributes:
        spot_moves: The share by which each spot moves, of shape `(G, K, spots)`.
        vol_moves: What each group adds to each volatility, `(G, vols)`, or None for nothing.
    """

    spot_moves: Array
    vol_moves: Array | None

    def on_assets(self, assets: Array | None) -> "Profits":
        return self if assets is None else jax.tree.map(lambda x: x[..., assets], self)

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        prices = self._in_each_scenario(price, family)
        return {"price": prices[0], "scenarios": prices[1:] - prices[0]}

    def estimator(self, method: Method, family: Family) -> Estimator:
        errors = SharedErrors.of(family(Shift()), family)

        def sample(draws: Draw) -> Sample:
            def price(shift: Shift) -> Sample:
                return errors.of_price(prices(method, method.prepare(family(shift)), draws))

            return self.changes(self.prices(price, family))

        return sample

    def prices(self, price: Callable[[Shift], Sample], family: Family) -> Sample:
        """Stack the samples with no move and then in each scenario, by simulating each anew."""
        return self._in_each_scenario(lambda x: _if_possible(price(x), family, x), family)

    def prices_by_group(self, prices: Callable[[Shift, Array], Sample], family: Family) -> Sample:
        """Do the same with one simulation for each group.

        `prices(shift, amounts)` stacks the samples for each row of amounts that the spots move by.
        """
        amounts = self.spot_moves * family.whole_spots
        if self.vol_moves is None:
            return prices(Shift(), _after_zeros(lax.collapse(amounts, 0, 2)))

        def group(moves: tuple[Array, Array]) -> Sample:
            shift = Shift(vol=moves[0])
            return _if_possible(prices(shift, moves[1]), family, shift)

        groups = lax.map(group, (_after_zeros(self.vol_moves), _after_zeros(amounts)))
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[amounts.shape[1] - 1 :], groups)

    def changes(self, prices: Sample) -> Sample:
        """Turn those prices into a sample of the price and the profits."""
        moved = self.spot_moves.any(axis=2)
        moved |= self.vol_moves is not None and self.vol_moves.any(axis=1, keepdims=True)
        moved = moved.reshape(-1, 1)

        def named(price: Array, scenarios: Array) -> dict[str, Array]:
            return {"price": price, "scenarios": scenarios.swapaxes(0, 1)}

        def differences(table: Array) -> dict[str, Array]:
            return named(table[0], table[1:] - table[0])

        value, floor, bias, unsound, *_ = prices
        return Sample(
            differences(value),
            named(floor[0], moved * (floor[1:] + floor[0])),
            None if bias is None else differences(bias),
            None if unsound is None else unsound[0],
        )

    def _in_each_scenario(self, price: Callable[[Shift], Any], family: Family) -> Any:
        size = self.spot_moves.shape[1]
        vols = None if self.vol_moves is None else jnp.repeat(self.vol_moves, size, axis=0)
        shifts = Shift(lax.collapse(self.spot_moves, 0, 2) * family.whole_spots, vols)
        return lax.map(price, jax.tree.map(_after_zeros, shifts))


def has_many_moves(quantity: Quantity) -> bool:
    """Whether so many scenarios could share a simulation that they should, even at some noise."""
    return isinstance(quantity, Profits) and quantity.spot_moves.shape[1] > _FEW_MOVES


def _after_zeros(moves: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(moves[:1]), moves])


def _if_possible(prices: Sample, family: Family, shift: Shift) -> Sample:
    """A variance that falls as its volatility rises shows that the volatility is negative."""
    unmoved = lognormal_like(family(Shift()))

    def variances(vol: Array | None) -> tuple[Array, Array]:
        moved = lognormal_like(family(shift._replace(vol=vol)))
        return moved.variances(), moved.forwards

    if shift.vol is None:
        possible = variances(None)[1] > 0
    else:
        levels, slopes, forwards = jax.jvp(
            variances, (shift.vol,), (jnp.ones_like(shift.vol),), has_aux=True
        )
        rising = (slopes >= -1e-6 * levels) | (shift.vol >= 0).all()
        rising |= ~unmoved.leading_columns()
        rising |= isinstance(unmoved, Linear) and isinstance(unmoved.underlying, Arithmetic)
        possible = (forwards > 0) & rising
    possible = (possible | (unmoved.exposures()[1] == 0)).all()
    return prices._replace(value=jnp.where(possible, prices.value, jnp.nan))
