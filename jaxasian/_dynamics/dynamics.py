"""What dynamics are, and the correlation that all of them share."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check
from jaxasian._base.names import Names
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.inputs import shaped_curves
from jaxasian._curves.integrals import Factor
from jaxasian._problems.problem import Problem
from jaxasian._problems.view import View

Integral = Callable[[list[Factor], Array], Array]
"""Integrates, over each period up to the given times, the product of some factors that end in axes
`(M, 1)` with each asset's correlation with each exchange rate and that rate's volatility."""


class Dynamics(abc.ABC):
    """The law of the martingales that multiply a market's forwards."""

    correlation: Any
    """The correlation of the assets' Brownian motions, as a constant or a curve."""

    takes_steps: ClassVar[bool] = True
    """Whether the problem is `Stepped`. Otherwise it is `Lognormal`."""

    @abc.abstractmethod
    def problem(self, terms: Terms, forwards: Any, view: View) -> Problem:
        """Describe a contract on the coefficients of some `Forwards` times these martingales."""

    @abc.abstractmethod
    def outside_covariances(
        self, terms: Terms, forwards: Any, view: View, integral: Integral
    ) -> Array:
        """Compute the covariance of the problem's Gaussian steps with exchange rates."""

    def curves(self, assets: int) -> dict[str, Curve]:
        """The inputs that may vary with time, by name. It raises for a wrong shape."""
        return shaped_curves(assets, correlation=self.correlation)

    def checks(self, forwards: Any, horizon: Array | None, names: Names | None) -> Iterator[Check]:
        """Yield the conditions on the values that are not among the `curves`, up to any horizon."""
        yield from ()

    def contract_checks(self, terms: Terms) -> Iterator[Check]:
        """Yield the conditions under which these dynamics can price a contract."""
        yield from ()

    def needs_quadrature(self) -> bool:
        """Whether anything but the `curves` is integrated numerically."""
        return False

    def needs_horizon(self) -> bool:
        """Whether the `checks` are incomplete without a horizon."""
        return self.needs_quadrature()

    def follows_forwards(self) -> bool:
        """Whether the martingales are the same whatever the forwards are."""
        return True

    def splits_by_asset(self) -> bool:
        """Whether some assets can be simulated without the others."""
        return True


def correlation_factor(correlation: Any, assets: int, view: View) -> Factor:
    """A correlation among the assets in view, read as symmetric with a unit diagonal."""
    chosen = np.arange(assets) if view.assets is None else view.assets
    same = chosen[:, None] == chosen

    def pairs(x: Array) -> Array:
        if x.ndim and view.assets is not None:
            x = x[chosen[:, None], chosen]
        return jnp.where(same, 0.0, (x + x.T) / 2)

    curve = as_curve(0.0 if correlation is None else correlation)
    return Factor(curve, pairs, view.on_market(view.shift.correlation, assets), offset=same)
