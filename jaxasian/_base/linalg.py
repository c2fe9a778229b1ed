"""Dense decompositions that are safe to batch.

On the CPU, jaxlib shares a batched LAPACK call among XLA's own threads and waits for them. Two such
calls at once can hold every thread and wait for ever. So here matrices go to LAPACK one at a time,
under `vmap` too. Only `inverse_cholesky` can be differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base.numerics import matmul, on_cpu

_SMALL = 16


def _one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    sequential = jax.custom_batching.sequential_vmap(function)

    def apply(matrices: Array) -> Any:
        if not on_cpu():
            return function(matrices)
        return sequential(matrices) if matrices.ndim == 2 else lax.map(apply, matrices)

    return apply


def cholesky(matrices: Array) -> Array:
    """The Cholesky factors of a stack of matrices; one that has none ends in NaN."""
    size = matrices.shape[-1]
    if size > _SMALL:
        return _one_at_a_time(partial(jnp.linalg.cholesky, symmetrize_input=False))(matrices)

    # For small matrices, a step for each column of all of them beats a LAPACK call for each.
    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(size)[:, None] < k, 0.0, rest[k] / jnp.sqrt(rest[k, k]))
        return rest - column * column[:, None], column

    return lax.scan(eliminate, matrices.T, jnp.arange(size))[1].T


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
def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse, size = inverse_cholesky(*primals), primals[0].shape[-1]
    whitened = matmul(matmul(inverse, tangents[0]), inverse.mT)
    return inverse, -matmul(whitened * (np.tri(size) - np.eye(size) / 2), inverse)
