"""Imai and Tan's linear transformation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.checks import require_count
from jaxasian._base.numerics import matmul, running_sum, safe_divide
from jaxasian._base.pytree import choice
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._problems.problem import Problem


@choice
class LT(Construction):
    """The first `columns` directions follow the gradient of the underlying.

    Column `p` is the gradient at the sum of the earlier columns, made orthogonal to them.
    """

    columns: int = 50

    def __post_init__(self) -> None:
        require_count("columns", self.columns, 1)

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        size = problem.forwards.size
        count = min(self.columns, size)
        medians = problem.forwards * jnp.exp(-running_sum((blocks**2).sum(axis=2)) / 2)
        index = jnp.arange(size)

        def underlying(normals: Array) -> Array:
            path = boomerang.factor_multiply(blocks, normals.reshape(medians.shape))
            return problem.underlying(medians * jnp.exp(path))

        # An incremental Householder QR, kept as I - left' right. Unlike Gram-Schmidt it stays
        # orthogonal when little or nothing is left of a gradient.
        def add_column(p: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            left, right, signs, point = state
            gradient = jnp.nan_to_num(jax.grad(underlying)(point), posinf=0.0, neginf=0.0)
            gradient = safe_divide(gradient, abs(gradient).max())
            rest = jnp.where(index >= p, gradient - matmul(matmul(left, gradient), right), 0.0)
            rest = safe_divide(rest, abs(rest).max())
            side = jnp.where(rest[p] < 0, -1.0, 1.0)
            mirror = rest + side * jnp.maximum(jnp.linalg.norm(rest), 1.0) * (index == p)
            mirror /= jnp.linalg.norm(mirror)
            left = left.at[p].set(2 * (mirror - matmul(matmul(right, mirror), left)))
            right = right.at[p].set(mirror)
            column = -side * ((index == p) - matmul(right[:, p], left))
            return left, right, signs.at[p].set(-side), point + column

        empty = jnp.zeros((count, size))
        start: tuple[Array, ...] = empty, empty, jnp.ones(size), jnp.zeros(size)
        left, right, signs, _ = loops.fori_loop(0, count, add_column, start)
        return Rotation(_rotate, left.T, right, signs[:, None])


def _rotate(left: Array, right: Array, signs: Array, normals: Array) -> Array:
    left, right, signs = (x.astype(normals.dtype) for x in (left, right, signs))
    return signs * normals - matmul(left, matmul(right, signs * normals))
