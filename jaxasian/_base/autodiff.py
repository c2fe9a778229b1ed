"""Ways to keep a derivative from being silently wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def forbid_derivative(tree: Any, message: str) -> Any:
    """The identity, which raises `ValueError(message)` when differentiated."""
    return tree


@forbid_derivative.defjvp
def _raise(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)


@jax.custom_jvp
def _scale_tangent(x: Array, factor: Array) -> Array:
    return x


def _scale_tangent_jvp(primals: Any, tangents: Any) -> Any:
    (x, factor), (tangent, _) = primals, tangents
    if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
        return x, tangent
    return _scale_tangent(x, factor), tangent * factor


_scale_tangent.defjvp(_scale_tangent_jvp, symbolic_zeros=True)


def taint_derivatives(tree: Any, factor: Array) -> Any:
    """Multiply the derivatives with respect to every leaf by `factor`, 1 or NaN.

    The values are left alone, so that a batch of strikes does not batch the market.
    """
    return jax.tree.map(lambda leaf: _scale_tangent(leaf, factor), tree)


def linear_term(x: Array, gradient: Callable[[Any], Array], operands: Any) -> Array:
    """Zero, with derivative `gradient(operands)` in `x`; computed only when asked for."""

    @jax.custom_jvp
    def term(x: Array, operands: Any) -> Array:
        return jax.numpy.zeros((), x.dtype)

    @term.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        slope = gradient(jax.lax.stop_gradient(primals[1]))
        change = (slope * (primals[0] - jax.lax.stop_gradient(primals[0]))).sum()
        return change, (slope * tangents[0]).sum()

    return term(x, jax.lax.stop_gradient(operands))
