"""What a smile is, and the time steps that it is asked about."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check
from jaxasian._base.numerics import at_least, constant, running_sum
from jaxasian._curves.curve import Curve
from jaxasian._curves.integrals import GAUSS, LOBATTO, TWO_POINTS, Factor, integrate


class Steps(NamedTuple):
    """`S` consecutive periods of time, the first of which starts today.

    Attributes:
        edges: The times that bound the steps, in years, of shape `(S + 1,)`.
        forwards: The asset's forward at each edge.
        precise: Whether `integral` takes eight points in each step rather than two.
        rough: Whether integrals take the second rule, whose difference estimates their error.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> steps = ja.extend.Steps(edges=np.array([0.0, 1.0, 3.0]), forwards=np.full(3, 100.0))
        >>> print(np.round(steps.integral(lambda t, forward: 2 * t), 3).ravel())
        [1. 8.]
    """

    edges: Array
    forwards: Array
    precise: bool = False
    rough: bool = False

    def integral(self, function: Callable[[Array, Array], Array]) -> Array:
        """Integrate `function(t, forward)` over each step. Its arguments have shape `(S, 1)`."""
        rule = (LOBATTO if self.rough else GAUSS) if self.precise else TWO_POINTS
        left, width = self.edges[:-1, None], jnp.diff(self.edges)[:, None]
        growth = (self.forwards[1:] / self.forwards[:-1])[:, None]

        def at_node(node: Any, weight: Any) -> Array:
            share = (1 + node) / 2
            # The floor spares functions such as sqrt(t) an evaluation at 0, on an empty step.
            t = at_least(left + share * width, 1e-12)
            return weight / 2 * width * function(t, self.forwards[:-1, None] * growth**share)

        return jax.vmap(at_node)(*map(constant, rule)).sum(axis=0)

    def variances(self, vol: Curve) -> tuple[Array, Array]:
        """Integrate `vol^2` over each step, and from today to halfway through that variance.

        The second result is 1 where there has been no variance, so that one can divide by it.
        """
        factor = Factor(vol, jnp.asarray)
        within = integrate([factor, factor], self.edges[0], self.edges[1:], rough=self.rough)
        midway = running_sum(within) - within / 2
        return within, jnp.where(midway > 0, midway, 1.0)


class Smile(abc.ABC):
    """The local volatility of one asset, for use in `LocalVolatility`.

    A subclass is decorated with `record` and defines `variance`. The other members have defaults.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Parabola(ja.extend.Smile):
        ...     curvature: float
        ...
        ...     def variance(self, steps, k):
        ...         return steps.integral(lambda t, forward: 0.04 + self.curvature * k**2)
        >>> ja.LocalVolatility(100, Parabola(0.1)).assets
        1
    """

    @abc.abstractmethod
    def variance(self, steps: Steps, k: Array) -> Array:
        """Integrate the squared local volatility over each step, at fixed `log(price / forward)`.

        `k` and the result have shape `(S, K)`, with a row for each step.
        """

    def displacement(self) -> Array | float:
        """The share of the forward that is a floor under the price.

        The smile then describes the rest of the price, and `k` is relative to the rest's forward.
        """
        return 0.0

    def follows_forward(self) -> bool:
        """Whether the smile moves with the forward, as it does unless it reads `steps.forwards`."""
        return True

    def knots(self) -> Array:
        """The times at which the local volatility may jump."""
        return jnp.zeros(0)

    def needs_quadrature(self) -> bool:
        """Whether `variance` integrates numerically, so that the error of that must be reported."""
        return True

    def surely_valid(self) -> bool:
        """Whether the local variance is known never to be negative, so that no search is needed."""
        return False

    def checks(self, horizon: Array | None = None) -> Iterator[Check]:
        """Yield conditions on the parameters, with curves checked up to any `horizon`."""
        yield from ()
