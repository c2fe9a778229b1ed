"""The forwards of commodities that are priced by their front futures contracts."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, inspectable
from jaxasian._base.names import Names
from jaxasian._base.pytree import record, static
from jaxasian._contracts.padding import used_fixings
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import NEGATIVE, Geometric
from jaxasian._curves.curve import Curve
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._curves.inputs import shaped_curves
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.view import View


@record
class Roll(Forwards):
    """Each fixing is the price of the first contract that has not expired.

    Contracts are numbered for one curve after another, and each has a martingale of its own. A
    curve's shift is a negative offset. Tables have `nearby` columns for each of the `assets`.
    """

    futures: tuple[FuturesCurve, ...]
    rate: Any
    nearby: int = static()

    @property
    def assets(self) -> int:
        return len(self.futures)

    @property
    def spots(self) -> Array:
        return jnp.concatenate([curve.prices for curve in self.futures])

    def risky_spots(self, view: View) -> Array:
        return jnp.concatenate([curve.prices + curve.displacement for curve in self.futures])

    def contracts(self, times: Array) -> Array:
        """The number of the contract that each asset reads at each time, of shape `(N, M)`."""
        sizes = np.array([len(curve.prices) for curve in self.futures])
        fronts = jnp.stack([curve.front(times) for curve in self.futures], axis=1)
        places = jnp.minimum(fronts[..., None] + np.arange(self.nearby), sizes[:, None] - 1)
        return (places + (np.cumsum(sizes) - sizes)[:, None]).reshape(len(times), -1)

    def coefficients(self, times: Array, view: View) -> dict[str, Array]:
        spots, contracts = self.risky_spots(view) + view.shift.filled().spot, self.contracts(times)
        return {"base_forwards": spots[contracts], "drivers": jax.nn.one_hot(contracts, len(spots))}

    def has_offsets(self) -> bool:
        return any(curve.shift is not None for curve in self.futures)

    def offsets(self, times: Array, view: View) -> Array:
        shifts = jnp.array([curve.displacement for curve in self.futures], float)
        return -jnp.tile(jnp.repeat(shifts, self.nearby), (len(times), 1))

    def curves(self) -> dict[str, Curve]:
        return shaped_curves(self.assets, rate=self.rate)

    def checks(self) -> Iterator[Check]:
        for curve in self.futures:
            yield from curve.checks()

    def contract_checks(self, terms: Terms, names: Names | None) -> Iterator[Check]:
        """Yield the conditions under which a contract's prices exist."""
        weights = used_fixings(terms, self.assets * self.nearby)
        for column in range(self.assets * self.nearby):
            (asset, later), curve = divmod(column, self.nearby), self.futures[column // self.nearby]
            xp, times, used, _ = inspectable(terms.times, weights, curve.expiries)
            covered = (curve.front(times) + later < len(curve.expiries)) | ~used[:, column]
            late, name = xp.where(covered, 0.0, times).max(), curve_name(names, asset)
            remedy = f"that is past the last expiry of {name}"
            remedy = f"{name} then has no {later + 1} contracts left" if later else remedy
            remedy += "; add later contracts to the curve"
            yield Check(covered.all(), "the last fixing time", late, remedy)
            if isinstance(terms.underlying, Geometric):
                _, shift, used = inspectable(curve.displacement, used)
                yield Check((shift <= 0) | ~used[:, column].any(), "shift", shift, NEGATIVE)


def curve_name(names: Names | None, asset: int) -> Any:
    """What a commodity is called in labels and messages."""
    return names[asset] if names else f"curve {asset}"
