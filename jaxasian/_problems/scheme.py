"""Rules that move a state through time steps."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.numerics import sum_by_owner
from jaxasian._base.pytree import record, static

RICHARDSON = {
    1: ((8 / 3, -2.0, 1 / 3), (2.0, -1.0, 0.0)),
    1.5: ((1 + 1 / (8**0.5 - 1), -1 / (8**0.5 - 1)), (1.0, 0.0)),
    2: ((4 / 3, -1 / 3), (1.0, 0.0)),
}
"""For a scheme of each weak order, two weighted sums of its results on nested grids, finest first.
The first is Richardson's extrapolation. The second is one order lower, and the difference between
the two is reported as the bias of the steps. Order 1.5 is for a scheme that is of second order only
at best. Its reported bias covers what is left at any order from 1 up."""
STRIKES = 0.0, -0.6, 0.6
"""The bias of time steps can vanish by chance at one strike. So it is also sampled so many standard
deviations either side, which is about half way to where it next changes sign."""


class Scheme(abc.ABC):
    """A rule that moves the state of `M` assets on `P` paths, and reads martingales off it."""

    order: float
    """Its weak order."""
    absolute: Array | None = None
    """For each asset, 1 if its volatility depends on the price itself, so that a move of the spot
    is a move of the state. It is None if all spots only scale their prices."""

    @abc.abstractmethod
    def start(self, moves: Array) -> Any:
        """The state today, once the log spots of `absolute` assets have moved, `(M, P)`."""

    @abc.abstractmethod
    def step(self, state: Any, row: Any, noise: Array) -> Any:
        """Move the state by a Gaussian step, `(D, P)`. The `row` is what was prepared for it."""

    @abc.abstractmethod
    def read(self, state: Any) -> Array:
        """The martingales, of shape `(M, P)`."""

    def for_first_derivatives(self, rows: Any) -> Any:
        """Any quicker form of some rows, for paths that are not differentiated twice."""
        return rows

    def with_drift(self, rows: Any, drift: Array) -> Any:
        """Tell some rows what a quanto's drift adds to each Gaussian step, if they need to know."""
        return rows


@record
class LogScheme(Scheme):
    """Logarithms `x` that each row advances by itself, read as `shift + (1 - shift) exp(x)`."""

    shifts: Array
    order: int = static()
    absolute: Array | None = None

    def start(self, moves: Array) -> Array:
        return moves

    def step(self, state: Array, row: Any, noise: Array) -> Array:
        return row.advance(state, noise)

    def read(self, state: Array) -> Array:
        return self.shifts[:, None] + (1 - self.shifts[:, None]) * jnp.exp(state)

    def for_first_derivatives(self, rows: Any) -> Any:
        return rows.for_first_derivatives()


def strides(order: float) -> Any:
    """How many steps of the finest grid make one step of each grid of a scheme of this order."""
    return 2 ** np.arange(len(RICHARDSON[order][0]))


def merge_steps(increments: Array, stride: Array) -> Array:
    """Add up each `stride` rows, and fill the rest with zeros, to match `TimeGrid.kept`."""
    return sum_by_owner(increments, jnp.arange(len(increments)) // stride, len(increments))
