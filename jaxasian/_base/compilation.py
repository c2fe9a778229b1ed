"""`jax.jit`, tuned for calls that no outer transformation compiles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxasian._base.numerics import on_cpu
from jaxasian._base.pytree import is_traced

# A pricer is hundreds of small kernels. On the CPU these save a third of the time to compile them.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiled(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A `jit` that passes options to the compiler when it is outermost, as JAX requires."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static_argnames)

        @functools.cache
        def outermost() -> Callable[..., Any]:
            options = _supported_options()
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            inner = not on_cpu() or is_traced((args, kwargs)) or is_staging()
            return (nested if inner else outermost())(*args, **kwargs)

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
def _supported_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    supported = {}
    for name, value in _QUICK_OPTIONS.items():
        try:
            _identity.lower(np.float32(0)).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        supported[name] = value
    return supported
