"""Independent points."""

from jax import Array

from jaxasian._base.pytree import choice
from jaxasian._samplers.hashing import random_bits, row_seeds
from jaxasian._samplers.sampler import Layout, Sampler, Stream


@choice
class MonteCarlo(Sampler):
    """Independent pseudo-random points. The error falls like one over the root of their number.

    Examples:
        >>> import jax, jaxasian as ja
        >>> ja.MonteCarlo().uniform(jax.random.key(0), points=2, dimensions=1).shape
        (2, 1)
    """

    def stream(self, seed: Array, layout: Layout) -> Stream:
        seeds = row_seeds(seed, layout.dimensions)
        return lambda block: random_bits(seeds, layout.indices(block))
