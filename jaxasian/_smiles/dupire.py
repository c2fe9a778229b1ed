"""European prices from Dupire's forward equation, for a local volatility that steps in time.

    d price / d expiry = (local volatility * strike)^2 / 2 * d^2 price / d strike^2

The unknown is the time value of an option on a forward of 1. Each period is crossed in one step, by
inverting a Laplace transform. Two grids of strikes are solved, and then extrapolated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops, splines
from jaxasian._base.numerics import clipped, epsilon, matmul
from jaxasian._smiles import black, tridiagonal

_CELLS = 80
"""The cells on each side of the forward in the coarser grid."""
_REACH = 30.0
"""The grids end so many standard deviations out, which a fat tail needs."""
_FURTHEST = 60.0
"""They end at this log strike at the latest, which float32 can hold."""
_RESOLVED = 1e-14
"""Prices below this share of the largest are lost in the error of the Laplace transform."""
_HALVINGS = 3
"""A period that is halved so many times is short enough for `PADE` to give a rough derivative."""

Contour = tuple[np.ndarray, np.ndarray]
"""Points `z` and weights for which `exp(x)` is the real part of `sum(weights / (z - x))`."""


def _parabola(count: int) -> Contour:
    """The contour of Trefethen, Weideman and Schmelzer (2006), whose error is `2.85^-count`.

    Its points come in conjugate pairs, so half of them are enough.
    """
    angles = np.arange(1, count, 2) * np.pi / count
    points = count * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
    return points, 2 * np.exp(points) * (0.25 + 0.2388j * angles)


EXACT = _parabola(36)
PADE = np.array([2 + 2**0.5 * 1j]), np.array([-2 + 5 * 2**0.5 * 1j])
"""One point gives `(6 + 2 x) / (6 - 4 x + x^2)`, which is of third order and suits short steps."""


class Strikes(NamedTuple):
    """Log strikes that are even in `arcsinh(k / scale)`, with `cells` either side of the money."""

    scale: Array
    stretch: Array

    @classmethod
    def spanning(cls, scale: Array, reach: Array) -> "Strikes":
        """Make the grid that is finest within `scale` of the forward, and ends at `reach`."""
        return lax.stop_gradient(cls(scale, jnp.arcsinh(reach / scale)))

    @classmethod
    def around(cls, deviations: Array, k: Array) -> "Strikes":
        """Make the grid for options at log strikes `k`, whose expiries have these `deviations`."""
        reach = clipped(2 * abs(k).max(), _REACH * deviations.max(), _FURTHEST)
        return cls.spanning(deviations.min(), reach)

    def nodes(self, cells: int = _CELLS) -> Array:
        """The log strikes, of which the middle one is 0."""
        return self.scale * jnp.sinh(self.stretch * np.arange(-cells, cells + 1) / cells)

    def locate(self, k: Array, cells: int = _CELLS) -> tuple[Array, Array]:
        """Find the first of four nodes around each log strike, and its place past the second."""
        size = jnp.where(k < 0, -k, k) / self.scale
        angle = jnp.where(k < 0, -1, 1) * jnp.log(size + jnp.sqrt(1 + size**2))  # A faster arcsinh.
        place = clipped(cells * (1 + angle / self.stretch), 1, 2 * cells - 1)
        return splines.locate(place - 1, 2 * cells - 2)

    def stencil(self, k: Array) -> tuple[Array, Array]:
        """The four nodes and their weights that interpolate at each log strike."""
        first, x = self.locate(k)
        nodes = first[:, None] + np.arange(4, dtype=np.int32)
        a, b, c, d = x + 1, x, x - 1, x - 2
        return nodes, jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)


class Surface(NamedTuple):
    """The solution at the end of each of `E` periods, on the `K` nodes of the coarser grid.

    Attributes:
        vols: The implied volatilities. A node more than about seven standard deviations out has
            that of the last node within them.
        values: The time values that the coarser grid gives by itself.
        slopes: The derivative of each volatility in that time value, or 0 for such a far node.
    """

    vols: Array
    values: Array
    slopes: Array

    @classmethod
    def of(
        cls, variances: Callable[[Array], Array], ends: Array, strikes: Strikes, deviations: Array
    ) -> "Surface":
        """Solve the equation.

        Args:
            variances: A function from log strikes to the integrated local variance of each period.
            ends: The end of each period in years.
            strikes: The grid.
            deviations: A rough implied volatility times the root of time, at each end.
        """
        coarse, fine = time_values(variances, strikes)
        least = max(_RESOLVED, 1e-5 * epsilon()) * coarse.max(axis=1, keepdims=True)
        offsets = np.arange(-_CELLS, _CELLS + 1)
        unresolved = ~(jnp.minimum(coarse, fine) > least)
        low = jnp.where(unresolved & (offsets < 0), offsets + 1, -_CELLS).max(axis=1, keepdims=True)
        high = jnp.where(unresolved & (offsets > 0), offsets - 1, _CELLS).min(axis=1, keepdims=True)
        held = _CELLS + jnp.clip(offsets, low, high)
        k, roots = strikes.nodes()[held], jnp.sqrt(ends)[:, None]
        rough, logs = (jnp.log(jnp.take_along_axis(x, held, axis=1)) for x in (coarse, fine))
        logs += (logs - rough) / 3
        found = black.implied_deviation(k, logs, deviations[:, None] + 0 * k)
        slopes = jnp.exp(logs - rough - black.log_vega(k, found)) / roots
        return cls(found / roots, coarse, jnp.where(held == _CELLS + offsets, slopes, 0.0))

    def at(self, strikes: Strikes, period: Array, k: Array) -> Array:
        """Interpolate the implied volatility of options that expire at the ends of periods."""
        nodes, weights = strikes.stencil(k)
        return (self.vols[period[:, None], nodes] * weights).sum(axis=1)


def time_values(
    variances: Callable[[Array], Array],
    strikes: Strikes,
    cells: int = _CELLS,
    contour: Contour = EXACT,
) -> tuple[Array, Array]:
    """Solve on the grid and on one twice as fine, and give both results at the grid's nodes."""
    coarse, fine = strikes.nodes(cells), strikes.nodes(2 * cells)
    stencils, table = jnp.hstack([differences(coarse), differences(fine)]), variances(fine)

    def step(values: Array, variances: Array) -> tuple[Array, Array]:
        return (cross(values, variances, stencils, contour),) * 2

    # The grids are laid end to end, so that one loop solves both.
    values = loops.scan(step, jnp.zeros(stencils.shape[1]), jnp.hstack([table[:, ::2], table]))[1]
    return values[:, : len(coarse)], values[:, len(coarse) :: 2]


def differences(nodes: Array) -> Array:
    """What each node takes from the one below, the one above and the payoff's kink, `(3, K)`."""
    up, down = jnp.expm1(jnp.diff(nodes)[1:]), -jnp.expm1(-jnp.diff(nodes)[:-1])
    kink = np.arange(1, len(nodes) - 1) == len(nodes) // 2  # It is the source of time value.
    return jnp.pad(jnp.stack([1 / down, 1 / up, kink]) / (up + down), ((0, 0), (1, 1)))


def cross(values: Array, variances: Array, stencils: Array, contour: Contour = EXACT) -> Array:
    """Take time values across one period, given each node's variance and its `differences`."""
    z, weights = (x.astype(jnp.result_type(complex)) for x in contour)
    below, above, source = variances * stencils
    solution = tridiagonal.solve(z, below, above, values[:, None] + source[:, None] / z)
    return (solution * weights).real.sum(axis=1)


def transition(variances: Array, stencils: Array) -> Array:
    """Approximate the derivative of `cross` in the values, as a power of that of a short step."""
    short = jax.jacfwd(cross)(0 * variances, variances / 2**_HALVINGS, stencils, PADE)
    return functools.reduce(lambda x, _: matmul(x, x), range(_HALVINGS), short)
