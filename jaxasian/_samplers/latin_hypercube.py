"""Latin hypercubes from keyed bijections, so that no permutation is ever stored."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
from jaxasian._base.pytree import choice
from jaxasian._samplers.hashing import derive, random_bits, row_seeds
from jaxasian._samplers.sampler import Layout, Sampler, Stream

_SHUFFLES = 4  # With three, a few pairs of coordinates in a large table are visibly correlated.


@choice
class LatinHypercube(Sampler):
    """Points of which every coordinate has exactly one in each of `points` equal strata.

    Examples:
        >>> import jax, jaxasian as ja
        >>> uniforms = ja.LatinHypercube().uniform(jax.random.key(0), points=4, dimensions=2)
        >>> sorted(int(4 * x) for x in uniforms[:, 0])
        [0, 1, 2, 3]
    """

    def stream(self, seed: Array, layout: Layout) -> Stream:
        n = layout.points

        def points(block: Array | int) -> Array:
            index = layout.indices(block)
            seeds = row_seeds(derive(seed, index[0] // n), layout.dimensions)
            # The barrier stops XLA from hashing the keys anew for every point.
            keys, seeds = lax.optimization_barrier(
                (random_bits(seeds, ~jnp.arange(2 * _SHUFFLES + 1, dtype=jnp.uint32)), seeds)
            )
            stratum, jitter = _permute(index % n, n, keys), random_bits(seeds, index % n)
            if isinstance(n, Array):
                spare = 32 - _bits(n)
                return stratum << spare | jitter & ((1 << spare) - 1)
            if n == 1:
                return jitter
            width, left_over = divmod(2**32, n)
            start = stratum * np.uint32(width)
            if left_over:
                start += (stratum.astype(jnp.float32) * (left_over / n)).astype(jnp.uint32)
            return start + jitter % np.uint32(width)

        return points


def _bits(n: Any) -> Any:
    """The bits that the numbers below `n` need. A traced `n` is a power of two, and at least 2."""
    return lax.population_count(n - 1) if isinstance(n, Array) else max(1, (n - 1).bit_length())


def _permute(index: Array, n: Any, keys: Array) -> Array:
    """A different bijection of `range(n)` for each row of `keys`."""
    bits = _bits(n)

    def shuffle(x: Array) -> Array:
        for k in range(_SHUFFLES):
            x = (x * (keys[:, 2 * k, None] | 1) + keys[:, 2 * k + 1, None]) & ((1 << bits) - 1)
            x ^= x >> ((bits + 1) // 2)
        return x

    x = shuffle(index)
    # Walking each cycle until it comes back in range keeps it a bijection.
    if not isinstance(n, Array) and n != 2**bits:
        x = loops.while_loop(lambda x: (x >= n).any(), lambda x: jnp.where(x < n, x, shuffle(x)), x)
    # A random rotation makes every point exactly uniform, however good the shuffle is.
    return (x + keys[:, -1, None] % n) % n
