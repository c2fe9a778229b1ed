"""Imai and Tan's linear transformation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base import loops
from jaxasian._base.checks import require_count
from jaxasian._base.numerics import matmul, safe_divide
from jaxasian._base.pytree import choice
from jaxasian._constructions.construction import Construction, Rotation
from jaxasian._problems.problem import Problem


@choice
class LT(Construction):
    """Build a path so that the first normals move the underlying most, after Imai and Tan.

    Column `p` of the rotation is the gradient of the underlying in the normals, taken at the sum of
    the earlier columns and made orthogonal to them. The gradient comes from `jax.grad`, so this
    works for any contract and market.

    Args:
        columns: The number of columns that are chosen in this way.

    Examples:
        >>> import jaxasian as ja
        >>> option, market = ja.AsianBasket([0.5, 1.0], 100), ja.BlackScholes(100, 0.2)
        >>> ja.effective_dimension(option, market, ja.LT())
        1
    """

    columns: int = 50

    def __post_init__(self) -> None:
        require_count("columns", self.columns, 1)

    def rotation(self, problem: Problem, blocks: Array) -> Rotation:
        size = blocks[..., 0].size
        count = min(self.columns, size)
        paths = problem.paths(blocks)
        index = jnp.arange(size)

        def underlying(normals: Array) -> Array:
            returns = paths.returns(normals.reshape(*blocks.shape[:2], 1))
            return paths.underlying(paths.prices(returns)[..., 0])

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
        origin = loops.vary_like(jnp.zeros(size), underlying)
        start: tuple[Array, ...] = empty, empty, jnp.ones(size), origin
        left, right, signs, _ = loops.fori_loop(0, count, add_column, start)
        return Rotation(_rotate, left.T, right, signs[:, None])


def _rotate(left: Array, right: Array, signs: Array, normals: Array) -> Array:
    left, right, signs = (x.astype(normals.dtype) for x in (left, right, signs))
    return signs * normals - matmul(left, matmul(right, signs * normals))
