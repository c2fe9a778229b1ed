"""Options on the exponential of a variable whose moment generating function is known.

The price is Black's for the same mean and variance, plus an integral of the difference between the
two functions. The contour leaves 0 along the imaginary axis, where every such function exists, and
then bends to the side on which the integrand dies out.
"""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import epsilon, normal_cdf, safe_divide

_ANGLE = math.pi / 8
"""The bend lies halfway between the imaginary axis and where a normal's function starts to grow."""
_LAST_EVEN_NODE = 0.02
"""The nodes are evenly spaced up to here, which is below any singularity but in the wildest
cases."""
_HIGHEST_FREQUENCY = 3e4
"""They then grow geometrically up to this frequency, over the standard deviation."""
_NODES = 384
"""Half as many already give about eight digits, and the difference is the reported error."""


class Law(abc.ABC):
    """The distribution of a weighted sum `X` of the logarithms of a martingale on several dates."""

    @abc.abstractmethod
    def log_moments(self, powers: Array) -> Array:
        """Compute `log E[exp(power X)]` for complex powers, continued beyond where that exists."""

    @abc.abstractmethod
    def with_average(self, powers: Array) -> tuple[Array, Array]:
        """The `log_moments`, and `log E[A exp(power X)]` for the martingale's weighted mean `A`."""

    @abc.abstractmethod
    def log_moment(self, power: float) -> Array:
        """The same for one real power. It is infinite if the moment is."""

    @abc.abstractmethod
    def variance(self) -> Array:
        """Roughly the variance of `X`."""

    @abc.abstractmethod
    def bends_right(self, k: Array) -> Array:
        """Whether `exp(log_moments(u) - u k)` dies out to the right of the imaginary axis."""


class Inverted(NamedTuple):
    """The chance that `X` is below `k`, and the put `E[max(1 - exp(X - k), 0)]`.

    The `errors` are those of the put and of its first three derivatives in the strike, in units of
    that strike, along a first axis.
    """

    chance: Array
    put: Array
    errors: Array


class Contour(NamedTuple):
    """Nodes `u` and their weights `du` on a last axis, at this `step`, for a law of this variance.

    The first node lies next to 0. It has no weight, and serves to find the law's mean.
    """

    u: Array
    du: Array
    step: Array
    variance: Array

    @classmethod
    def of(
        cls, variance: Array, right: Any, nodes: int, last: Array | float = _HIGHEST_FREQUENCY
    ) -> "Contour":
        """Lay the nodes up to `last` over the deviation, bent to the `right` or else the left."""
        variance = lax.stop_gradient(jnp.where(variance > 0, variance, 1.0))
        unit = _LAST_EVEN_NODE / jnp.maximum(jnp.sqrt(variance), 1.0)
        step = jnp.log(2 * last / (jnp.sqrt(variance) * unit)) / nodes
        places, first = step * np.arange(nodes + 1), np.arange(nodes + 1) == 0
        bend = math.sin(_ANGLE) * jnp.where(right, 1.0, -1.0)[..., None]
        up, out = 1j * math.cos(_ANGLE), jnp.sinh(places)
        u = up * out + bend * out * jnp.tanh(places / 2) + 1j * epsilon() ** 0.25 * first
        return cls(
            unit * u, ~first * unit * step * (up * jnp.cosh(places) + bend * out), step, variance
        )

    def invert(self, logs: Array, k: Array) -> Inverted:
        """Integrate, given the law's `log_moments` at the nodes. All leading axes broadcast."""
        u, variance, mean = self.u, self.variance, logs[..., 0].imag / self.u[..., 0].imag
        # With the same mean on both sides, the integrand vanishes at 0.
        own, normal = (
            x - u * k[..., None] for x in (logs, u * (mean[..., None] + u * variance / 2))
        )
        # Past its smallest term the contour could be turned back, so the rest is within the error.
        sizes = lax.stop_gradient(jnp.nan_to_num(own.real, nan=np.inf))
        used = jnp.arange(u.shape[-1]) <= sizes.argmin(axis=-1, keepdims=True)
        own, normal = (used * jnp.exp(jnp.where(used, x, 0.0)) for x in (own, normal))
        weights = self.du / (math.pi * u)
        terms, distance = (own - normal) * weights, (k - mean) / jnp.sqrt(variance)

        chance = normal_cdf(distance)
        put = chance - jnp.exp(mean + variance / 2 - k) * normal_cdf(distance - jnp.sqrt(variance))
        errors = _errors(
            *lax.stop_gradient((u + 0 * terms, terms, abs(own) + abs(normal), used, self.step))
        )
        put += (terms * (1 / (u - 1))).imag.sum(axis=-1)
        return Inverted(chance - terms.imag.sum(axis=-1), put, errors)


def _errors(u: Array, terms: Array, sizes: Array, used: Array, step: Array) -> Array:
    """Add up the change under every other node, the rounding, and what the last node leaves out."""
    kernels, places = jnp.stack([1 / (u - 1), 1 + 0 * u, u, u * (u + 1)]), np.arange(u.shape[-1])
    halved = (kernels * terms * (-1.0) ** places).imag.sum(axis=-1)
    last = places == used.sum(axis=-1, keepdims=True) - 1
    return abs(halved) + (abs(kernels) * sizes * (2 * epsilon() * step + last)).sum(axis=-1)


class Option(NamedTuple):
    """An option on `scale * exp(X)`, whose `scale` and `strike` may have either sign."""

    law: Law
    scale: Array
    strike: Array
    sign: Array

    def expected(self, *, digital: bool) -> tuple[Array, Array]:
        """The expected payoff, and the errors of it and its second derivative in the strike."""
        side, ratio = jnp.where(self.scale < 0, -1.0, 1.0), safe_divide(self.strike, self.scale)
        reached = (ratio > 0) & (self.law.variance() > 0)
        k = jnp.log(jnp.where(reached, ratio, 1.0))
        contour = Contour.of(self.law.variance(), self.law.bends_right(k), _NODES)
        found = contour.invert(self.law.log_moments(contour.u), k)
        below = side * self.sign < 0
        # A payoff that is not `reached` is paid on all paths or on none.
        paid = self.sign * (self.scale - self.strike) > 0
        size = jnp.where(reached, abs(self.strike), 1.0)
        errors = reached * found.errors[int(digital) :: 2] / size ** np.array([0, 2])
        if digital:
            chance = jnp.where(below, found.chance, 1 - found.chance)
            return jnp.where(reached, chance, paid), errors
        linear = jnp.where(reached, ~below, paid)
        log_mean = jnp.where(linear, self.law.log_moment(1.0), 0.0)
        excess = self.sign * (self.scale * jnp.exp(log_mean) - self.strike)
        errors = size * errors + np.array([4 * epsilon(), 0]) * (abs(self.scale) + size)
        return reached * size * found.put + linear * excess, errors
