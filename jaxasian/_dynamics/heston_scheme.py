"""A scheme for Heston's dynamics that is smooth in its normals and in every parameter.

The next variance is the square of a normal's softened positive part, with the exact mean and
variance. Far from 0 that is the quadratic branch of Andersen's scheme, and near 0 it has the lump
and the tail of his exponential one, but nothing switches. The log price is regressed on it, and
what is left has the exact variance and the leading term of the skewness.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import splines
from jaxasian._base.autodiff import junction, only_once
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import (
    at_least,
    at_most,
    constant,
    einsum,
    mean_decay,
    safe_divide,
    safe_sqrt,
)
from jaxasian._base.pytree import record
from jaxasian._dynamics.heston_law import Parameters
from jaxasian._problems.scheme import Scheme

_SOFTNESS = 0.05
"""The positive part is rounded off over this variance of the normal."""
_LARGEST_RATIO = 40.0
"""The next variance can then have a standard deviation of up to about this many times its mean."""
_CELLS = 128
"""The table of shapes has so many cells."""
_MIDDLE = 4.0
"""This ratio of deviation to mean lies in the middle of that table."""
_LEAST = 1e-13
"""This is added to each moment, so that a variance that dies out leaves finite derivatives."""
_OWN_NOISE = 1e-6
"""This share of a price's noise stays its own, without which `rho` has no derivative at 1."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class Row(NamedTuple):
    """What one step needs, with a last axis for the assets.

    Attributes:
        moments: The mean and the variance of the next variance, its covariance with the integrated
            variance, and the variance and the mean of that. Second moments are over `xi^2`. Each is
            linear in the present variance, and the second axis holds its intercept and its slope.
        per_root: One over the square root of the step's length.
    """

    moments: Array
    per_root: Array


