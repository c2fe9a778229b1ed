"""Algebra of block boomerang matrices, without the dense matrix.

Block `(j, k)` of such a matrix is `B[min(j, k)]`: it is the covariance, date by date, of a
process with independent increments. It is stored as its `increments`, `B[j] - B[j - 1]`, of shape
`(N, M, M)`. A vector is an `(N, M)` table, and further axes index further vectors. Factoring and
inverting cost O(N M^3), and a product or solve O(N M^2) a vector.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import linalg, loops
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import einsum, epsilon, matmul, running_sum, safe_divide, safe_sqrt

__all__ = ["cholesky", "factor_multiply", "factor_transpose", "inverse", "multiply", "solve"]

# Below this share of its asset's variance, a pivot's derivative is too large to sample.
_SMALL_PIVOT = 1e-4


@standard_modes()
def multiply(increments: Array, x: Array) -> Array:
    """Multiply the matrix with these `increments`, `(N, M, M)`, by `x`, of shape `(N, M, ...)`.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> print(boomerang.multiply(increments, np.ones((2, 1))).ravel())
        [ 8. 17.]
    """
    return factor_multiply(increments, running_sum(x, reverse=True))


@standard_modes()
def inverse(increments: Array) -> tuple[Array, Array]:
    """Invert the matrix with these `increments`, `(N, M, M)`, which must all be regular.

    The inverse is block tridiagonal. The result is its `N` diagonal blocks and the `N - 1` blocks
    beside them.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> diagonal, beside = boomerang.inverse(increments)
        >>> print(np.round(36 * diagonal).ravel(), np.round(36 * beside).ravel())
        [13.  4.] [-4.]
    """
    precisions = _precisions(increments)
    return precisions.at[:-1].add(precisions[1:]), -precisions[1:]


@standard_modes()
def solve(increments: Array, x: Array) -> Array:
    """Solve `matrix @ y = x` for the matrix with these `increments`, where `x` is `(N, M, ...)`.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> print(np.round(boomerang.solve(increments, np.array([[8.0], [17.0]]))).ravel())
        [1. 1.]
    """
    steps = einsum("jab,jb...->ja...", _precisions(increments), jnp.diff(x, axis=0, prepend=0.0))
    return -jnp.diff(steps, axis=0, append=0.0)


@standard_modes()
def factor_multiply(blocks: Array, x: Array) -> Array:
    """Multiply the Cholesky factor with these `blocks` by `x`, which turns normals into a path.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> blocks = boomerang.cholesky(increments)
        >>> print(boomerang.factor_multiply(blocks, np.ones((2, 1))).ravel())
        [2. 5.]
    """
    return running_sum(einsum("jab,jb...->ja...", blocks, x))


@standard_modes()
def factor_transpose(blocks: Array, x: Array) -> Array:
    """Multiply the transpose of the Cholesky factor with these `blocks` by `x`, `(N, M, ...)`.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> blocks = boomerang.cholesky(increments)
        >>> print(boomerang.factor_transpose(blocks, np.ones((2, 1))).ravel())
        [4. 3.]
    """
    return einsum("jab,ja...->jb...", blocks, running_sum(x, reverse=True))


@jax.custom_jvp
@standard_modes()
def cholesky(increments: Array) -> Array:
    """Factor the matrix with these `increments`, and return the `(N, M, M)` blocks `C`.

    Block `(j, k)` of the Cholesky factor is `C[k]` for `k <= j`, and `C[k] @ C[k].T` is
    `increments[k]`. Increments may be singular. The derivative then covers every change except
    those within their null spaces, which move the factor by a square root.

    Examples:
        >>> import numpy as np
        >>> from jaxasian import boomerang
        >>> increments = np.array([[[4.0]], [[9.0]]])  # The matrix is [[4, 4], [4, 13]].
        >>> print(boomerang.cholesky(increments).ravel())
        [2. 3.]
    """
    identity, assets = np.eye(increments.shape[-1]), increments.shape[-1]
    if assets == 1:
        return safe_sqrt(increments)
    scale = safe_sqrt(_diagonal(increments))
    inverse_scale = safe_divide(1.0, scale)
    scaled = increments * inverse_scale[:, :, None] * inverse_scale[:, None, :]
    scaled = jnp.where(identity, 1.0, jnp.clip(scaled, -1, 1))

    # Rounding can leave a singular increment slightly indefinite. It gets the least ridge that
    # cures that, and the columns that only the ridge made are dropped.
    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ridge = jnp.where(_failed(state[1]), jnp.maximum(4 * state[0], 2 * epsilon()), state[0])
        ridge = jnp.where(state[0] < 0, 0.0, ridge)
        return ridge, linalg.cholesky(scaled + ridge * identity)

    most = 256 * assets * (epsilon() + 1e-12)
    ridge, factor = loops.while_loop(
        lambda state: (_failed(state[1]) & (state[0] < most)).any(),
        attempt,
        (jnp.full_like(scaled[:, :1, :1], -1), jnp.full_like(scaled, jnp.nan)),
    )
    real = (factor**2).max(axis=1, keepdims=True) > 4 * (ridge + epsilon())
    return factor * real * scale[:, :, None] / jnp.sqrt(1 + ridge)


@cholesky.defjvp
@standard_modes()
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    base = lax.stop_gradient(primals[0])
    blocks = cholesky(base)
    free = regular_columns(base, blocks)
    held = jnp.where(free[:, None, :], 0.0, blocks)

    def moving(increments: Array) -> Array:
        rows = jnp.where(free[:, :, None], increments - matmul(held, held.mT), 0.0)
        regular = jnp.where(free[:, :, None] & free[:, None, :], rows, np.eye(base.shape[-1]))
        return matmul(linalg.inverse_cholesky(regular), rows).mT

    value, tangent = jax.jvp(moving, primals, tangents)
    return blocks + (value - lax.stop_gradient(value)), tangent


def _precisions(increments: Array) -> Array:
    roots = linalg.inverse_cholesky(jnp.asarray(increments))
    return matmul(roots.mT, roots)


def regular_columns(increments: Array, blocks: Array) -> Array:
    """The columns of the factor whose pivots are large enough to differentiate."""
    return _diagonal(blocks) ** 2 > _SMALL_PIVOT * _diagonal(increments)


def _failed(factor: Array) -> Array:
    return jnp.isnan(factor[:, -1:, -1:])


def _diagonal(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), -1)[:, :: blocks.shape[-1] + 1]
