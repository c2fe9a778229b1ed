"""Brigo, Mercurio and Rapisarda's multivariate mixture dynamics."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import linalg
from jaxasian._base.checks import Check, inspectable
from jaxasian._base.names import Names
from jaxasian._base.numerics import einsum
from jaxasian._base.pytree import record
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.validation import values_to_check, vol_checks
from jaxasian._dynamics.dynamics import Dynamics, Integral
from jaxasian._dynamics.mixture_euler import MixtureEuler
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.scheme import LogScheme, merge_steps, strides
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import Shift, View

_LEAST_EIGENVALUE = 1e-4
"""A correlation matrix any nearer to singular gives a scenario no usable density."""


@record
class JointMixture(Dynamics):
    """The local covariance of all assets together, which stands in for their smiles.

    Only the volatilities, correlations and probabilities of the `mixture` are read.
    """

    mixture: Any

    def curves(self, assets: int) -> dict[str, Curve]:
        return {}

    def checks(self, forwards: Any, horizon: Array | None, names: Names | None) -> Iterator[Check]:
        # Every scenario must have a density.
        yield from self.mixture.checks(horizon)
        assets = self.mixture.assets
        for index, market in enumerate(self.mixture.markets):
            name, curve = f"markets[{index}]", as_curve(market.correlation)
            yield from vol_checks(f"{name}.vol", as_curve(market.vol), horizon, positive=True)
            for label, value in values_to_check(f"{name}.correlation", curve, horizon).items():
                xp, value = inspectable(value)
                value = value if curve.shape else value[..., None, None]
                eigh = np.linalg.eigh if xp is np else linalg.eigh
                least = eigh(xp.where(np.eye(assets), 1.0, value))[0].min(axis=-1)
                regular = "mixture dynamics need a correlation matrix that is not singular"
                label = f"the smallest eigenvalue of {label}"
                yield Check(least > _LEAST_EIGENVALUE, label, least, regular)

    def needs_quadrature(self) -> bool:
        return self.mixture.needs_quadrature()

    def splits_by_asset(self) -> bool:
        return False

    def problem(self, terms: Terms, forwards: Forwards, view: View) -> Stepped:
        grid, order = TimeGrid.of(terms, view, MixtureEuler.order), MixtureEuler.order
        unshifted = View(Shift(time=view.shift.time), rough=view.rough)
        chances, covariances = self.mixture.covariances(grid.edges[1:], unshifted)

        def on_grid(stride: Array) -> MixtureEuler:
            edges = grid.edges[grid.kept(stride)]
            return MixtureEuler.of(chances, merge_steps(covariances, stride), edges, view.shift)

        mean, rows = einsum("c,scab->sab", chances, covariances), jax.vmap(on_grid)(strides(order))
        scheme, vols = LogScheme(jnp.zeros(forwards.assets), order), jnp.ones(mean.shape[:2])
        lognormal = partial(forwards.lognormal, terms, view)
        cells = Cells.whole_steps(grid.edges, mean)
        return Stepped.on(grid, cells, mean, scheme, rows, vols, lognormal, positive=True)

    def outside_covariances(
        self, terms: Terms, forwards: Forwards, view: View, integral: Integral
    ) -> Array:
        raise ValueError("market has mixture dynamics, whose assets cannot be in other currencies")
