"""`jax.jit`, tuned for calls that no outer transformation compiles."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxasian._base import cache, host, mappings
from jaxasian._base.devices import (
    is_staging,
    is_untransformed,
    on_one_device,
    platform_of,
    schedule,
)
from jaxasian._base.pytree import is_traced

Function = Callable[..., Any]
Options = tuple[tuple[str, Any], ...]
QUICK_COMPILER = (("xla_cpu_use_fusion_emitters", False),)
"""Our programs are hundreds of small kernels, which the older emitters compile a third faster."""
LIGHTLY_OPTIMIZED = (*QUICK_COMPILER, ("xla_backend_optimization_level", 1))
"""This compiles a fifth sooner again, and slows only loops over paths."""
UNOPTIMIZED = (
    *QUICK_COMPILER,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
"""This compiles in a third of the time, but the code then runs several times slower."""
ON_A_GPU = (("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False))
"""Trying many kernels for each matrix product would take most of a first call, for little gain."""
_REHEARSED = 256
"""So many signatures of a function are remembered to have been compiled ahead."""
_tracing = threading.Lock()


class Compiled:
    """A jitted function that has the static keyword argument `method`.

    The method brings options for the CPU compiler. JAX accepts options only on the outermost `jit`,
    so under a transformation there are none. A call whose platform is known traces no code for the
    others. After `use_cache`, the traces of plain calls are kept on disk.
    """

    def __init__(
        self, statics: tuple[str, ...], options: Options | None, function: Function
    ) -> None:
        self._function, self._options = function, options
        self._statics = "method", *statics
        self._jitted, self._stored = functools.cache(self._jit), functools.cache(self._load)
        self._ahead = functools.lru_cache(_REHEARSED)(lambda *signature: [])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (compiling := host.rehearsal()) is not None:
            shapes, compiled = self._compile_ahead(args, kwargs)
            compiling.append(compiled)
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        with self._program(args, kwargs) as (program, args, kwargs):
            return program(*args, **kwargs)

    def _compile_ahead(self, args: Any, kwargs: dict[str, Any]) -> list[Any]:
        """Trace a call, and return the shapes of its results and the future of its compilation."""

        def compile_it() -> None:
            with self._program(args, kwargs) as (program, leaves, options):
                program.lower(*leaves, **options).compile()

        leaves, structure = jax.tree.flatten(args)
        signature = jax.enable_x64.value, structure, *map(jax.typeof, leaves), *kwargs.items()
        with _tracing:  # The threads of a book often want the same program.
            if not (found := self._ahead(*signature)):
                with self._program(args, kwargs) as (program, leaves, options):
                    shapes = program.trace(*leaves, **options).out_info
                found += shapes, host.in_background(compile_it)
        return found

    @contextlib.contextmanager
    def _program(self, args: Any, kwargs: dict[str, Any]) -> Iterator[tuple[Any, Any, Any]]:
        """Enter the call's schedule, and yield the jitted function with its arguments."""
        platform, plain = platform_of((args, kwargs)), is_untransformed()
        options: Options = ON_A_GPU if platform == "gpu" else ()
        if plain and platform == "cpu":
            options = self._options or kwargs["method"].cpu_options
        with schedule(schedule.value or {None: None, "cpu": "cpu"}.get(platform, "accelerator")):
            stored, usual = None, plain and platform == jax.default_backend()
            if usual and cache.keeps_traces() and on_one_device(args):
                leaves, structure = jax.tree.flatten(args)
                types = tuple(
                    jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves)
                )
                stored = self._stored(cache.settings(), structure, types, options, *kwargs.items())
            yield (stored, leaves, {}) if stored else (self._jitted(options), args, kwargs)

    def _jit(self, options: Options) -> Function:
        @functools.wraps(self._function)
        def with_room(*args: Any, **kwargs: Any) -> Any:
            mappings.make_room()  # This runs only while tracing, so before each compilation.
            return jax.tree.map(_strongly_typed, self._function(*args, **kwargs))

        return jax.jit(with_room, static_argnames=self._statics, compiler_options=_known(options))

    def _load(
        self, settings: str, structure: Any, types: Any, options: Options, *statics: Any
    ) -> Function | None:
        if not cache.is_our_own((structure, statics)):
            return None
        function = self._function

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves), **dict(statics))

        mappings.make_room()
        name = function.__module__, function.__name__, settings, structure, types, statics
        if (program := cache.stored_trace(name, lambda: _export(flat, types))) is None:
            return None
        exported, results = program

        def call(*leaves: Any) -> Any:
            return jax.tree.unflatten(results, exported.call(*leaves))

        return jax.jit(call, compiler_options=_known(options))


def compiled(*statics: str, options: Options | None = None) -> Callable[[Function], Compiled]:
    """Make a function `Compiled`, with more static arguments and perhaps options of its own."""
    return functools.partial(Compiled, statics, options)


def _strongly_typed(leaf: Any) -> Any:
    """A weak type would make the program that is given a result differ from its rehearsal."""
    kind = jax.typeof(leaf)
    return jax.lax.convert_element_type(leaf, kind.dtype) if kind.weak_type else leaf


def quick_jit(function: Function, options: Options = LIGHTLY_OPTIMIZED) -> Function:
    """`jax.jit`, which is `Compiled` for concrete arguments, with these options on a CPU."""
    plain = jax.jit(function)

    def bare(*args: Any, method: None) -> Any:
        return function(*args)

    bare.__module__, bare.__name__ = function.__module__, function.__name__  # These name its trace.
    quick = Compiled((), options, bare)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_traced(args) or is_staging():
            return plain(*args)
        with jax.core.eval_context():
            return quick(*args, method=None)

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
def _known(options: Options) -> dict[str, Any]:
    """Leave out the options that this version of XLA refuses by name."""
    try:
        if options:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        rest = tuple(option for option in options if option[0] not in str(error))
        return _known(rest) if rest != options else {}
    return dict(options)
