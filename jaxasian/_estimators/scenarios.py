"""The change of a price under finite moves of the market, on common paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.pytree import record
from jaxasian._estimators.method import Draw, Method, Sample
from jaxasian._estimators.quantities import Quantity
from jaxasian._estimators.reading import Reading
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.view import Shift


@record
class Scenarios(Quantity):
    """The profit for each row of `moves`: a share of the spots, and a move of volatility.

    A move that would take a volatility in use below 0, or a price below its floor, gives NaN.
    """

    moves: Array

    def exact(self, price: Callable[[Shift], Array], build: Reading) -> dict[str, Array]:
        prices = self._each(price, build)
        return {"scenarios": prices[1:] - prices[0]}

    def replicate(self, method: Method, build: Reading, draws: Draw) -> Sample:
        def price(shift: Shift) -> Sample:
            sample = method.replicate(build(shift), draws)
            return sample._replace(value=jnp.where(_possible(build, shift), sample.value, jnp.nan))

        values, floors, _ = self._each(price, build)
        floors = (floors[1:] + floors[0]) * self.moves.any(axis=1, keepdims=True)
        return Sample({"scenarios": (values[1:] - values[0]).T}, {"scenarios": floors.T})

    def _each(self, price: Callable[[Shift], Any], build: Reading) -> Any:
        """Stack the price with no move, and then under each of the moves."""

        def moved(move: Array) -> Any:
            return price(Shift(spot=move[0] * build.stress.spot, vol=move[1] * build.stress.vol))

        return lax.map(moved, jnp.pad(jnp.asarray(self.moves, float), ((1, 0), (0, 0))))


def _possible(build: Reading, shift: Shift) -> Array:
    """A variance that falls as its volatility rises shows that the volatility is negative."""

    def variances(vol: Array) -> Array:
        return lognormal_like(build(shift._replace(vol=vol))).variances()

    levels, slopes = jax.jvp(variances, (shift.vol,), (build.stress.vol,))
    unused = lognormal_like(build(Shift())).exposures()[1] == 0
    positive = lognormal_like(build(shift)).forwards > 0
    return (unused | (positive & ((slopes >= -1e-6 * levels) | (shift.vol >= 0).all()))).all()
