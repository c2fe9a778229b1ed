"""`jax.jit`, tuned for calls that no outer transformation compiles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxasian._base.numerics import on_cpu
from jaxasian._base.pytree import is_traced

Function = Callable[..., Any]
_UNTRANSFORMED = get_opaque_trace_state()


def compiled(*static_argnames: str) -> Callable[[Function], Function]:
    """A `jit` for functions of a static `method`, which brings options for the CPU compiler.

    JAX accepts options only on the outermost `jit`, so under a transformation there are none.
    """

    def decorate(function: Function) -> Function:
        @functools.cache
        def jitted(options: tuple[tuple[str, Any], ...]) -> Function:
            known = dict(filter(_is_known, options))
            names = "method", *static_argnames
            return jax.jit(function, static_argnames=names, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any, method: Any, **kwargs: Any) -> Any:
            # A user's function can close over tracers that no argument shows.
            plain = on_cpu() and get_opaque_trace_state() == _UNTRANSFORMED and not is_staging()
            return jitted(method._cpu_options if plain else ())(*args, method=method, **kwargs)

        return call

    return decorate


def is_staging() -> bool:
    """Whether an outer `jit` or loop is recording operations, even on constants."""
    return is_traced(_identity(np.float32(0)))


def map_rows(function: Callable[[Any], Any], rows: jax.Array) -> Any:
    """`lax.map`, but in Python on concrete rows, so that nothing is compiled again."""
    if is_traced(rows) or is_staging():
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda *x: jax.numpy.stack(x), *map(function, rows))


@jax.jit
def _identity(x: Any) -> Any:
    return x


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this version of XLA has the option."""
    try:
        _identity.lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
