"""The errors of the conditional method that all its replications share."""

import math

from jax import Array

from jaxasian._base.numerics import epsilon
from jaxasian._estimators import closed_form
from jaxasian._estimators.conditional import crossings
from jaxasian._estimators.conditional.nodes import Nodes

_NORMALS_ERROR = 1e-6
"""A bound on the relative bias that float32 normals give the sampled part of the price."""
_OUT_OF_REACH = math.erfc(crossings.REACH / math.sqrt(2))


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
