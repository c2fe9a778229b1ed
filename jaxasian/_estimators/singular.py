"""The part of a derivative that a singular factor cannot carry.

At correlation 1, or between repeated dates, some changes of the covariance move its factor by
their square root. The price is still smooth in them: its derivative in a covariance is half its
second derivative in the two prices, which each method can estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.autodiff import with_linear_term
from jaxasian._base.numerics import matmul, running_sum, safe_divide, safe_sqrt
from jaxasian._contracts.underlyings import Custom
from jaxasian._estimators.method import Draw, Sample
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.problem import Problem

_PROBE = 0.02
"""The noise that probes a singular correlation, as a share of each step's. It biases a derivative
by about its square, and leaves a far larger sampling error."""


class Singular(NamedTuple):
    """What the factor leaves out of the increments, and whether that can matter.

    It cannot matter `to_greeks` in a period of no length, which no shift of the market changes.
    """

    left_out: Array
    matters: Array
    to_greeks: Array

    @classmethod
    def of(cls, problem: Problem, blocks: Array) -> "Singular | None":
        """Find what a Cholesky factor with these `blocks` leaves out, if it can be anything."""
        if blocks.size == 1 or (problem.takes_steps and blocks.shape[1] == 1):
            return None  # There is no correlation to lose.
        singular = ~boomerang.regular_columns(problem.increments, blocks)
        if isinstance(problem, Lognormal) and not isinstance(problem.underlying, Custom):
            used = abs(problem.readout.pull(abs(problem.underlying.weights)))
            singular &= running_sum(used, reverse=True) > 0
        lasting = jnp.diff(problem.times, prepend=0.0)[:, None] > 0
        left_out = problem.increments - matmul(blocks, blocks.mT)
        return cls(left_out, singular.any(), (singular & lasting).any())

    def completed(self, value: Array, gradient: Callable[..., Array], operands: Any) -> Array:
        """Give a value the derivative that is left out, which `gradient(*operands)` estimates.

        If the value has axes, the gradient has one for the first of them.
        """
        whole = value.shape[:1] + self.left_out.shape
        # The rule of a derivative must close over no array.
        branches = [lambda *_: jnp.zeros(whole), gradient]
        return with_linear_term(
            value,
            self.left_out,
            lambda x: loops.switch(x[0], branches, *x[1:]),
            (self.matters, *operands),
        )


def completed(sample: Sample, gradient: Callable[..., Array], plan: Any, draw: Draw) -> Sample:
    """Add a term that is zero, but whose derivative is the one that `plan.singular` leaves out.

    `gradient(plan, seed)` estimates the expected payoff's derivative in the increments. It runs
    only under differentiation, and only if some period is singular.
    """
    if (singular := plan.singular) is None:
        return sample
    if draw.regular:
        return sample._replace(floor=jnp.where(singular.to_greeks, jnp.inf, sample.floor))
    return sample._replace(value=singular.completed(sample.value, gradient, (plan, draw.seed)))


def probe(blocks: Array) -> tuple[Array, Array]:
    """A little noise for the idle normals to carry, as a change of the blocks, and a scale.

    The payoff's derivative in the increments is the scale times the difference between its
    derivatives in the blocks with that noise added and with it taken away.
    """
    increments = matmul(blocks, blocks.mT)
    idle = ~boomerang.regular_columns(increments, blocks)
    sizes = _PROBE * idle * safe_sqrt(jnp.diagonal(increments, axis1=1, axis2=2))
    return sizes[:, None] * jnp.eye(blocks.shape[1]), safe_divide(0.25, sizes[:, None])


def probed_gradient(payoffs: Callable[[Array], Array], blocks: Array) -> Array:
    """Estimate the derivative in singular increments of expected `payoffs`, given their blocks."""
    noise, scale = probe(blocks)
    # Out of a loop over the two signs, JAX would hoist the normals of all blocks at once.
    up, down = jax.vmap(jax.jacrev(payoffs))(jnp.stack([blocks + noise, blocks - noise]))
    return scale * (up - down)
