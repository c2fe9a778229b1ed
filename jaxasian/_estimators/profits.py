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
from jaxasian._problems.lognormal import Linear, Lognormal, lognormal_like
from jaxasian._problems.view import Shift


@record
class Profits(Quantity):
    """The profit for each row of `moves`: a share of the spots, and a move of volatility.

    A move that would take a volatility in use below 0, or a price below its floor, gives NaN.
    """

    moves: Array

    def exact(self, price: Callable[[Shift], Array], family: Family) -> dict[str, Array]:
        prices = self._each(price, family)
        return {"scenarios": prices[1:] - prices[0]}

    def estimator(self, method: Method, family: Family) -> Estimator:
        errors = SharedErrors.of(family(Shift()), family)

        def sample(draws: Draw) -> Sample:
            def price(shift: Shift) -> Sample:
                return errors.of_price(prices(method, method.prepare(family(shift)), draws))

            return self.changes(self.prices(price, family))

        return sample

    def prices(self, price: Callable[[Shift], Sample], family: Family) -> Sample:
        """Stack the samples with no move, and then under each of the moves."""
        unmoved = lognormal_like(family(Shift()))

        def if_possible(shift: Shift) -> Sample:
            found, possible = price(shift), _possible(family, unmoved, shift)
            return found._replace(value=jnp.where(possible, found.value, jnp.nan))

        return self._each(if_possible, family)

    def changes(self, prices: Sample) -> Sample:
        """Turn those `prices` into a sample of the profits."""
        value, floor, bias, unsound, _ = prices
        floor = (floor[1:] + floor[0]) * self.moves.any(axis=1, keepdims=True)
        changes = value[1:] - value[0], floor, None if bias is None else bias[1:] - bias[0]
        named = jax.tree.map(lambda x: {"scenarios": x.swapaxes(0, 1)}, changes)
        return Sample(*named)._replace(unsound=None if unsound is None else unsound[0])

    def _each(self, price: Callable[[Shift], Any], family: Family) -> Any:
        def moved(move: Array) -> Any:
            return price(Shift(spot=move[0] * family.stress.spot, vol=move[1] * family.stress.vol))

        return lax.map(moved, jnp.pad(jnp.asarray(self.moves, float), ((1, 0), (0, 0))))


def _possible(family: Family, unmoved: Lognormal, shift: Shift) -> Array:
    """A variance that falls as its volatility rises shows that the volatility is negative."""

    def variances(vol: Array) -> tuple[Array, Array]:
        moved = lognormal_like(family(shift._replace(vol=vol)))
        return moved.variances(), moved.forwards

    levels, slopes, forwards = jax.jvp(variances, (shift.vol,), (family.stress.vol,), has_aux=True)
    rising = (slopes >= -1e-6 * levels) | (shift.vol >= 0).all()
    rising |= ~unmoved.leading_columns()
    rising |= isinstance(unmoved, Linear) and isinstance(unmoved.underlying, Arithmetic)
    return ((unmoved.exposures()[1] == 0) | ((forwards > 0) & rising)).all()
