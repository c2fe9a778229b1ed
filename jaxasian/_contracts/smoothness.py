"""Reading from the operations of a user's function whether it can have a kink or a jump."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.traces import dependent_operations
from jaxasian._contracts.underlyings import is_averages

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
"""The operations that can turn a small move of a price into a large change."""
_KINKS = {"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin"}
_KINKS |= {"reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "sort", "top_k"}
"""The operations that are continuous, but whose derivatives jump."""


def may_jump(underlying: Any, dates: int, assets: int) -> bool:
    """Whether it compares or rounds prices, outside functions that have their own derivatives."""
    return any(map(_is_step, _operations(underlying, dates, assets, closed="custom_jvp_call")))


def compares(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether a function compares or rounds anything that depends on its argument."""
    return any(map(_is_step, dependent_operations(jax.make_jaxpr(function)(argument).jaxpr)))


def may_kink(underlying: Any, dates: int, assets: int) -> bool:
    """Whether its gradient can jump, which Malliavin weights and second derivatives would miss."""
    operations = _operations(underlying, dates, assets)
    return any(x.primitive.name in _KINKS or _is_step(x) for x in operations)


def _operations(underlying: Any, dates: int, assets: int, closed: str = "") -> Iterator[Any]:
    if not is_averages(underlying):
        table = jax.ShapeDtypeStruct((dates, assets), jnp.result_type(float))
        jaxpr = _values.trace(underlying, table).jaxpr.jaxpr
        yield from dependent_operations(jaxpr, jaxpr.invars[-1:], closed=closed)


@jax.jit  # Its cache spares a book one trace for each trade.
def _values(underlying: Any, prices: Array) -> Array:
    return underlying.values(prices)


def _is_step(operation: Any) -> bool:
    def real(variable: Any) -> bool:
        return jnp.issubdtype(variable.aval.dtype, jnp.floating)

    name = operation.primitive.name
    if name in ("sort", "top_k"):  # Sorted values are continuous, but their places are not.
        return len(operation.outvars) > 1
    if name == "convert_element_type":
        return real(operation.invars[0]) and not real(operation.outvars[0])
    return name in _STEPS and real(operation.invars[0])
