"""The errors of the conditional method that all its replications share."""

import math

import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import epsilon, normal_pdf
from jaxasian._estimators import closed_form
from jaxasian._estimators.conditional import crossings
from jaxasian._estimators.conditional.nodes import Nodes

_NORMALS_ERROR = 1e-6
"""A bound on the relative bias that float32 normals give the sampled part of the price."""
_OUT_OF_REACH = math.erfc(crossings.REACH / math.sqrt(2))
_SLOTS = 6
"""The slots that are searched for two crossings that are about to merge."""
_APART = 8.0
"""Crossings this many standard deviations apart are in no danger of merging."""
_UNSEEN = 3.0
"""The allowance for a tangency, in units of what it typically hides. With less, intervals fail."""


def floors(
    nodes: Nodes, strike_weight: Array, chance: Array, density: Array, sampled: Array
) -> tuple[Array, Array]:
    """Bound the error of a call, for each unit of the amounts, and that of a digital.

    They come from interpolating in the loadings, from crossings out of reach, from imperfect
    normals and directions, and from rounding. `sampled` is the part of the call that is sampled.
    """
    size = 1 + abs(strike_weight)
    bias = nodes.error() + _OUT_OF_REACH * size + (_NORMALS_ERROR + epsilon() ** 0.5) * abs(sampled)
    call, digital = (closed_form.rounding(size, chance, density, x) for x in (False, True))
    return bias + call, bias * (1 + 2 * density / (chance + 1e-30)) + digital


def unseen_density(
    nodes: Nodes, weights: Array, found: crossings.Crossings, shares: Array
) -> Array:
    """Bound the density at the strike that these paths miss where two crossings merge.

    A call's gamma is made of that density, which grows there like an inverse square root. What lies
    nearer than any path is about as much as the nearest path holds, and falls only with the square
    root of their number. The bound fades where crossings are as far apart on one path as on all.
    """
    z, direction = found.z[:_SLOTS], found.direction[:_SLOTS]
    gaps = jnp.where(direction[:, None] * direction < 0, abs(z[:, None] - z), _APART)
    gaps = gaps.min(axis=(0, 1), initial=_APART)
    nearest = jnp.argmin(gaps)
    z, direction = z[:, nearest], direction[:, nearest]
    terms = nodes.terms(z)
    slopes = crossings.steepness(nodes, weights[:, nearest, None], terms)
    densities = jnp.where(direction == 0, 0, normal_pdf(z - nodes.centre) * terms[-1] ** 2 / slopes)
    fade = 1 - gaps[nearest] / jnp.maximum(gaps.max(), epsilon())
    return _UNSEEN * fade * abs(shares[nearest]) * densities.sum()
