"""What a sampler is, and how its integers become uniforms and normals."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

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
    """Points come in rounds of `points`, read `block` at a time, and never number over `limit`."""

    dimensions: int
    points: int
    block: int
    limit: int

    def indices(self, block: Array | int) -> Array:
        """The numbers of the points in a block."""
        return (block * self.block + jnp.arange(self.block)).astype(jnp.uint32)


class Sampler(abc.ABC):
    """A source of points that are each uniform on the unit cube."""

    @abc.abstractmethod
    def stream(self, seed: Array, layout: Layout) -> Stream:
        """One randomization of the points. They must not depend on `layout.block` or `.limit`."""

    def check_points(self, points: int) -> None:
        """Raise unless the sampler can make a balanced set of this many points."""
        require_count("points", points, 1)

    @standard_modes()
    def uniform(self, key: Array, points: int, dimensions: int) -> Array:
        """Draw `(points, dimensions)` uniforms, none of them 0 or 1. Traceable in `key`."""
        require_key(key)
        self.check_points(points)
        require_count("dimensions", dimensions, 1)
        layout = Layout(dimensions, points, points, points)
        return to_uniform(self.stream(seeds_from(key, 1)[0], layout)(0)).T

    @standard_modes()
    def normal(self, key: Array, points: int, dimensions: int) -> Array:
        """Draw `(points, dimensions)` standard normals, by inverting `uniform`."""
        return jax.scipy.special.ndtri(self.uniform(key, points, dimensions))


def require_key(key: Array) -> None:
    """Raise unless `key` is one JAX key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == jnp.uint32 and len(shape) == 1):
        raise ValueError(f"key is {key!r:.80}: give one JAX key, such as jax.random.key(0)")


def seeds_from(key: Array, count: int) -> Array:
    """Derive `count` independent seeds from a key, as a `(count, 2)` array.

    Using one key twice is how users ask for common paths, so JAX's check on the reuse of keys is
    told that this is deliberate.
    """
    return jax.random.bits(jax.random.clone(key), (count, 2), jnp.uint32)


def to_uniform(bits: Array) -> Array:
    """The middles of cells that the default float type can tell from 0 and 1."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


def to_normal(bits: Array) -> Array:
    """Float32 normals at the middles of 2^24 equally likely cells: far faster than float64."""
    odd = (bits >> 8).astype(jnp.int32) * 2 + (1 - 2**24)
    return math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24)
