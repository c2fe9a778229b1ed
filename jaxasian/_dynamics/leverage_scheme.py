"""A scheme for stochastic local volatility.

Each step is one of Heston's scheme under a constant leverage. Its square is extrapolated from the
price before and after the last step, as Adams and Bashforth do. That makes up for holding it still
within a step, which would cost an order of accuracy.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasian._base.autodiff import junction, only_once
from jaxasian._base.numerics import at_most
from jaxasian._base.pytree import record
from jaxasian._dynamics import heston_scheme
from jaxasian._dynamics.heston_scheme import HestonScheme
from jaxasian._problems.scheme import LogScheme, Scheme
from jaxasian._smiles.spline_table import Splines

_LARGEST_FALL = 10.0
"""The log variance counts as having fallen by at most this in one step, which float32 can hold."""


class Row(NamedTuple):
    """What one step needs.

    Attributes:
        heston: Heston's step, whose `per_root` turns each Gaussian step into a standard normal.
        local: The logarithm of the local variance over Heston's mean variance.
        table: The logarithm of Heston's variance given the price, over its mean.
    """

    heston: heston_scheme.Row
    local: Splines
    table: Splines


class State(NamedTuple):
    """The log martingales, now and before the last step, and where any moved spots started."""

    logs: Array
    variances: Array
    before: Array
    starts: Array | None


@record
class LeverageScheme(Scheme):
    """The steps of `heston`, whose logarithms are read as those of the `smiles` are."""

    heston: HestonScheme
    smiles: LogScheme

    order: ClassVar[float] = HestonScheme.order  # type: ignore[misc]
    absolute = property(lambda self: self.smiles.absolute)

    def start(self, moves: Array) -> State:
        variances = self.heston.start(moves)[1]
        return State(moves, variances, moves, None if self.absolute is None else moves)

    def step(self, state: State, row: Row, noise: Array) -> State:
        logs = jnp.hstack([state.logs, state.before])
        # The variance's table moves with the spot, even where a smile stays in its place.
        moved = logs if state.starts is None else logs - jnp.tile(state.starts, 2)
        now, before = jnp.split(only_once(row.local(logs) - row.table(moved)), 2, axis=1)
        # To second order this adds `rise` times the square, but it always stays positive.
        rise = (1 - jnp.exp(at_most(before - now, _LARGEST_FALL))) / 2
        (leverage,) = junction(only_once(jnp.sqrt(jnp.exp(now) / (1 - rise + rise**2))))
        later = self.heston.step((state.logs, state.variances), row.heston, noise, leverage)
        return State(*later, state.logs, state.starts)

    def read(self, state: State) -> Array:
        return self.smiles.read(state.logs)
