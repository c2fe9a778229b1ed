"""Sobol points with Matousek's scrambling."""

import functools
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.checks import require_count
from jaxasian._base.pytree import choice
from jaxasian._samplers.hashing import derive, random_bits
from jaxasian._samplers.latin_hypercube import LatinHypercube
from jaxasian._samplers.sampler import MAX_POINTS, Layout, Sampler, Stream

_MAX_DIMENSIONS = 21201


@choice
class Sobol(Sampler):
    """Scrambled Sobol points in the first coordinates, and a Latin hypercube in the rest.

    The direction numbers are Joe and Kuo's. The scrambling is Matousek's, which is a random
    triangular bit matrix and a random shift. The number of points must be a power of two.

    Args:
        dimensions: The number of coordinates that are Sobol points, at most 21,201, or None for all
            of them.

    Examples:
        >>> import jax, jaxasian as ja
        >>> uniforms = ja.Sobol().uniform(jax.random.key(0), points=4, dimensions=2)
        >>> sorted((int(2 * x), int(2 * y)) for x, y in uniforms)  # One is in each quadrant.
        [(0, 0), (0, 1), (1, 0), (1, 1)]
    """

    dimensions: int | None = 50

    def __post_init__(self) -> None:
        if self.dimensions is not None:
            require_count("dimensions", self.dimensions, 1, ", or None for all")

    def check_points(self, points: int) -> None:
        super().check_points(points)
        if points & (points - 1) or points > MAX_POINTS:
            above = min(1 << int(points).bit_length(), MAX_POINTS)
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
        plain = _direction_numbers(count, min(max(1, int(layout.limit - 1).bit_length()), 32))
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
    """The first `count` direction numbers of each dimension, as 32-bit fractions.

    They follow from Joe and Kuo's polynomials and initial values by Sobol's recurrence. SciPy ships
    that table, but its generator would have to step through 2^count points to reveal them.
    """
    with (resources.files("scipy") / "stats/_sobol_direction_numbers.npz").open("rb") as file:
        table = np.load(file)
        polynomials, initial = table["poly"][:dimensions], table["vinit"][:dimensions].T
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.ones((count, dimensions), np.int64)  # The first dimension, of degree 0, keeps these.
    for k in range(count):
        new = odd[np.maximum(k - degrees, 0), np.arange(dimensions)]
        for lag in range(1, min(k, len(initial)) + 1):
            present = (lag <= degrees) * (polynomials >> np.maximum(degrees - lag, 0) & 1)
            new ^= present * (odd[k - lag] << lag)
        odd[k] = np.where(k < degrees, initial[min(k, len(initial) - 1)], new)
    return (odd << np.arange(31, 31 - count, -1)[:, None]).astype(np.uint32)
