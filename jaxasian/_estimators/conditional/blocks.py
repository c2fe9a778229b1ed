"""A block of the conditional method's paths: their normals, their weights and their shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import matmul
from jaxasian._estimators.conditional.residual import CheapLevel, Residual, WholeLevel
from jaxasian._samplers.hashing import derive
from jaxasian._samplers.sampler import Layout, to_normal
from jaxasian._samplers.sobol import Sobol

_WIDENING = 3.0
"""The extra variance that the leading directions share. Values from 2 to 4 measure alike."""
_FEW_FIXINGS = 512
"""A whole path costs more the more fixings it has, so contracts with more than these get fewer."""
_CHEAP_PER_WHOLE_IF_FEW = 8
"""Up to that size, one path in so many is also run whole."""
_CHEAP_PER_WHOLE = 32
"""Beyond it, one in so many is."""


class Block(NamedTuple):
    """The sampled normals of a block of paths, with one column for each path.

    With merged dates there are two levels. All paths are run on the cheap level, and the first few
    are run whole as well. The difference between the two samples all that merging leaves out.
    """

    cheap: Array
    whole: Array
    """The leading normals of the whole paths. It has no columns if there is only one level."""
    shares: Array
    """The weight of each column in the sum: first the cheap paths, and then the whole ones."""
    seed: Array
    index: Any

    @property
    def normals(self) -> Array:
        """The leading normals of all columns."""
        return jnp.hstack([self.cheap, self.whole])

    def with_normals(self, normals: Array) -> "Block":
        """The block with other leading normals in all columns."""
        cheap, whole = jnp.split(normals, [self.cheap.shape[1]], axis=1)
        return self._replace(cheap=cheap, whole=whole)

    def weights(self, cheap: CheapLevel, whole: WholeLevel, levels: Array) -> list[Array]:
        """The nodes' weights on the paths of each level."""
        parts = [cheap.weights(levels, self.cheap)] if self.cheap.size else []
        if self.whole.size:
            parts.append(whole.weights(whole.growth(levels, self.whole, self.seed, self.index)))
        return parts


def blocks(residual: Residual, seed: Array, layout: Layout) -> Callable[[Any], Block]:
    """Make a function from a block's number to the block."""
    if layout.dimensions == 0:
        return lambda index: Block(jnp.zeros((0, 0)), jnp.zeros((0, 0)), jnp.zeros(0), seed, index)
    leading = widened_normals(residual.directions.shares, seed, layout)
    small = residual.amounts.size <= _FEW_FIXINGS
    ratio = min(layout.block, _CHEAP_PER_WHOLE_IF_FEW if small else _CHEAP_PER_WHOLE)
    few = 0 if residual.directions.groups is None else layout.block // ratio

    def block(index: Any) -> Block:
        normals, shares = leading(index)
        if few:
            cheap_weights = 1.0 - ratio * (np.arange(layout.block) < few)
            shares = jnp.hstack([cheap_weights * shares, ratio * shares[:few]])
        return Block(normals, normals[:, :few], shares, derive(seed, 2), index)

    return block


def widened_normals(
    shares: Array, seed: Array, layout: Layout
) -> Callable[[Any], tuple[Array, Array]]:
    """Make a function that draws a block of Sobol normals too wide, with their likelihood ratios.

    What the controls miss sits in rare paths, and replications that all miss those paths agree on
    a wrong value. Widening makes them common. Each direction is widened by its share of the
    variance.
    """
    stream = Sobol(None).stream(seed, layout)
    variance = 1 + _WIDENING * shares

    def draw(block: Any) -> tuple[Array, Array]:
        normals = to_normal(stream(block)).astype(variance.dtype)
        log_ratio = jnp.log(variance).sum() - matmul(variance - 1, normals**2)
        return normals * jnp.sqrt(variance)[:, None], jnp.exp(log_ratio / 2)

    return draw
