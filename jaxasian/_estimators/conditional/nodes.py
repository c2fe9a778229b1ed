"""A few Chebyshev nodes stand for the loadings of all fixings on the integrated direction.

Along that direction `z`, the average is a sum of `weight * exp(c z - c^2 / 2)`, one term for each
fixing. Interpolating in `c` leaves one term for each node, and one at 0 for the strike.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxasian._base.numerics import at_most, clipped, constant, matmul, normal_cdf, normal_pdf

COUNT = 16
"""The number of nodes. It makes the error of interpolation invisible at usual volatilities."""
_LEAST_RADIUS = 0.4
"""Nodes any closer together would make derivatives in the loadings ill-conditioned."""
_LARGEST_EXPONENT = 60.0
"""This cap keeps a term finite in float32."""
_LARGEST_PRODUCT = 20.0
"""This one does the same for a moment."""
_UNIT = chebyshev.chebpts1(COUNT)
# Column n holds the Chebyshev coefficients of node n's Lagrange polynomial.
_LAGRANGE = np.linalg.inv(chebyshev.chebvander(_UNIT, COUNT - 1))
_NORMS = 1 / (_UNIT[:, None] - _UNIT + np.eye(COUNT)).prod(axis=1)
# Entry (n, m) is the integral of Lagrange polynomial m from the centre to node n; the strike has 0.
_INTEGRALS = chebyshev.chebval(np.append(_UNIT, 0), chebyshev.chebint(_LAGRANGE)).T


class Tail(NamedTuple):
    """The normal densities and tail probabilities at a crossing, which add up over crossings."""

    densities: Array
    """The density at the crossing under each node's measure."""
    masses: Array
    """The probability beyond the crossing, away from 0, for the centre and for the strike."""


class Nodes(NamedTuple):
    """The interval of the nodes, which is held constant under differentiation."""

    centre: Array
    radius: Array

    @classmethod
    def around(cls, loadings: Array) -> "Nodes":
        """Nodes that span `loadings`, wide enough apart for well-conditioned derivatives."""
        low, high = lax.stop_gradient((loadings.min(), loadings.max()))
        return cls((low + high) / 2, jnp.maximum((high - low) / 2, _LEAST_RADIUS))

    @property
    def loadings(self) -> Array:
        """The nodes, and a last 0 for the strike."""
        return jnp.append(self.centre + self.radius * constant(_UNIT), 0.0)

    def interpolate(self, loadings: Array) -> Array:
        """Each node's share of each loading, along a new last axis."""
        x = (loadings - self.centre) / self.radius
        # Lagrange's products are one kernel to compile, where a recurrence would be a loop.
        own = np.arange(COUNT)
        gaps = (jnp.where(own == m, 1.0, x[..., None] - float(_UNIT[m])) for m in own)
        return math.prod(gaps, start=jnp.asarray(constant(_NORMS)))

    def without_first(self, covariance: Array, mean_products: Array) -> Array:
        """Take the integrated direction out of the covariance of weights on the nodes.

        The last two axes run over the nodes. The result is right only between smooth functions of
        the nodes, which is all that the controls need.
        """
        nodes = self.loadings[:-1]
        first = clipped(jnp.outer(nodes, nodes), -_LARGEST_PRODUCT, _LARGEST_PRODUCT)
        return jnp.exp(-first) * (covariance - mean_products * jnp.expm1(first))

    def error(self) -> Array:
        """A bound on what interpolation does to a price, for each unit of weight."""
        return 4 * self.radius**COUNT / (2 ** (COUNT - 1) * math.sqrt(math.factorial(COUNT)))

    def terms(self, z: Array) -> Array:
        """Each node's term at `z`, on a new first axis, relative to the centre's."""
        offsets = (self.loadings - self.centre).reshape((-1,) + (1,) * z.ndim)
        return jnp.exp(at_most(offsets * (z - self.centre - offsets / 2), _LARGEST_EXPONENT))

    def tail(self, z: Array) -> Tail:
        """Evaluate a vector of crossings. Small tails keep their relative accuracy."""
        side = jnp.where(z < 0, -1.0, 1.0)
        masses = side * normal_cdf(side * (self.centre * np.array([[1], [0]]) - z))
        return Tail(normal_pdf(z - self.loadings[:-1, None]), masses)

    def probabilities(self, tail: Tail, exercised: Array) -> Array:
        """The chance of exercise under each node's measure, given whether `z = 0` is exercised.

        The nodes' normal distribution functions differ by integrals of their densities, so two
        evaluations serve for all.
        """
        masses = jnp.where(np.arange(COUNT + 1)[:, None] < COUNT, tail.masses[0], tail.masses[1])
        return exercised + masses + matmul(self.radius * constant(_INTEGRALS), tail.densities)
