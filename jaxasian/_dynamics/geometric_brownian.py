"""Black and Scholes's dynamics."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasian._base.pytree import record
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.inputs import shaped_curves
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._dynamics.dynamics import Dynamics, Integral, correlation_factor
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.view import View


@record
class GeometricBrownian(Dynamics):
    """Lognormal martingales whose volatilities and correlations depend on time alone."""

    vol: Any
    correlation: Any

    takes_steps = False

    def problem(self, terms: Terms, forwards: Forwards, view: View) -> Lognormal:
        increments = self.increments(terms.times, forwards.assets, view, self.vol)
        constant = not (isinstance(self.vol, Curve) or isinstance(self.correlation, Curve))
        return forwards.lognormal(terms, view, increments, separable=constant)

    def outside_covariances(
        self, terms: Terms, forwards: Forwards, view: View, integral: Integral
    ) -> Array:
        return integral([_along(self.vol, forwards.assets, view, axis=1)], terms.times)

    def curves(self, assets: int) -> dict[str, Curve]:
        return shaped_curves(assets, vol=self.vol, correlation=self.correlation)

    def increments(self, times: Array, assets: int, view: View, other_vol: Any) -> Array:
        """Integrate `vol[i] * other_vol[k] * correlation[i, k]` over each period up to `times`.

        With these dynamics' own volatility for the other, these are the covariances of log returns.
        """
        factors = [_along(self.vol, assets, view, axis=1), _along(other_vol, assets, view, axis=0)]
        if assets > 1:
            factors.append(correlation_factor(self.correlation, assets, view))
        return integrate(factors, *view.span(times), rough=view.rough)


def _along(vol: Any, assets: int, view: View, axis: int) -> Factor:
    """The volatilities of the assets in view, with one more axis at this place."""
    shift = view.on_market(view.shift.vol, assets)
    return Factor(as_curve(vol), lambda x: jnp.expand_dims(view.per_asset(x, assets), axis), shift)