@record
class HestonScheme(Scheme):
    """The state is the log martingales and the variances. Each parameter is a vector."""

    parameters: Parameters

    order: ClassVar[float] = 1.5  # type: ignore[misc]

    def rows(self, spans: Array) -> Row:
        """Prepare steps whose lengths have any shape, which then leads that of the result."""
        kappa, theta, spans = self.parameters.kappa, self.parameters.theta, spans[..., None]
        left = spans[..., None] * constant((1 + _NODES) / 2)
        kept, whole = jnp.exp(-kappa[:, None] * left), left * mean_decay(kappa[:, None] * left)
        # The nodes are symmetric, so reversing them turns the time left into the time elapsed.
        mean = jnp.stack([(theta * kappa)[:, None] * whole, kept], axis=-3)[..., ::-1]
        kernels = jnp.stack([kept**2, kept * whole, whole**2, jnp.ones_like(kept)], axis=-3)
        moments = einsum("...amn,...bmn,n->...abm", kernels, mean, constant(_WEIGHTS / 2))
        first = [theta * kappa * spans * mean_decay(kappa * spans), jnp.exp(-kappa * spans)]
        parts = jnp.stack(first, axis=-2)[..., None, :, :], spans[..., None, None] * moments
        floors = _LEAST * np.outer([1, 1, 0, 0, 1], [1, 0])[..., None]
        return Row(jnp.concatenate(parts, axis=-3) + floors, safe_divide(1.0, safe_sqrt(spans)))

    def start(self, moves: Array) -> tuple[Array, Array]:
        return 0 * moves, self.parameters.v0[:, None] + 0 * moves

    def step(self, state: tuple[Array, Array], row: Row, noise: Array) -> tuple[Array, Array]:
        return self.step_and_clock(state, row, noise)[0]

    def step_and_clock(
        self, state: tuple[Array, Array], row: Row, noise: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """Take a step, and give the variance that it integrates too."""
        _, kappa, _, xi, rho = (x[:, None] for x in self.parameters)
        # Under a caller's `jit`, XLA does not vectorize a kernel that slices these out of a loop.
        normals, moments = only_once(noise * row.per_root), only_once(row.moments)
        own, (first, second) = 1 + _OWN_NOISE - rho**2, jnp.split(normals, 2)
        z, n = rho * first + jnp.sqrt(own) * second, jnp.sqrt(own) * first - rho * second
        mean, spread, cross, square, total = (
            x[0, :, None] + x[1, :, None] * state[1] for x in moments
        )
        deviation, mean, total, z, n = junction(jnp.sqrt(spread), mean, total, z, n)
        root, standard = junction(*_next_variance(xi * deviation, mean, z))
        (variance,), slope = junction(mean * root**2), cross / spread
        integrated = total - slope * mean + slope * variance

        # What the next variance leaves open of the integrated one moves the price too.
        lever, open_share = rho * kappa - xi / 2, (square - slope * cross) / total
        rest, skew = junction(own + lever**2 * open_share, lever * xi * open_share / 2)
        loading = deviation * (rho + slope * (lever + xi * rest / 2))
        loading, residual = junction(loading, rest * integrated)
        damping = jnp.sqrt(residual / (residual + 8 * skew**2))
        moves = damping * (jnp.sqrt(residual + 6 * skew**2) * n + skew * (n**2 - 1))
        moves += loading * standard - _drag(residual, 2 * damping * skew)
        logs = state[0] + moves - _drag(loading**2, loading * xi * deviation / mean / 2)
        return (logs, variance), integrated

    def read(self, state: tuple[Array, Array]) -> Array:
        return jnp.exp(state[0])

    def missing_cumulants(self, rows: Row, variances: Array) -> Array:
        """Find how much of a move's third and fourth cumulants a step from these `variances` loses.

        The true ones are those of an integrated variance that is inverse Gaussian, given its ends.
        They lie along a new last axis.
        """
        _, kappa, _, xi, rho = self.parameters
        moments = rows.moments[..., 0, :] + rows.moments[..., 1, :] * variances[..., None, :]
        _, spread, cross, square, total = jnp.moveaxis(moments, -2, 0)
        lever, open_share = rho * kappa - xi / 2, (square - cross**2 / spread) / total
        own, skew = 1 + _OWN_NOISE - rho**2, lever * xi * open_share / 2
        rest = own + lever**2 * open_share
        residual, fourth = rest * total, 3 * xi**2 * open_share * (5 * rest - 4 * own)
        damping = jnp.sqrt(residual / (residual + 8 * skew**2))
        third = skew * (6 * residual - damping**3 * (6 * residual + 44 * skew**2))
        fourth = fourth * residual - 48 * damping**4 * skew**2 * (residual + 7 * skew**2)
        return jnp.stack([third, fourth], axis=-1)


def _drag(variance: Array, skew: Array) -> Array:
    """Find `log E[exp(move)]` for a centred move whose third cumulant is `3 * variance * skew`."""
    return variance / 2 / (1 - at_most(skew, 0.5))


def _next_variance(deviation: Array, mean: Array, z: Array) -> tuple[Array, Array]:
    """The root of the next variance over its mean, and that variance in standard units.

    Nothing is divided by the deviation where it is small, so at 0 the second result is `z` itself.
    """
    per_size = 1 / (deviation + _MIDDLE * mean)
    (t,) = junction(deviation * per_size)
    centre, width = _shape(t)
    rise, width = junction(centre + width * z, width)
    x = 1 + t * rise
    rounding = _SOFTNESS * t * width**2
    soft = rounding / (2 * (jnp.sqrt(x**2 + rounding * t) + abs(x)))
    root = at_least(x, 0.0) + t * soft
    # A division on one side of a choice would become a branch, which is far slower.
    rise = at_least(rise, -1 / (t + 1e-9)) + soft
    return root, rise * (root + 1) * mean * per_size


@jax.custom_jvp
def _shape(t: Array) -> tuple[Array, Array]:
    """Look up the `_shapes`. Their derivative is written out, so that it needs one look-up too."""
    return _shape_and_slopes(t)[0]


@_shape.defjvp
@standard_modes()
def _shape_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, slopes = _shape_and_slopes(*primals)
    return values, tuple(x * tangents[0] for x in slopes)


def _shape_and_slopes(t: Array) -> tuple[Any, Any]:
    cell, x = splines.locate(_CELLS * t + 0.5, _CELLS + 1)
    axes = lax.GatherDimensionNumbers((t.ndim,), (0,), (0,))
    found = lax.gather(constant(_shapes()), cell[..., None], axes, (1, 8), mode="promise_in_bounds")
    cubics = [[found[..., n + i] for i in range(4)] for n in (0, 4)]
    # The look-up is slow, so it is kept out of later kernels.
    values = tuple(only_once(a + x * (b + x * (c + x * d)), t) for a, b, c, d in cubics)
    return values, tuple(_CELLS * (b + x * (2 * c + x * 3 * d)) for _, b, c, d in cubics)


@functools.cache
def _shapes() -> np.ndarray:
    """Tabulate the normal's mean less 1 and its deviation, both over `t`, as piecewise cubics."""
    t = (np.arange(-2, _CELLS + 4) - 0.5) / _CELLS
    ratios = _MIDDLE * t / ((1 - t) ** 4 + (_MIDDLE * t / _LARGEST_RATIO) ** 4) ** 0.25
    z = np.linspace(-8, 11, 381)
    chances = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    angles, stride = np.full((len(t), 1), 1.3), 0.75
    for _ in range(45):  # The ratio rises with the angle, so bisection finds it.
        x = np.cos(angles) + np.sin(angles) * z
        squares = (x + np.sqrt(x**2 + _SOFTNESS * np.sin(angles) ** 2)) ** 2 / 4
        means, found = squares @ chances, angles[:, 0]
        spreads = np.sqrt((squares / means[:, None] - 1) ** 2 @ chances) * np.sign(found)
        angles, stride = angles + stride * np.sign(ratios - spreads)[:, None], stride / 2
    values = np.array([np.cos(found) / means**0.5 - 1, np.sin(found) / means**0.5]) / t
    return np.hstack(list(splines.by_powers(splines.coefficients(values))))
