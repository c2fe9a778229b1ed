"""What forwards are, and the discounting that all of them share."""

import abc
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Check
from jaxasian._contracts.terms import Terms
from jaxasian._curves.curve import Curve, as_curve
from jaxasian._curves.integrals import Factor, integrate
from jaxasian._problems.lognormal import Lognormal
from jaxasian._problems.view import View


class Forwards(abc.ABC):
    """The part of each of `M` prices that is known today.

        price(t) = offset(t) + coefficient(t) * martingale(t)

    Every martingale starts at 1, and comes from the market's dynamics.
    """

    rate: Any
    """The short rate that discounts, as a constant or a curve."""

    @property
    @abc.abstractmethod
    def assets(self) -> int:
        """The number of assets, `M`."""

    @property
    @abc.abstractmethod
    def spots(self) -> Array:
        """The prices today that deltas are taken in, as a vector."""

    @abc.abstractmethod
    def risky_spots(self, view: View) -> Array:
        """The part of each spot that a martingale multiplies."""

    @abc.abstractmethod
    def coefficients(self, times: Array, view: View) -> dict[str, Array]:
        """The coefficients at sorted times, as the fields of a `Lognormal` problem."""

    @abc.abstractmethod
    def has_offsets(self) -> bool:
        """Whether there are any offsets."""

    @abc.abstractmethod
    def offsets(self, times: Array, view: View) -> Array:
        """The offsets at sorted times, of shape `(N, M)`. This is called only if there are any."""

    @abc.abstractmethod
    def curves(self) -> dict[str, Curve]:
        """The inputs that may vary with time, by name. It raises for a wrong shape."""

    def checks(self) -> Iterator[Check]:
        """Yield the conditions on the values that are not among the `curves`."""
        yield from ()

    def lognormal(self, terms: Terms, view: View, increments: Array, **fields: Any) -> Lognormal:
        """Make the problem in which the martingales are lognormal, with these `increments`."""
        rate = Factor(as_curve(self.rate), jnp.asarray, view.shift.rate)
        accrual = integrate([rate], *view.span(terms.payment_time[None]), rough=view.rough)[0]
        fields |= self.coefficients(terms.times, view)
        return Lognormal.of(terms, increments=increments, discount=jnp.exp(-accrual), **fields)
