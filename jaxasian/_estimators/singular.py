"""The part of a derivative that a singular factor cannot carry.

At correlation 1, or between repeated dates, some changes of the covariance move its factor by
their square root. The price is still smooth in them: its derivative in a covariance is half its
second derivative in the two prices, which each method can estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.autodiff import linear_term
from jaxasian._base.numerics import matmul, running_sum
from jaxasian._contracts.underlyings import Custom
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.problem import Problem


class Singular(NamedTuple):
    """What the factor leaves out of the increments, and whether that can matter."""

    left_out: Array
    matters: Array

    @classmethod
    def of(cls, problem: Problem, blocks: Array) -> "Singular":
        """Find what is left out of a problem whose Cholesky factor has these `blocks`."""
        if problem.takes_steps and blocks.shape[1] == 1:  # There is no correlation to lose.
            return cls(jnp.zeros((1, 1, 1)), jnp.asarray(False))
        singular = ~boomerang.regular_columns(problem.increments, blocks)
        if isinstance(problem, Lognormal) and not isinstance(problem.underlying, Custom):
            used = abs(problem.readout.pull(abs(problem.underlying.weights)))
            singular &= running_sum(used, reverse=True) > 0
        return cls(problem.increments - matmul(blocks, blocks.mT), singular.any())

    def term(self, gradient: Callable[..., Array], *operands: Any) -> Array:
        """Make a term that is zero, but whose derivative is the one that the factor leaves out.

        `gradient(*operands)` estimates the expected payoff's derivative in the increments. It runs
        only under differentiation, and only if some period is singular.
        """
        shape = self.left_out.shape
        if self.left_out.size == 1:
            return jnp.zeros(())
        return linear_term(
            self.left_out,
            lambda x: loops.switch(x[0], [lambda *_: jnp.zeros(shape), gradient], *x[1:]),
            (self.matters, *operands),
        )
