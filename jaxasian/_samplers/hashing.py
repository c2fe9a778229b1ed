"""Counter-based random integers, about twenty times cheaper than `jax.random.bits`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def mix(x: Array) -> Array:
    """A bijection of 32-bit integers in which every bit moves every other: MurmurHash3's."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@partial(jax.jit, inline=True)
def random_bits(seed: Array, counter: Array | int) -> Array:
    """32 random bits for each `counter`. A seed is two words, on its first axis."""
    return mix(mix(jnp.asarray(counter).astype(jnp.uint32) ^ seed[0]) + seed[1])


def derive(seed: Array, stream: Array | int) -> Array:
    """An independent seed for each `stream`."""
    stream = jnp.asarray(stream).astype(jnp.uint32)
    word = jnp.arange(2, dtype=jnp.uint32).reshape((2,) + (1,) * max(stream.ndim, seed.ndim - 1))
    return random_bits(seed, 2 * stream + word)


def row_seeds(seed: Array, rows: int) -> Array:
    """A seed for each of `rows` rows of a table, to be used with counters along the rows."""
    return derive(seed, jnp.arange(rows)[:, None])


def noise(seed: Array, block: Array | int, shape: tuple[int, ...]) -> Array:
    """Independent random bits for one block of paths."""
    return random_bits(derive(seed, block), jnp.arange(math.prod(shape))).reshape(shape)
