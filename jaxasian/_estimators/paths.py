"""Whole paths, a block at a time. Paths run along the last axis."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base.numerics import running_sum
from jaxasian._base.pytree import record
from jaxasian._contracts.underlyings import Underlying
from jaxasian._problems.problem import Problem
from jaxasian._samplers.hashing import derive, random_bits
from jaxasian._samplers.sampler import to_normal


@record
class Paths:
    """The map from independent normals, `(N, M, paths)`, to how far the option is in the money."""

    medians: Array
    blocks: Array
    underlying: Underlying
    strike: Array
    sign: Array

    @classmethod
    def of(cls, problem: Problem, blocks: Array) -> "Paths":
        """The paths of a problem whose Cholesky factor has these `blocks`."""
        medians = problem.forwards * jnp.exp(-running_sum((blocks**2).sum(axis=2)) / 2)
        return cls(medians, blocks, problem.underlying, problem.strike, problem.sign)

    def returns(self, normals: Array) -> Array:
        """The log prices less their means."""
        return boomerang.factor_multiply(self.blocks, normals)

    def excess_at(self, returns: Array) -> Array:
        """`sign * (underlying - strike)` on each path."""
        prices = self.medians[..., None] * jnp.exp(returns)
        return self.sign * (jax.vmap(self.underlying, in_axes=-1)(prices) - self.strike)

    def excess(self, normals: Array) -> Array:
        """`excess_at` as a function of the normals."""
        return self.excess_at(self.returns(normals))

    def exposures(self, returns: Array) -> Array:
        """The gradient of the excess in the log prices."""
        return jax.grad(lambda x: self.excess_at(x).sum())(returns)

    def spread(self) -> Array:
        """A rough standard deviation of the excess, from a few fixed paths."""
        bits = noise(jnp.array([1, 2], jnp.uint32), 0, (*self.medians.shape, 64))
        excess = lax.stop_gradient(self).excess(to_normal(bits).astype(self.medians.dtype))
        return 1.25 * abs(excess - excess.mean()).mean()


def noise(seed: Array, block: Array | int, shape: tuple[int, ...]) -> Array:
    """Independent random bits for a block of paths."""
    return random_bits(derive(seed, block), jnp.arange(math.prod(shape))).reshape(shape)
