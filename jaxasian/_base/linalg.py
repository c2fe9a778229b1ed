"""Dense decompositions that are safe to batch.

On the CPU, jaxlib shares a batched LAPACK call among XLA's own threads and waits for them. Two such
calls at once can hold every thread and wait for ever. So here matrices go to LAPACK one at a time,
under `vmap` too. `cholesky` and `eigh` cannot be differentiated.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import devices, loops
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import matmul

_SMALL = 16
"""Up to this size, a step for each column of all matrices beats a LAPACK call for each matrix."""


def _one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    sequential = jax.custom_batching.sequential_vmap(function)

    def in_turn(matrices: Array) -> Any:
        return sequential(matrices) if matrices.ndim == 2 else lax.map(in_turn, matrices)

    return wraps(function)(lambda matrices: devices.by_platform(in_turn, function, matrices))


def cholesky(matrices: Array) -> Array:
    """The Cholesky factors of a stack of matrices; one that has none ends in NaN."""
    size = matrices.shape[-1]
    if size > _SMALL:
        return _one_at_a_time(partial(jnp.linalg.cholesky, symmetrize_input=False))(matrices)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(size)[:, None] < k, 0.0, rest[k] / jnp.sqrt(rest[k, k]))
        return rest - column * column[:, None], column

    return loops.scan(eliminate, matrices.T, jnp.arange(size))[1].T


@_one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, largest first, and its eigenvectors."""
    values, vectors = jnp.linalg.eigh(-matrix, symmetrize_input=False)
    return -values, vectors


@_one_at_a_time
def _invert_factor(matrix: Array) -> Array:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@jax.custom_jvp
def inverse_cholesky(matrices: Array) -> Array:
    """The inverses of the Cholesky factors."""
    return _invert_factor(matrices)


@inverse_cholesky.defjvp
@standard_modes()
def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse, size = inverse_cholesky(*primals), primals[0].shape[-1]
    whitened = matmul(matmul(inverse, tangents[0]), inverse.mT)
    return inverse, -matmul(whitened * (np.tri(size) - np.eye(size) / 2), inverse)


@jax.custom_jvp
def small_inverse(matrices: Array) -> Array:
    """Invert positive definite matrices by Gauss-Jordan elimination, on the whole stack at once.

    Many small LAPACK calls crawl on a busy machine, where their threads wait for each other.
    """
    size = matrices.shape[-1]

    def sweep(k: Array, table: Array) -> Array:
        own, row = jnp.arange(size) == k, table[..., k, None, :]
        line = jnp.where(own, -1.0, row)
        return jnp.where(own | own[:, None], 0.0, table) - line.mT * line / row[..., k, None]

    return -loops.fori_loop(0, size, sweep, matrices, unroll=4)


@small_inverse.defjvp
@standard_modes()
def _small_inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = small_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def ridge_regression(designs: Array, targets: Array, ridge: Array | np.ndarray) -> Array:
    """Minimize `|design @ x - target|^2 + |ridge * x|^2` for each of a stack of small problems.

    Gram-Schmidt orthogonalization loses half as many digits as the normal equations would.
    """
    size = len(ridge)
    penalties = jnp.broadcast_to(
        ridge[:, None] * np.eye(size, size + 1), (len(designs), size, size + 1)
    )
    table = jnp.concatenate([jnp.dstack([designs, targets]), penalties], axis=1)

    def project_out(k: Array, table: Array) -> Array:
        column = table[..., k, None]
        overlaps = (column * table).sum(axis=1, keepdims=True)
        return table - column * overlaps / overlaps[..., k, None]

    return -loops.fori_loop(0, size, project_out, table, unroll=4)[:, -size:, -1] / ridge
