"""Dynamics whose Gaussian path is a few plain Brownian motions for each asset."""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._contracts.terms import Terms
from jaxasian._curves.integrals import integrate
from jaxasian._dynamics.dynamics import Dynamics, Integral, correlation_factor
from jaxasian._forwards.forwards import Forwards
from jaxasian._problems.grid import Cells, TimeGrid
from jaxasian._problems.scheme import Scheme, strides
from jaxasian._problems.stepped import Stepped
from jaxasian._problems.view import View


class Stepping(NamedTuple):
    """The arguments of these names to `Stepped.on`."""

    scheme: Scheme
    rows: Any
    vols: Array


class Driven(Dynamics):
    """Component `d` of the path drives asset `d % M`. Only the first `M` are correlated."""

    drivers: Any
    """The number of Brownian motions that move an asset."""
    order: Any
    """The weak order of the scheme."""
    graded: ClassVar[bool] = True
    """Whether the steps should be shortest just after today."""

    @abc.abstractmethod
    def stepping(self, assets: int, view: View, edges: Array) -> Stepping:
        """Prepare the scheme, given a row of `edges` for each grid, finest first."""

    def problem(self, terms: Terms, forwards: Forwards, view: View) -> Stepped:
        grid = TimeGrid.of(terms, view, self.order, graded=self.graded)
        pairs = correlation_factor(self.correlation, forwards.assets, view)
        own = integrate([pairs], grid.edges[0], grid.edges[1:], rough=view.rough)
        spans, assets = jnp.diff(grid.edges), own.shape[1]
        extra = assets * (self.drivers - 1)
        increments = jnp.pad(own, ((0, 0), (0, extra), (0, extra)))
        increments += spans[:, None, None] * np.diag(np.arange(assets + extra) >= assets)
        edges = grid.edges[jax.vmap(grid.kept)(strides(self.order))]
        cells = Cells.whole_steps(grid.edges, own)
        stepping = self.stepping(forwards.assets, view, edges)
        lognormal = partial(forwards.lognormal, terms, view)
        return Stepped.on(grid, cells, increments, *stepping, lognormal)

    def outside_covariances(
        self, terms: Terms, forwards: Forwards, view: View, integral: Integral
    ) -> Array:
        own = integral([], TimeGrid.of(terms, view, self.order, graded=self.graded).edges[1:])
        return jnp.pad(own, ((0, 0), (0, forwards.assets * (self.drivers - 1)), (0, 0)))


def require_per_asset(name: str, value: Any, assets: int) -> None:
    """Raise unless a parameter is one number, or one for each asset."""
    if (shape := np.shape(value)) not in ((), (assets,)):
        raise ValueError(
            f"{name} has shape {shape}: give one number, or one for each of {assets} assets"
        )
