"""The map from independent normals to the underlying, for a block of paths at a time."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxasian import boomerang
from jaxasian._base import loops
from jaxasian._base.pytree import record
from jaxasian._contracts.underlyings import Contingent, Underlying
from jaxasian._problems.geometric_control import Control
from jaxasian._samplers.hashing import noise
from jaxasian._samplers.sampler import to_normal

PILOT_PATHS = 64
"""So many fixed paths judge a standard deviation within a tenth, which is enough to size errors."""
_DEVIATION_PER_DISTANCE = round(math.sqrt(math.pi / 2), 2)
"""A normal's standard deviation over its mean distance from its mean, which is more robust."""


class VarianceReduction(NamedTuple):
    """A control variate and a change of measure for a call or a put.

    Attributes:
        hedge: The multiple of the excess that is taken out of each path's payoff.
        mean: The exact mean of the excess, which is put back in its place.
        tilt: What is added to the normals to bring paths nearer to the strike, of shape `(S, D)`.
        control: A closer control variate that takes the place of the hedge where it can, or None.
    """

    hedge: Array
    mean: Array
    tilt: Array
    control: Control | None = None

    def put_back(self) -> tuple[Array, Array]:
        """The mean of what is taken out of the payoffs, and the error of that mean."""
        if self.control is None:
            return self.hedge * self.mean, jnp.zeros(())
        mean = jnp.where(self.control.usable, self.control.mean, self.hedge * self.mean)
        return mean, self.control.error

    def controlled(self) -> Array | bool:
        """Whether the control takes the place of the hedge."""
        return self.control is not None and self.control.usable

    def gap(self) -> Array | float:
        """The usual distance between the average and that of a control in use, or else 0."""
        return 0.0 if self.control is None else self.control.usable * self.control.gap


@record
class Paths(abc.ABC):
    """A differentiable map from independent normals to how far the option is in the money.

    Normals have shape `(S, D, P)`, for `S` steps, `D` components and `P` paths. The `blocks` of the
    Cholesky factor turn them into a Gaussian path of the same shape, called its `returns`, and a
    subclass turns that into prices. The other fields are those of the `Problem`.

    Examples:
        >>> import jaxasian as ja
        >>> market = ja.BlackScholes(spot=100, vol=0.2)
        >>> option = ja.AsianBasket(times=[0.5, 1.0], strike=100)
        >>> problem = market.problem(option.terms(assets=1), ja.extend.View())
        >>> paths = problem.paths(ja.boomerang.cholesky(problem.increments))
        >>> print(f"{paths.excess(0 * problem.increments)[0]:.2f}")  # On the median path.
        -1.49
    """

    blocks: Array
    underlying: Underlying
    strike: Array
    sign: Array

    compensated: ClassVar[bool] = False
    """Whether `prices` takes off each return half the variance that the `blocks` give it."""

    @classmethod
    def of(cls, problem: Any, blocks: Array, **fields: Any) -> Self:
        """Make the paths of a `problem`, with the subclass's own `fields`."""
        return cls(blocks, problem.underlying, problem.strike, problem.sign, **fields)

    @property
    @abc.abstractmethod
    def spots(self) -> int:
        """The number of spots that there are deltas in."""

    @abc.abstractmethod
    def prices(self, returns: Array, moves: Array | None = None) -> Array:
        """Compute the prices at the fixings, of shape `(N, M, P)`.

        Args:
            returns: The Gaussian path, of shape `(S, D, P)`.
            moves: Changes of the logarithms of the spots on each path, of shape `(spots, P)`, or
                None for no change.
        """

    @property
    def linear_in_spots(self) -> bool:
        """Whether the underlying is known to be linear in the spots, which saves work on gamma."""
        return False

    def variance_reduction(self) -> VarianceReduction | None:
        """What is known about the excess that makes a call or a put less noisy, if anything."""
        return None

    def blend(self, function: Callable[["Paths"], Any]) -> Any:
        """Compute `function(self)`, or its extrapolations if there are several grids of steps."""
        return function(self)

    def finest(self) -> Self:
        """The paths on the finest grid of steps alone."""
        return self

    def returns(self, normals: Array) -> Array:
        """Correlate the normals and add up their steps."""
        return boomerang.factor_multiply(self.blocks, normals)

    def excess_at(self, returns: Array, moves: Array | None = None) -> Array:
        """Compute `sign * (underlying - strike)` on each path."""
        values = jax.vmap(self.underlying, in_axes=-1)(self.prices(returns, moves))
        return self.sign * (values - self.strike)

    def excess(self, normals: Array) -> Array:
        """Compute `excess_at` from the normals."""
        return self.excess_at(self.returns(normals))

    def hedged(self, normals: Array, reduction: VarianceReduction) -> tuple[Array, Array]:
        """The `excess`, and the multiple of it that the `reduction` takes out on each path."""
        return self.excess(normals), reduction.hedge

    def values(self, normals: Array) -> Array:
        """The amount of a contingent payment on each path, and then its conditions."""
        return self.values_at(self.returns(normals))

    def values_at(self, returns: Array) -> Array:
        """Compute `values` from the Gaussian path."""
        assert isinstance(self.underlying, Contingent)
        return self.underlying.on_paths(self.prices(returns))

    def exposures(self, returns: Array) -> Array:
        """The gradient of each path's excess in its returns."""
        return jax.grad(lambda x: self.excess_at(x).sum())(returns)

    def spot_exposures(self, returns: Array, moves: Array | None = None) -> Array:
        """The gradient of each path's excess in the logarithms of the spots, `(spots, P)`."""
        start = jnp.zeros((self.spots, returns.shape[-1])) + (0.0 if moves is None else moves)
        start, returns = loops.vary_alike((start, returns))
        return jax.grad(lambda x: self.excess_at(returns, x).sum())(start)

    def spread(self) -> Array:
        """A rough standard deviation of the excess, from a few fixed paths."""
        excess = lax.stop_gradient(self).excess(
            fixed_normals((*self.blocks.shape[:2], PILOT_PATHS))
        )
        return _DEVIATION_PER_DISTANCE * abs(excess - excess.mean()).mean()


def fixed_normals(shape: tuple[int, ...]) -> Array:
    """Standard normals that are the same in every call."""
    return to_normal(noise(jnp.array([1, 2], jnp.uint32), 0, shape)).astype(jnp.result_type(float))
