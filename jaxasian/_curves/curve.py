"""Functions of time for volatilities, rates, dividends and correlations."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import ALL, Named
from jaxasian._base.checks import Check, Numbers
from jaxasian._base.pytree import record

Term = tuple[Array, Array | None]
"""`amplitude * exp(-decay * t)`; both have cells on the first axis, and None is no decay."""


class Curve(abc.ABC):
    """A function of time, in years from today, whose values are arrays of one shape.

    A subclass is decorated with `record` and defines `__call__`, and is then integrated by
    quadrature. If it also defines `terms`, it is integrated exactly. `extremes` and `checks` let a
    market validate it.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Ramp(ja.extend.Curve):
        ...     slope: float
        ...
        ...     def __call__(self, t):
        ...         return self.slope * jax.numpy.asarray(t)
        >>> print(Ramp(0.5)([1.0, 3.0]))
        [0.5 1.5]
    """

    @abc.abstractmethod
    def __call__(self, t: Numbers) -> Array:
        """The values at times `t`, of shape `t.shape + self.shape`."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return tuple(jax.eval_shape(lambda: self(0.5)).shape)

    def knots(self) -> Array:
        """The times at which the curve may jump."""
        return jnp.zeros(0)

    def terms(self, pieces: Array) -> list[Term] | None:
        """Write the curve as a sum of exponentials, or return None to be integrated by quadrature.

        Time is cut into cells that hold no knot, and `pieces` counts the knots before each cell.
        Each term is a pair `(amplitude, decay)` that stands for `amplitude * exp(-decay * t)`.
        """
        return None

    def extremes(self) -> dict[str, Array] | None:
        """Name the values that all others lie between, or return None if the curve must be sampled.

        A market checks these values, and an error message appends their name to the curve's.
        """
        return None

    def checks(self) -> Iterator[Check]:
        """Conditions on the curve's own parameters."""
        yield from ()


@record
class Constant(Curve, Named):
    """A plain array, seen as a curve that has this value at all times."""

    value: Array

    asset_axes: ClassVar = {"value": ALL}

    def __call__(self, t: Numbers) -> Array:
        return jnp.broadcast_to(self.value, jnp.shape(t) + self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)

    def terms(self, pieces: Array) -> list[Term]:
        return [(jnp.asarray(self.value)[None], None)]

    def extremes(self) -> dict[str, Array]:
        return {"": self.value}


def as_curve(value: Any) -> Curve:
    """A curve, or an array as a constant one."""
    return value if isinstance(value, Curve) else Constant(value)


def along_first_axis(t: Numbers, shape: tuple[int, ...]) -> Array:
    """Add axes to the times `t`, so that they broadcast against values of this shape."""
    t = jnp.asarray(t)
    return t.reshape(t.shape + (1,) * len(shape))
