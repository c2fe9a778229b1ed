"""Heston's stochastic volatility."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.checks import Check, finite, inspectable
from jaxasian._base.names import Names
from jaxasian._base.numerics import safe_sqrt
from jaxasian._base.pytree import evolve, record
from jaxasian._contracts.terms import Terms
from jaxasian._dynamics.driven import Driven, Stepping, require_per_asset
from jaxasian._dynamics.heston_errors import HestonErrors
from jaxasian._dynamics.heston_law import HestonLaw, Parameters
from jaxasian._dynamics.heston_scheme import HestonScheme
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View

_MOMENT = 3.0
"""Without this moment, a sample of prices does not show its own variance."""


@record
class StochasticVariance(Driven):
    """Each asset's variance is a square-root process. Any parameter may be one number for all."""

    parameters: Parameters
    correlation: Any

    drivers, order = 2, HestonScheme.order
    graded = False

    def stepping(self, assets: int, view: View, edges: Array) -> Stepping:
        scheme, spans = HestonScheme(self.in_view(assets, view)), jnp.diff(edges)
        starts = edges[0, :-1, None] - edges[0, 0]
        variances = scheme.parameters.mean_variance(starts, spans[0, :, None])
        return Stepping(scheme, scheme.rows(spans), safe_sqrt(variances))

    def problem(self, terms: Terms, forwards: Forwards, view: View) -> Stepped:
        problem, (start, times) = super().problem(terms, forwards, view), view.span(terms.times)
        each, spans = self.in_view(forwards.assets, view), jnp.diff(times, prepend=start)

        laws = None
        if len(each.v0) == 1:
            laws = HestonLaw(jax.tree.map(jnp.squeeze, each), spans, jnp.zeros_like(spans))
        fat_tails = each.explodes(_MOMENT, spans.sum()).any()
        errors = HestonErrors(lax.stop_gradient(problem.simulator))
        return evolve(problem, positive=True, law=laws, fat_tails=fat_tails, european_errors=errors)

    def checks(self, forwards: Any, horizon: Array | None, names: Names | None) -> Iterator[Check]:
        for name, value in self.parameters._asdict().items():
            require_per_asset(name, value, forwards.assets)
            yield finite(name, value)
            _, value = inspectable(value)
            if name == "rho":
                yield Check(abs(value) <= 1, name, value, "give a correlation from -1 to 1")
            else:
                yield Check(value >= 0, name, value, "give 0 or more")

    def in_view(self, assets: int, view: View) -> Parameters:
        """The parameters of each asset in view, after any shift of the volatilities."""
        each = jax.tree.map(partial(view.per_asset, count=assets), self.parameters)
        if (vol := view.shift.vol) is None:
            return each
        return each._replace(
            v0=(safe_sqrt(each.v0) + vol) ** 2, theta=(safe_sqrt(each.theta) + vol) ** 2
        )
