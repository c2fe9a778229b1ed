"""The lognormal problem, whose structure the conditional method and the formulas exploit."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian._base.numerics import einsum, running_sum, safe_sqrt
from jaxasian._base.pytree import record
from jaxasian._contracts.underlyings import Arithmetic
from jaxasian._problems.paths import Paths
from jaxasian._problems.problem import Problem


@record
class Lognormal(Problem):
    """A problem in which the Gaussian path is the log prices themselves, less their means.

    It takes one step for each of the `N` fixing dates and has one component for each of the `M`
    assets. This is the problem that `Conditional` prices.

    Attributes:
        base_forwards: The mean of each price before any shift of the spots, of shape `(N, M)`.
        levels: The factor by which a shift moves each spot, or a single 1. It is kept apart because
            deltas and gammas are far cheaper for an estimator that applies it last.

    Example:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> print(market.problem(option.terms(assets=1), ja.extend.View()).forwards.ravel())
        [100. 100.]
    """

    base_forwards: Array
    levels: Array = dataclasses.field(default_factory=lambda: jnp.ones(1))

    @property
    def forwards(self) -> Array:
        """The mean of each price, of shape `(N, M)`."""
        return self.base_forwards * self.levels

    def stays_positive(self) -> bool:
        return True

    def paths(self, blocks: Array) -> "LognormalPaths":
        medians = self.forwards * jnp.exp(-running_sum((blocks**2).sum(axis=2)) / 2)
        return LognormalPaths.of(self, blocks, medians=medians)

    def approximation(self) -> "Lognormal":
        return self

    def exposures(self) -> tuple[Array, Array]:
        """The underlying at the forwards, and its gradient there in the log prices."""
        level, gradient = jax.value_and_grad(self.underlying)(self.forwards)
        return level, gradient * self.forwards

    def scales(self) -> tuple[Array, Array]:
        """The total size of the underlying's parts, and its standard deviation to first order."""
        frozen = lax.stop_gradient(self)
        level, exposures = frozen.exposures()
        variance = covariance_of(exposures, frozen.increments, exposures).sum()
        return jnp.maximum(abs(level), abs(exposures).sum()), safe_sqrt(variance)


@record
class LognormalPaths(Paths):
    """Prices that are their `medians`, of shape `(N, M)`, times the exponential of the path."""

    medians: Array

    compensated = True

    @property
    def spots(self) -> int:
        return self.medians.shape[1]

    @property
    def linear_in_spots(self) -> bool:
        return isinstance(self.underlying, Arithmetic)

    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        return self.medians[..., None] * jnp.exp(returns if moves is None else returns + moves)


def covariance_of(left: Array, increments: Array, right: Array) -> Array:
    """The covariances of two weighted sums of log prices, split by asset into an `(M, M)` table."""
    left, right = running_sum(left, reverse=True), running_sum(right, reverse=True)
    return einsum("ja,jab,jb->ab", left, increments, right)


def lognormal_like(problem: Problem) -> Lognormal:
    """The problem itself if it is lognormal, and otherwise its approximation."""
    approximation = problem.approximation()
    assert isinstance(approximation, Lognormal)
    return approximation
