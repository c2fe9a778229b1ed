"""Sobol points with Matousek's scrambling."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from jaxasian._base.checks import require_count
from jaxasian._base.pytree import choice
from jaxasian._samplers.hashing import derive, random_bits
from jaxasian._samplers.latin_hypercube import LatinHypercube
from jaxasian._samplers.sampler import Layout, Sampler, Stream

_MAX_DIMENSIONS = 21201
_MAX_POINTS = 2**30


@choice
class Sobol(Sampler):
    """Scrambled Sobol points in the first `dimensions` coordinates, a Latin hypercube after.

    The direction numbers are Joe and Kuo's, and the scrambling is Matousek's: a random triangular
    bit matrix and a random shift. `dimensions=None` uses Sobol points throughout.
    """

    dimensions: int | None = 50

    def __post_init__(self) -> None:
        if self.dimensions is not None:
            require_count("dimensions", self.dimensions, 1, ", or None for all")

    def check_points(self, points: int) -> None:
        super().check_points(points)
        if points & (points - 1) or points > _MAX_POINTS:
            above = min(1 << int(points).bit_length(), _MAX_POINTS)
            raise ValueError(
                f"points is {points}: Sobol points are balanced only in a power of two up to "
                f"2^30, such as {above // 2} or {above}"
            )

    def stream(self, seed: Array, layout: Layout) -> Stream:
        count = min(self.dimensions or layout.dimensions, layout.dimensions)
        if count > _MAX_DIMENSIONS:
            raise ValueError(
                f"dimensions is {count}: give at most {_MAX_DIMENSIONS}, the number of direction "
                "numbers; a Latin hypercube fills the rest"
            )
        low = int(layout.block).bit_length() - 1
        noise = random_bits(derive(derive(seed, 0), jnp.arange(count)), jnp.arange(33)[:, None])
        bit = np.uint32(1) << np.arange(32, dtype=np.uint32)[:, None]
        plain = _direction_numbers(count, max(1, int(layout.limit - 1).bit_length()))
        directions = _combine(bit | (noise[:32] & (bit - 1)), plain)
        padding = LatinHypercube().stream(derive(seed, 1), layout)

        def points(block: Array | int) -> Array:
            start = noise[32:]
            if layout.limit > layout.block:
                start ^= _combine(directions, layout.indices(block)[:1, None])
            sobol, offsets = start.T, np.arange(layout.block, dtype=np.uint32)
            for k in range(low):  # Unrolled, so that it fuses with whatever uses the points.
                sobol ^= directions[k, :, None] * (offsets >> k & 1)
            if count == layout.dimensions:
                return sobol
            return lax.dynamic_update_slice(padding(block), sobol, (0, 0))

        return points


def _combine(columns: Array, words: Array | np.ndarray) -> Array:
    """Bit matrices times bit vectors: the XOR of the `columns` that the bits of `words` select.

    The last axis runs over the dimensions.
    """
    selected = (words >> np.arange(len(columns), dtype=np.uint32)[:, None, None]) & 1
    return lax.reduce(columns[:, None] * selected, np.uint32(0), lax.bitwise_xor, (0,))


@functools.cache
def _direction_numbers(dimensions: int, count: int) -> np.ndarray:
    """The first `count` direction numbers of each dimension, as 32-bit fractions."""
    engine = qmc.Sobol(dimensions, scramble=False)
    numbers = []
    for k in range(count):
        # In SciPy's Gray-code order, point 2^(k + 1) - 1 is direction number k itself.
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        numbers.append(engine.random(1)[0])
    return (np.stack(numbers) * 2.0**32).astype(np.uint32)
