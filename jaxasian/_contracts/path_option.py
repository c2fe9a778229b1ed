"""Options on any function of the path."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.checks import Numbers, require_type
from jaxasian._base.pytree import record, static
from jaxasian._base.rows import Rows
from jaxasian._contracts.option import Option
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Custom


@record
class PathOption(Option):
    """An option on any differentiable function of the table of prices.

    A call pays `max(underlying(prices) - strike, 0)`, where `prices` has shape `(N, M)`, with a row
    for each time and a column for each asset in the market's order.

    Args:
        times: The fixing times in years from today, sorted, of shape `(N,)`. Past ones are
            negative.
        underlying: A function from the table to one number, written with `jax.numpy`. Define it
            once, because each new function object is compiled anew. It may have kinks, as `min`,
            `max`, `clip`, `abs` and `sort` do. If it jumps, its price is right but its Greeks are
            not, and asking for them gives a warning. Use a `Barrier` instead.
        strike: The strike, in the units of the function's value.
        kind: `"call"`, `"put"`, `"digital_call"`, `"digital_put"` or `"forward"`.
        payment_time: When the payoff is paid, in years from today. By default it is the last
            fixing.
        fixings: The observed prices on the first `P` dates, of shape `(P, M)`. They are the first
            rows of the table.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> harmonic = ja.PathOption([0.5, 1.0], lambda s: 1 / (1 / s).mean(), strike=100)
        >>> print(round(harmonic.underlying(np.array([[80.0], [120.0]])), 6))
        96.0
    """

    times: Numbers
    underlying: Callable[[Array], Array] = static()
    strike: Numbers
    _: dataclasses.KW_ONLY
    kind: str = static(default="call")
    payment_time: Numbers | None = None
    fixings: Numbers | None = None

    def level(self, prices: Array) -> Array:
        return Custom(self.underlying)(prices)

    def check_shapes(self, assets: int) -> None:
        self._check_fixings(assets)
        if shape := jax.eval_shape(self.level, self._table(assets)).shape:
            raise ValueError(f"underlying returns shape {shape}: return one number")

    def terms(self, assets: int) -> Terms:
        # What the function closes over becomes leaves, so that it can be differentiated too.
        opened, closure = jax.closure_convert(self.underlying, jnp.ones((len(self.times), assets)))
        underlying = Custom(opened, tuple(closure)) if closure else Custom(self.underlying)
        return self._struck_on(underlying, assets)

    def _read(self, rows: Rows) -> None:
        require_type("underlying", self.underlying, Callable, "a function of the table of prices")
        super()._read(rows)
