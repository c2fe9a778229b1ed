"""The Brownian bridge."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import safe_divide
from jaxasian._base.pytree import choice
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._problems.problem import Problem


@choice
class BrownianBridge(Construction):
    """Build a path from its end: the first `M` normals set the last date, and the rest bisect.

    The bridge is applied to the independent Brownian motions that drive the assets.

    Examples:
        >>> import jaxasian as ja
        >>> option, market = ja.AsianBasket([1, 4], 100), ja.BlackScholes(100, 1.0)
        >>> print(f"{ja.factor(option, market, ja.BrownianBridge())[-1, 0]:.3f}")  # All of sqrt(4).
        2.000
    """

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        return Rotation(_rotate, jnp.append(0.0, problem.times))


def _rotate(clock: Array, normals: Array) -> Array:
    dates = len(clock) - 1
    table = normals.reshape(dates, -1)
    # Row i of `steps` is the standardized step from edges[i] to edges[i + 1].
    edges, steps = np.array([0, dates]), table[:1]
    while len(steps) < dates:
        low, high = edges[:-1], edges[1:]
        split = np.flatnonzero(high - low > 1)
        middle = (low[split] + high[split]) // 2
        before = clock[low[split]]
        share = safe_divide(clock[middle] - before, clock[high[split]] - before)[:, None]
        cos, sin = (jnp.sqrt(x).astype(table.dtype) for x in (share, 1 - share))
        whole, fresh = steps[split], table[len(steps) : len(steps) + len(split)]
        steps = steps.at[split].set(cos * whole + sin * fresh)
        steps = jnp.vstack([steps, sin * whole - cos * fresh])
        steps = steps[np.argsort(np.append(low, middle))]
        edges = np.sort(np.append(edges, middle))
    return steps.reshape(normals.shape)
