"""What a sampler is, and how its integers become uniforms and normals."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.checks import require_count
from jaxasian._base.modes import standard_modes

MAX_POINTS = 2**30
"""The most points of one replication, whose numbers must fit a signed 32-bit integer."""

Stream = Callable[[Array | int], Array]
"""Maps a block's number to its points: 32-bit fractions, `(dimensions, block)`."""


class Layout(NamedTuple):
    """How many points a sampler is asked for, and in what portions.

    Attributes:
        dimensions: The number of coordinates of each point.
        points: The size of one round. Each round should be balanced by itself. In `convergence` it
            is a power of two that is traced, so that all sizes share one program.
        block: The number of points that are read at a time, which divides `points`.
        limit: The most points that will ever be read.

    Examples:
        >>> import jaxasian as ja
        >>> print(ja.extend.Layout(dimensions=2, points=8, block=4, limit=8).indices(1))
        [4 5 6 7]
    """

    dimensions: int
    points: int
    block: int
    limit: int

    def indices(self, block: Array | int) -> Array:
        """The numbers of the points in a block."""
        return (block * self.block + jnp.arange(self.block)).astype(jnp.uint32)


def as_one_set(layout: Layout, points: Any) -> Layout:
    """Copy a layout with rounds of a traced number of `points`, unless that is None."""
    return layout if points is None else layout._replace(points=points.astype(jnp.uint32))


class Sampler(abc.ABC):
    """A source of points, each of which is uniformly distributed on the unit cube.

    A subclass is decorated with `choice` and defines `stream`. Points are computed from their
    index, so that none has to be stored.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.choice
        ... class Mirrored(ja.extend.Sampler):
        ...     def stream(self, seed, layout):
        ...         points = ja.MonteCarlo().stream(seed, layout)
        ...         return lambda block: ~points(block)
        >>> draws = [x.uniform(jax.random.key(0), 2, 1) for x in (ja.MonteCarlo(), Mirrored())]
        >>> print(sum(draws).ravel())
        [1. 1.]
    """

    @abc.abstractmethod
    def stream(self, seed: Array, layout: Layout) -> Stream:
        """Make a function from a block's number to its points, for the randomization `seed`.

        The points are unsigned 32-bit integers that stand for fractions of 2^32, of shape
        `(layout.dimensions, layout.block)`. They must not depend on `layout.block` or on
        `layout.limit`.
        """

    def check_points(self, points: int) -> None:
        """Raise unless the sampler can make a balanced set of this many points."""
        require_count("points", points, 1)

    @standard_modes()
    def uniform(self, key: Array, points: int, dimensions: int) -> Array:
        """Draw a `(points, dimensions)` table of uniforms, none of which is 0 or 1.

        The JAX random `key` may be traced.

        Examples:
            >>> import jax, jaxasian as ja
            >>> ja.Sobol().uniform(jax.random.key(0), points=4, dimensions=2).shape
            (4, 2)
        """
        require_key(key)
        self.check_points(points)
        require_count("dimensions", dimensions, 1)
        layout = Layout(dimensions, points, points, points)
        return to_uniform(self.stream(seeds_from(key, 1)[0], layout)(0)).T

    @standard_modes()
    def normal(self, key: Array, points: int, dimensions: int) -> Array:
        """Draw a `(points, dimensions)` table of standard normals, by inverting `uniform`.

        Examples:
            >>> import jax, jaxasian as ja
            >>> normals = ja.Sobol().normal(jax.random.key(0), points=4, dimensions=2)
            >>> print((normals > 0).sum(axis=0))
            [2 2]
        """
        return jax.scipy.special.ndtri(self.uniform(key, points, dimensions))


def require_key(key: Array) -> None:
    """Raise unless `key` is one JAX key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and len(shape) == 1):
        raise ValueError(f"key is {key!r:.80}: give one JAX key, such as jax.random.key(0)")


@partial(jax.jit, static_argnums=1, inline=True)
def seeds_from(key: Array, count: int) -> Array:
    """Derive `count` independent seeds from a key, as a `(count, 2)` array.

    Using one key twice is how users ask for common paths, so JAX's check on the reuse of keys is
    told that this is deliberate.
    """
    return jax.random.bits(jax.random.clone(key), (count, 2), jnp.uint32)


def to_uniform(bits: Array) -> Array:
    """Turn random bits into uniforms, at the middles of cells that never round to 0 or 1."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def to_normal(bits: Array) -> Array:
    """Turn random bits into normals, at the middles of 2^24 equally likely cells.

    They are made in float32, which is far faster than float64.
    """
    odd = (bits >> 8).astype(jnp.int32) * 2 + (1 - 2**24)
    return math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24)
