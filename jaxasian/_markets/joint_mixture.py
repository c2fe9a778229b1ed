"""Brigo, Mercurio and Rapisarda's multivariate mixture dynamics."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import linalg
from jaxasian._base.checks import Check, inspectable
from jaxasian._base.numerics import einsum, epsilon
from jaxasian._base.pytree import record
from jaxasian._curves.curve import as_curve
from jaxasian._curves.integrals import sample_times
from jaxasian._curves.validation import values_to_check, vol_checks
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.scenarios import MAX_ENUMERATED, AssetScenarios
from jaxasian._problems.view import Shift, View
from jaxasian._schemes.grid import Grid
from jaxasian._schemes.mixture_euler import MixtureEuler
from jaxasian._schemes.stepped import merge_steps, strides

_LEAST_EIGENVALUE = 1e-4
"""A correlation matrix any nearer to singular gives a scenario no usable density."""
_COMPARED_YEARS = 30.0
"""The scenarios' rates and dividends are compared up to this time."""


@record
class JointMixture:
    """The local covariance of all assets together, which stands in for their smiles.

    Only the volatilities, correlations and probabilities of the `mixture` are read.
    """

    mixture: Mixture

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Yield the conditions under which every scenario has a density."""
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
        """Whether any scenario's curves are integrated numerically."""
        return any(market.needs_quadrature() for market in self.mixture.markets)

    def schemes(self, grid: Grid, view: View) -> tuple[Array, MixtureEuler]:
        """Compute the scenarios' mean covariance of each step, and the scheme on each grid."""
        unshifted = View(Shift(time=view.shift.time), rough=view.rough)

        def increments(market: BlackScholes) -> Array:
            return market.increments(grid.edges[1:], unshifted, market.vol)

        markets, chances = self.mixture.markets, self.mixture.probabilities
        if chances.ndim == 1:
            covariances = jnp.stack(list(map(increments, markets)), axis=1)
        else:
            scenarios = AssetScenarios(tuple(markets), chances)
            picks, chances = scenarios.enumerate()
            covariances = jax.vmap(lambda x: increments(scenarios.combination(x)), 0, 1)(picks)

        def on_grid(stride: Array) -> MixtureEuler:
            edges = grid.edges[grid.kept(stride)]
            return MixtureEuler.of(chances, merge_steps(covariances, stride), edges, view.shift)

        mean = einsum("c,scab->sab", chances, covariances)
        return mean, jax.vmap(on_grid)(strides(MixtureEuler))


def scenario_checks(mixture: Mixture) -> Iterator[Check]:
    """Raise for too many scenarios, and yield the conditions that they share their forwards."""
    first, *others = mixture.markets
    count, by_asset = len(mixture.markets), np.ndim(mixture.probabilities) == 2
    if (joint := count**mixture.assets if by_asset else count) > MAX_ENUMERATED:
        raise ValueError(
            f"mixture has {joint} joint scenarios, and mixture dynamics weigh all of them at every "
            f"step: give at most {MAX_ENUMERATED}, or give each asset a LognormalMixture"
        )
    times = sample_times(_COMPARED_YEARS)
    for index, market in enumerate([] if by_asset else others, start=1):
        for name in ("spot", "rate", "dividend"):
            a, b = (
                as_curve(getattr(x, name))(times).reshape(len(times), -1) for x in (market, first)
            )
            _, gap, size = inspectable(abs(a - b).max(), abs(b).max())
            remedy = "one price process has one forward, so give all scenarios the same"
            label = f"the difference in {name} between markets[{index}] and markets[0]"
            yield Check(gap <= 8 * epsilon() * size, label, gap, remedy)
