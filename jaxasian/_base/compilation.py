"""`jax.jit`, tuned for calls that no outer transformation compiles."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxasian._base import cache, collector, mappings
from jaxasian._base.devices import is_staging, on_default_backend, surely_on_cpu
from jaxasian._base.pytree import is_traced

Function = Callable[..., Any]
QUICK_COMPILER = (("xla_cpu_use_fusion_emitters", False),)
"""Our programs are hundreds of small kernels, which the older emitters compile a third faster."""

with jax.core.eval_context():  # The package may be imported inside a function being transformed.
    _UNTRANSFORMED = get_opaque_trace_state()


def compiled(*static_argnames: str) -> Callable[[Function], Function]:
    """Compile a function that has the static keyword arguments `method` and `cpu_only`.

    The caller gives `method`, which brings options for the CPU compiler. JAX accepts options only
    on the outermost `jit`, so under a transformation there are none. The decorator itself gives
    `cpu_only`, which says that no code for accelerators needs to be traced. After `use_cache`,
    the traces of plain calls are kept on disk.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def with_room(*args: Any, **kwargs: Any) -> Any:
            mappings.make_room()  # This runs only while tracing, so before each compilation.
            return function(*args, **kwargs)

        @functools.cache
        def jitted(options: tuple[tuple[str, Any], ...]) -> Function:
            names = "method", "cpu_only", *static_argnames
            return jax.jit(with_room, static_argnames=names, compiler_options=_known(options))

        @functools.cache
        def stored(
            settings: str, structure: Any, types: Any, options: Any, *statics: Any
        ) -> Function | None:
            if not cache.is_our_own((structure, statics)):
                return None

            def flat(*leaves: Any) -> Any:
                return function(*jax.tree.unflatten(structure, leaves), **dict(statics))

            mappings.make_room()
            name = function.__module__, function.__name__, settings, structure, types, statics
            if (program := cache.stored_trace(name, lambda: _export(flat, types))) is None:
                return None
            exported, results = program
            run = jax.jit(exported.call, compiler_options=_known(options))
            return lambda *leaves: jax.tree.unflatten(results, run(*leaves))

        @functools.wraps(function)
        @collector.paused()  # Collections would take a tenth of a first call, and find little.
        def call(*args: Any, method: Any, **kwargs: Any) -> Any:
            cpu_only = surely_on_cpu()
            # A user's function can close over tracers that no argument shows.
            plain = get_opaque_trace_state() == _UNTRANSFORMED
            options = method.cpu_options if plain and cpu_only else ()
            kwargs |= {"method": method, "cpu_only": cpu_only}
            if plain and cache.keeps_traces() and on_default_backend(args):
                leaves, structure = jax.tree.flatten(args)
                types = tuple(
                    jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves)
                )
                if run := stored(cache.settings(), structure, types, options, *kwargs.items()):
                    return run(*leaves)
            return jitted(options)(*args, **kwargs)

        return call

    return decorate


def quick_jit(function: Function) -> Function:
    """`jax.jit`, with `QUICK_COMPILER` wherever a call is the outermost one and is on the CPU."""
    plain = jax.jit(function)
    quick = functools.cache(lambda: jax.jit(function, compiler_options=_known(QUICK_COMPILER)))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_traced(args) or not surely_on_cpu():
            return plain(*args)
        with jax.core.eval_context():
            return quick()(*args)

    return call


def map_rows(function: Callable[[Any], Any], rows: jax.Array) -> Any:
    """Map over rows like `lax.map`, but in Python on concrete ones, so that nothing recompiles."""
    if is_traced(rows) or is_staging():
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda *x: jax.numpy.stack(x), *map(function, rows))


def _export(function: Function, types: Any) -> tuple[Any, Any]:
    """Export a function with its results flattened, and return it with their structure."""
    structures = []

    def flattened(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    return jax.export.export(jax.jit(flattened))(*types), structures[-1]


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Leave out the options that this version of XLA refuses by name."""
    try:
        if options:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        rest = tuple(option for option in options if option[0] not in str(error))
        return _known(rest) if rest != options else {}
    return dict(options)
