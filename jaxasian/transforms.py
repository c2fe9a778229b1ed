"""Smooth maps from free numbers to valid parameters, and their inverses, for calibration."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.array_labels import attach
from jaxasian._base.assets import square
from jaxasian._base.checks import Check, Numbers, as_array, as_labelled, enforce, inspectable
from jaxasian._base.modes import standard_modes
from jaxasian._base.numerics import matmul
from jaxasian._curves.correlation import correlation_checks

__all__ = ["correlation", "correlation_inverse", "positive", "positive_inverse"]


@standard_modes()
def positive(free: Numbers) -> Array:
    """Map any real numbers to positive ones, by the softplus `log(1 + exp(free))`.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.transforms.positive(0.0):.4f}")
        0.6931
    """
    free, axes = as_labelled("free", free)
    return attach(jax.nn.softplus(free), axes)


@standard_modes()
def positive_inverse(value: Numbers) -> Array:
    """Find the free numbers that `positive` maps to `value`, for the start of a calibration.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.transforms.positive(ja.transforms.positive_inverse(0.2)):.4f}")
        0.2000
    """
    value, axes = as_labelled("value", value)
    _, numbers = inspectable(value)
    enforce([Check(numbers > 0, "value", numbers, "give a positive number")])
    return attach(value + jnp.log(-jnp.expm1(-value)), axes)


@standard_modes()
def correlation(free: Numbers) -> Array:
    """Map any `M (M - 1) / 2` real numbers to a positive definite `(M, M)` correlation matrix.

    The numbers fill a triangle below a unit diagonal, whose rows are then scaled to length 1 to
    make the Cholesky factor. Zeros give the identity, and every such matrix is reached exactly
    once.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.transforms.correlation([0.75])[0, 1]:.2f}")
        0.60
    """
    free = jnp.atleast_1d(as_array("free", free, 0, 1))
    assets = (1 + math.isqrt(1 + 8 * len(free))) // 2
    if assets * (assets - 1) != 2 * len(free):
        raise ValueError(f"free has {len(free)} numbers: give M (M - 1) / 2, one for each pair")
    rows = jnp.eye(assets).at[np.tril_indices(assets, -1)].set(free)
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.where(np.eye(assets), 1.0, matmul(rows, rows.T))


@standard_modes()
def correlation_inverse(matrix: Numbers) -> Array:
    """Find the free numbers that `correlation` maps to a positive definite `(M, M)` matrix.

    Examples:
        >>> import jaxasian as ja
        >>> print(f"{ja.transforms.correlation_inverse([[1, 0.6], [0.6, 1]])[0]:.2f}")
        0.75
    """
    matrix = as_array("matrix", square("matrix", as_labelled("matrix", matrix, 2)).values)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix has shape {matrix.shape}: give a square matrix")
    enforce(correlation_checks("matrix", matrix, len(matrix), matrix=True))
    rows = jnp.linalg.cholesky(matrix)
    singular = "the matrix is singular; blend it with a little of the identity"
    enforce([Check(rows[-1, -1] > 0, "the last pivot of matrix", rows[-1, -1], singular)])
    return (rows / jnp.diag(rows)[:, None])[np.tril_indices(len(matrix), -1)]
