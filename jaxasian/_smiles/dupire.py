"""Implied volatilities from Dupire's forward equation, for a local volatility that steps in time.

    d price / d expiry = (local volatility * strike)^2 / 2 * d^2 price / d strike^2

The unknown is the time value of an option on a forward of 1. Each period is crossed in one exact
step, by inverting a Laplace transform. Two grids of strikes are solved, and then extrapolated.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.numerics import epsilon
from jaxasian._smiles import black

FINE, QUICK = (80, 160), (56,)
"""The cells on each side of the forward: in two grids to extrapolate from, or in a rough one."""
_REACH, _FURTHEST = 12.0, 60.0
"""The grids end so many standard deviations out, but at a log strike that float32 can hold."""
_RESOLVED = 1e-14
"""Prices below this share of the largest are lost in the error of the Laplace transform."""

# The parabola of Trefethen, Weideman and Schmelzer (2006), whose error is 2.85^-points. The points
# come in conjugate pairs, so half of them are enough.
_POINTS = 36
_ANGLES = np.arange(1, _POINTS, 2) * np.pi / _POINTS
_CONTOUR = _POINTS * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_CONTOUR_WEIGHTS = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)


def implied_vols(
    local_vols: Callable[[Array], Array],
    ends: Array,
    period: Array,
    k: Array,
    deviations: Array,
    sizes: tuple[int, ...] = FINE,
) -> Array:
    """Compute the implied volatilities of `Q` options that expire at the ends of `E` periods.

    An option more than about six standard deviations out gets the volatility at that distance.

    Args:
        local_vols: A function from a vector of log strikes to the volatilities of each period.
        ends: The end of each period in years.
        period: The period at whose end each option expires.
        k: The logarithm of each option's strike over its forward.
        deviations: A rough implied volatility times the root of the expiry, for each option.
        sizes: `FINE` or `QUICK`.
    """
    smallest, largest = lax.stop_gradient((deviations.min(), deviations.max()))
    reach = jnp.clip(2 * abs(lax.stop_gradient(k)).max(), _REACH * largest, _FURTHEST)
    stretch = jnp.arcsinh(reach / smallest)
    grids = [smallest * jnp.sinh(stretch * np.arange(-n, n + 1) / n) for n in sizes]
    values = _time_values(local_vols(jnp.concatenate(grids)), jnp.diff(ends, prepend=0.0), grids)
    parts = jnp.split(values, [len(grids[0])], axis=1)

    resolved = parts[0] > max(_RESOLVED, 1e-5 * epsilon()) * parts[0].max(axis=1, keepdims=True)
    inside = resolved[:, :-4] & resolved[:, 4:]  # Interpolation reaches two nodes further.
    low, high = (f(jnp.where(inside, grids[0][2:-2], 0.0), axis=1) for f in (jnp.min, jnp.max))
    k = jnp.clip(k, low[period], high[period])
    place = jnp.arcsinh(k / smallest) / stretch
    logs = [
        _log_prices(part, grid, period, k, n * (1 + place))
        for part, grid, n in zip(parts, grids, sizes, strict=False)
    ]
    target = logs[-1] + (logs[-1] - logs[0]) / 3
    return black.implied_deviation(k, target, deviations) / jnp.sqrt(ends[period])


def _time_values(vols: Array, lengths: Array, grids: list[Array]) -> Array:
    """Solve on all grids at once, laid end to end, and return the values after each period."""

    def stencil(grid: Array) -> Array:
        up, down = jnp.expm1(jnp.diff(grid)[1:]), -jnp.expm1(-jnp.diff(grid)[:-1])
        kink = np.arange(1, len(grid) - 1) == len(grid) // 2  # It is the source of time value.
        return jnp.pad(jnp.stack([1 / down, 1 / up, kink]) / (up + down), ((0, 0), (1, 1)))

    stencils = jnp.hstack(list(map(stencil, grids)))
    z, weights = (x.astype(jnp.result_type(complex)) for x in (_CONTOUR, _CONTOUR_WEIGHTS))

    def cross(values: Array, variances: Array) -> tuple[Array, Array]:
        below, above, source = variances * stencils
        solution = _solve(z, below, above, values[:, None] + source[:, None] / z)
        values = (solution * weights).real.sum(axis=1)
        return values, values

    return loops.scan(cross, jnp.zeros(vols.shape[1]), vols**2 * lengths[:, None])[1]


def _solve(z: Array, below: Array, above: Array, right: Array) -> Array:
    """Solve `z x[i] + below[i] (x[i] - x[i - 1]) + above[i] (x[i] - x[i + 1]) = right[i]`.

    This is Gaussian elimination in a form that never subtracts, which keeps float32 accurate.
    """

    def down(
        state: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (share, known), (below, above, right) = state, row
        rest = z + below * share
        inverse = 1 / (rest + above)
        known = (right + below * known) * inverse
        return (rest * inverse, known), (above * inverse, known)

    def up(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[0] * x + row[1]
        return x, x

    zeros = jnp.zeros_like(right[0])
    links, known = loops.scan(down, (zeros, zeros), (below, above, right))[1]
    return loops.scan(up, zeros, (links[::-1], known[::-1]))[1][::-1]


def _log_prices(values: Array, grid: Array, period: Array, k: Array, place: Array) -> Array:
    """Interpolate the log price of each option out of the money, through four nodes."""
    first = jnp.clip(lax.stop_gradient(place).astype(int) - 1, 1, len(grid) - 5)
    nodes, x = first + np.arange(4)[:, None], place - first
    intrinsic = jnp.maximum(jnp.where(k < 0, 1, -1) * jnp.expm1(grid[nodes]), 0.0)
    a, b, c, d = jnp.log(jnp.maximum(values[period, nodes] + intrinsic, 1e-30))
    return a + x * (b - a + (x - 1) / 2 * (c - 2 * b + a + (x - 2) / 3 * (d - 3 * (c - b) - a)))
