"""Small numerical helpers, in the forms that XLA runs fastest."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasian._base import devices

_CHUNK = 25
"""A long running sum is cut into chunks of about this many rows."""
_SMALLEST_CHUNK = 8
"""The chunks may be this small, if they then divide the rows evenly."""
_ONE_PRODUCT = 2**20
"""Up to this many multiplications, a single triangular product is the fastest running sum."""
_LARGEST_LOG_ODDS = 30.0
"""This cap keeps float32 finite. Only an outcome with a prior of 0 can reach it."""

_SERIES_BELOW = 0.02
"""Below this, seven terms of the series of `(1 - exp(-x)) / x` are exact in float64."""
SAME_TIME = 3e-7
"""Two times that differ by this share are one date, rounded in two ways or to float32."""

# GPUs and TPUs lower the precision of a product unless it is asked for.
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def epsilon() -> float:
    """The rounding unit of JAX's default float type."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def as_floats(tree: Any) -> Any:
    """Every leaf as an array of the default float type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)


def constant(table: np.ndarray) -> np.ndarray:
    """A copy of a module's table in the default float type.

    JAX remembers the type that it first gave an array, even after the precision is switched.
    """
    return table.astype(jnp.result_type(float))


def block_product(blocks: Array, tables: Array) -> Array:
    """Multiply matrices `(S, D, D)` by tables `(S, D, P)`. Tiny ones are quicker written out."""
    if blocks.shape[2] > 2:
        return einsum("sab,sbp->sap", blocks, tables)
    return jnp.asarray(
        sum(blocks[..., i, None] * tables[:, i, None] for i in range(blocks.shape[2]))
    )


@partial(jax.jit, static_argnames="count", inline=True)
def sum_by_owner(rows: Array, owners: Array, count: int) -> Array:
    """Add up the rows that belong to each of `count` owners, which are in ascending order.

    A GPU would add them in another order each time. In float32 that is enough to turn the principal
    components of a covariance, so that one key would give other paths. Its products are repeatable.
    """

    def scattered(rows: Array) -> Array:
        return jax.ops.segment_sum(rows, owners, count, indices_are_sorted=True)

    def multiplied(rows: Array) -> Array:
        return einsum("ok,k...->o...", jax.nn.one_hot(owners, count, dtype=rows.dtype).T, rows)

    return devices.by_platform(scattered, multiplied, rows)


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function; six times faster than `ndtr` on the CPU."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)


def normal_pdf(x: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


@partial(jax.jit, inline=True)
def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 with finite derivatives where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))


@partial(jax.jit, inline=True)
def at_least(x: ArrayLike, floor: ArrayLike) -> Array:
    """Like `jnp.maximum`, for a value that is differentiated.

    JAX gives the derivative to the argument that equals the result. XLA may compute that argument
    twice and round it in two ways, and then the derivative is silently 0. A NaN in `x` is passed
    on, but one in `floor` is not.
    """
    return jnp.where(jnp.less(x, floor), floor, x)


@partial(jax.jit, inline=True)
def at_most(x: ArrayLike, cap: ArrayLike) -> Array:
    """Like `jnp.minimum`, for the reason that `at_least` gives."""
    return jnp.where(jnp.greater(x, cap), cap, x)


def clipped(x: ArrayLike, floor: ArrayLike, cap: ArrayLike) -> Array:
    """Like `jnp.clip`, for the reason that `at_least` gives."""
    return at_most(at_least(x, floor), cap)


def one_sign(amounts: Array) -> Array:
    """Whether no two amounts have opposite signs."""
    return (amounts >= 0).all() | (amounts <= 0).all()


def safe_sqrt(x: Array) -> Array:
    """The square root, or 0 with finite derivatives where `x` is not positive."""
    zero = x <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, x)))


def mean_decay(x: Array) -> Array:
    """`(1 - exp(-x)) / x`, by its series where the derivatives would cancel."""
    small = abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.ones_like(x)
    for n in range(8, 1, -1):
        series = 1 - series * near / n
    return jnp.where(small, series, -jnp.expm1(-far) / far)


def posterior(priors: Array, log_likelihoods: Array) -> Array:
    """Apply Bayes' rule along the first axis, with finite derivatives even in a prior of 0."""
    top = lax.stop_gradient(jnp.where(priors > 0, log_likelihoods, -jnp.inf).max(axis=0))
    weights = priors * jnp.exp(at_most(log_likelihoods - top, _LARGEST_LOG_ODDS))
    return weights / weights.sum(axis=0)


@partial(jax.jit, static_argnames="reverse", inline=True)
def running_sum(x: Array, *, reverse: bool = False) -> Array:
    """The cumulative sum over the first axis, as products with triangular matrices.

    On the CPU that runs five times faster than `cumsum`, and compiles faster than a scan.
    """
    rows = x.reshape(len(x), -1)
    if len(x) <= _CHUNK or len(x) * x.size <= _ONE_PRODUCT:
        return matmul(_ones_triangle(len(x), 0, reverse, x.dtype), rows).reshape(x.shape)
    size = next((n for n in range(_CHUNK, _SMALLEST_CHUNK - 1, -1) if len(x) % n == 0), _CHUNK)
    chunks = jnp.pad(rows, ((0, -len(x) % size), (0, 0))).reshape(-1, size, rows.shape[1])
    within = _ones_triangle(size, 0, reverse, x.dtype)
    chunks = matmul(jnp.broadcast_to(within, (len(chunks), size, size)), chunks)
    totals = chunks[:, 0 if reverse else -1]
    chunks += matmul(_ones_triangle(len(chunks), -1, reverse, x.dtype), totals)[:, None]
    return chunks.reshape(-1, *x.shape[1:])[: len(x)]


def _ones_triangle(size: int, offset: int, upper: bool, dtype: np.dtype) -> np.ndarray:
    lower = np.tri(size, k=offset, dtype=dtype)
    return np.ascontiguousarray(lower.T) if upper else lower
