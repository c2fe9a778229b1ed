"""Options on any function of the path."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, Named
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_labelled,
    require_type,
)
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import evolve, record, static
from jaxasian._base.rows import Rows
from jaxasian._contracts.contract import Contract, Terms
from jaxasian._contracts.underlyings import Custom


@record
class PathOption(Contract, Named):
    """An option on any differentiable function of the table of prices.

    A call pays `max(underlying(prices) - strike, 0)`, where `prices` has shape `(N, M)`, with a row
    for each time and a column for each asset in the market's order.

    Args:
        times: The fixing times in years from today, sorted, of shape `(N,)`. Past ones are
            negative.
        underlying: A function from the table to one number, written with `jax.numpy`. Define it
            once, because each new function object is compiled anew. If it jumps, as a barrier does,
            its price is right but its Greeks are not, and asking for them gives a warning.
        strike: The strike, in the units of the function's value.
        kind: `"call"`, `"put"`, `"digital_call"` or `"digital_put"`.
        payment_time: When the payoff is paid, in years from today. By default it is the last
            fixing.
        fixings: The observed prices on the first `P` dates, of shape `(P, M)`. They are the first
            rows of the table.

    Example:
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

    weighted = False
    asset_axes: ClassVar = {"fixings": AFTER_FIRST}

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("underlying", self.underlying, Callable, "a function of the table of prices")
        rows = Rows("times", self._convert())
        if self.fixings is not None:
            given = as_labelled("fixings", self.fixings, 1, 2, allow_empty=True)
            vars(self).update(fixings=rows.arrange("fixings", given))
        self.settle_names()
        self.run_checks()

    def checks(self) -> Iterator[Check]:
        """Yield conditions on values."""
        self._check_fixings(None)
        yield from self._schedule_checks()

    def check_shapes(self, assets: int) -> None:
        self._check_fixings(assets)
        table = jax.ShapeDtypeStruct((len(self.times), assets), jnp.result_type(float))
        if shape := jax.eval_shape(Custom(self.underlying).__call__, table).shape:
            raise ValueError(f"underlying returns shape {shape}: return one number")

    def terms(self, assets: int) -> Terms:
        # What the function closes over becomes leaves, so that it can be differentiated too.
        opened, closure = jax.closure_convert(self.underlying, jnp.ones((len(self.times), assets)))
        underlying = Custom(opened, tuple(closure)) if closure else Custom(self.underlying)
        xp, past = self._namespace(), self._observed
        if past:
            underlying = Custom(
                _after_fixings, (underlying, xp.asarray(self.fixings).reshape(past, assets))
            )
        if past == len(self.times):  # One unused date today spares estimators an empty path.
            return self._terms_on(xp.zeros(1), evolve(underlying, function=_on_fixings))
        return self._terms_on(xp.asarray(self.times)[past:], underlying)


def _after_fixings(prices: Array, underlying: Custom, fixings: Array) -> Array:
    return underlying(jnp.concatenate([fixings, prices]))


def _on_fixings(prices: Array, underlying: Custom, fixings: Array) -> Array:
    return underlying(fixings)
